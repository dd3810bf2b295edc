"""Each channel's status and projected share, as shown to operators."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.planner import PricePlan
from mirec.allocation.estimates import ChannelViews
from mirec.allocation.messages import CAP_SAFETY
from mirec.arrays import Floats
from mirec.wire.completeness import Status

# A share has reached its floor, or its cap, at this fraction of it. With fractions closer to 1, random
# variation would make the status flicker.
_AT_FLOOR = 0.995
_AT_CAP = 0.98


class ChannelStatus(Struct):
    """A channel's uncentred price, its status, its projected share and its views."""

    price: float
    status: Status
    # The share expected when the window closes.
    projected_share: float
    views: ChannelViews


def channel_statuses(
    prices: Floats,
    bounds: ShareBounds,
    progress: WindowProgress,
    plan: PricePlan | None,
    views: Sequence[ChannelViews],
) -> list[ChannelStatus]:
    """Give each channel the first status in `conditions` that applies to it.

    Without a plan, the projected shares are the shares counted so far.
    """
    total = progress.counted.sum() + progress.removed
    shares = progress.counted / max(total, 1)
    projected = _projected_shares(prices, bounds, progress, plan) if plan else shares
    short_of_supply = (
        _reachable(prices, progress, plan) < _AT_FLOOR * bounds.low
        if plan
        else np.zeros(len(prices), dtype=bool)
    )
    at_cap = (bounds.high < 1) & (shares >= _AT_CAP * bounds.high) & ((prices >= 0) | (shares > bounds.high))
    conditions: dict[Status, object] = {
        "starved": short_of_supply & (np.minimum(projected, shares if total else 0) < _AT_FLOOR * bounds.low),
        "idle": total == 0,
        "catching_up": shares < _AT_FLOOR * bounds.low,
        "capped": at_cap | (prices > 0),
        "on_track": True,
    }
    holds = {
        status: np.broadcast_to(np.asarray(condition), prices.shape)
        for status, condition in conditions.items()
    }
    # Adding 0.0 turns a price of -0.0 into 0.0.
    return [
        ChannelStatus(
            price + 0.0, next(status for status in holds if holds[status][index]), share, views[index]
        )
        for index, (price, share) in enumerate(zip(prices.tolist(), projected.tolist(), strict=True))
    ]


def _reachable(prices: Floats, progress: WindowProgress, plan: PricePlan) -> Floats:
    """Return the most that each channel can be served from now on: by its supply, and by its limits."""
    limits = progress.limits
    return np.minimum(plan.supply, np.where(prices < 0, np.minimum(*limits), limits.high))


def _projected_shares(
    prices: Floats, bounds: ShareBounds, progress: WindowProgress, plan: PricePlan
) -> Floats:
    """Predict the shares at the end of the window, as [channels].

        unsteered = (committed + remaining × planned share) / final total

    A priced channel ends on its binding bound instead, as far as its supply, its limits and the remaining
    traffic allow. A cap is less its safety margin.
    Unpriced channels that stay within their bounds divide what is left, in proportion to `unsteered`.
    """
    final_total = progress.committed.sum() + progress.removed + progress.remaining
    if final_total == 0:
        return np.clip(plan.shares, 0, 1)
    so_far = progress.committed / final_total
    ahead = progress.remaining / final_total
    kept_back = CAP_SAFETY * progress.deviation * (bounds.high < 1)
    caps = np.maximum(progress.closing_caps + (progress.exempt - kept_back) / final_total, 0)
    limits = ShareBounds(np.minimum(bounds.low, caps), caps)
    unsteered = so_far + ahead * np.clip(plan.shares, 0, 1)
    steered = np.where(prices == 0, np.clip(unsteered, *limits), limits.binding(prices))
    projected = np.clip(steered, so_far, so_far + ahead * np.clip(_reachable(prices, progress, plan), 0, 1))
    free = (prices == 0) & (projected == unsteered)
    if projected[free].sum() > 0:
        projected[free] *= (
            max(0, 1 - progress.removed / final_total - projected[~free].sum()) / projected[free].sum()
        )
    return np.asarray(projected / max(projected.sum(), 1))
