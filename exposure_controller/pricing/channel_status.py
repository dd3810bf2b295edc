"""How each channel stands, in words, and where it is heading."""

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.planner import PricePlan
from mirec.arrays import Floats
from mirec.wire.completeness import Status

# A share this close to a bound is at it; any closer and the status would flicker with chance.
_AT_FLOOR, _AT_CAP = 0.995, 0.98


class ChannelStatus(Struct):
    price: float
    status: Status
    # At the window's close.
    projected_share: float


def channel_statuses(
    prices: Floats, bounds: ShareBounds, standing: WindowProgress, plan: PricePlan | None
) -> list[ChannelStatus]:
    total = standing.counted.sum() + standing.removed
    shares = standing.counted / max(total, 1)
    projected = _projected(prices, bounds, standing, plan) if plan else shares
    short_of_supply = plan.supply < _AT_FLOOR * bounds.low if plan else np.zeros(len(prices), dtype=bool)
    at_cap = (bounds.high < 1) & (shares >= _AT_CAP * bounds.high) & ((prices >= 0) | (shares > bounds.high))
    conditions: dict[Status, object] = {
        "starved": short_of_supply & (np.minimum(projected, shares if total else 0) < _AT_FLOOR * bounds.low),
        "idle": total == 0,
        "catching_up": shares < _AT_FLOOR * bounds.low,
        "capped": at_cap | (prices > 0),
        "on_track": True,
    }
    holds = {status: np.broadcast_to(np.asarray(held), prices.shape) for status, held in conditions.items()}
    return [
        ChannelStatus(price + 0.0, next(status for status in holds if holds[status][index]), share)
        for index, (price, share) in enumerate(zip(prices.tolist(), projected.tolist(), strict=True))
    ]


def _projected(prices: Floats, bounds: ShareBounds, standing: WindowProgress, plan: PricePlan) -> Floats:
    """A priced channel is steered onto its bound, as far as supply goes; the rest share what is left."""
    at_close = standing.committed.sum() + standing.removed + standing.remaining
    if at_close == 0:
        return np.clip(plan.shares, 0, 1)
    so_far, ahead = standing.committed / at_close, standing.remaining / at_close
    limits = ShareBounds(bounds.low, bounds.high + standing.exempt / at_close)
    unsteered = so_far + ahead * np.clip(plan.shares, 0, 1)
    steered = np.where(prices == 0, np.clip(unsteered, *limits), limits.binding(prices))
    projected = np.clip(steered, so_far, so_far + ahead * np.clip(plan.supply, 0, 1))
    free = (prices == 0) & (projected == unsteered)
    if projected[free].sum() > 0:
        projected[free] *= (
            max(0, 1 - standing.removed / at_close - projected[~free].sum()) / projected[free].sum()
        )
    return np.asarray(projected / max(projected.sum(), 1))
