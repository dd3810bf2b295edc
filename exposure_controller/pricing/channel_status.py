"""Each channel's and group's status and projected share, as shown to operators."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import ShareBounds, bounds_of, uncapped, with_totals
from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.planner import PricePlan
from exposure_controller.pricing.totals import MAX_PROMOTED_SHARE, TotalsProgress, even_rates
from mirec.allocation.estimates import ChannelViews
from mirec.allocation.messages import CAP_SAFETY
from mirec.arrays import Floats
from mirec.settings import FeedSettings
from mirec.wire.completeness import Status

# A share has reached its floor, or its cap, at this fraction of it. With fractions closer to 1, random
# variation would make the status flicker.
_AT_FLOOR = 0.995
_AT_CAP = 0.98

# A channel or group has the first of these that its exposures or its cost has.
_STATUS_ORDER: tuple[Status, ...] = ("starved", "idle", "catching_up", "capped", "on_track")


class ChannelStatus(Struct):
    """A channel's or group's uncentred price, its status, its projections and its views."""

    # What a typical item pays, for its cost too.
    price: float
    status: Status
    # The share expected when the window closes.
    projected_share: float
    views: ChannelViews
    projected_total: float | None = None
    # The price of one unit of its `cost`, if it has one.
    cost_price: float | None = None


def channel_statuses(
    feed: FeedSettings,
    prices: Floats,
    progress: WindowProgress,
    totals: TotalsProgress,
    plan: PricePlan | None,
    views: Sequence[ChannelViews],
) -> dict[str, ChannelStatus]:
    """Return the status of each channel and group. A total is judged as if spread evenly over the window.

    Without a plan, the projected shares are the shares counted so far.
    """
    rates = even_rates(totals, progress.final_exposures)
    bounds = with_totals(feed, bounds_of(feed), rates)
    total = progress.counted[: progress.channels].sum() + progress.removed
    shares = progress.counted / max(total, 1)
    projected = shares
    is_short = np.zeros(len(prices), dtype=bool)
    if plan:
        reachable = _reachable(feed, prices, progress, totals, plan)
        projected = _projected_shares(feed, prices, rates, progress, plan, reachable)
        # A floor that its own cap rules out is starved too.
        floors = np.maximum(bounds_of(feed).low, rates.low)
        is_short = np.minimum(reachable, bounds.high) < _AT_FLOOR * floors
        is_short &= np.minimum(projected, shares if total else 0) < _AT_FLOOR * floors
    is_near_cap = (bounds.high < uncapped(feed)) & (shares >= _AT_CAP * bounds.high)
    at_cap = is_near_cap & ((prices >= 0) | (shares > bounds.high))
    conditions = [is_short, total == 0, shares < _AT_FLOOR * bounds.low, at_cap | (prices > 0)]
    ranks = np.select(np.broadcast_arrays(*conditions), range(len(conditions)), len(conditions)).tolist()
    statuses: dict[str, ChannelStatus] = {}
    for index, constraint in enumerate(feed.constraints):
        # Adding 0.0 turns a price of -0.0 into 0.0.
        price = prices.item(index) + 0.0
        final = projected.item(index) * progress.final_exposures if plan else None
        if constraint.kind == "cost":
            own = statuses[constraint.name]
            own.price += price * totals.unit.item(index)
            own.status = _STATUS_ORDER[min(ranks[index], _STATUS_ORDER.index(own.status))]
            own.projected_total = final
            own.cost_price = price
        else:
            status = _STATUS_ORDER[ranks[index]]
            statuses[constraint.name] = ChannelStatus(
                price, status, projected.item(index), views[index], final
            )
    return statuses


def _reachable(
    feed: FeedSettings, prices: Floats, progress: WindowProgress, totals: TotalsProgress, plan: PricePlan
) -> Floats:
    """Return the most of each constraint that can be served from now on: by its supply, and by its limits."""
    promoted = np.maximum(progress.limits.low, MAX_PROMOTED_SHARE * totals.unit * (totals.low > 0))
    allowed = np.where(progress.limits.high < 1, progress.limits.high, uncapped(feed))
    allowed = np.where(bounds_of(feed).high < 1, allowed, uncapped(feed))
    return np.minimum(plan.supply, np.where(prices < 0, np.minimum(promoted, allowed), allowed))


def _projected_shares(
    feed: FeedSettings,
    prices: Floats,
    rates: ShareBounds,
    progress: WindowProgress,
    plan: PricePlan,
    reachable: Floats,
) -> Floats:
    """Predict the shares at the end of the window, as [constraints]. rates: the totals, as `even_rates`.

        unsteered = (committed + remaining × planned share) / final total

    A priced constraint ends on its binding bound instead, as far as its supply, its limits and the remaining
    traffic allow. A cap is less its safety margin.
    Unpriced channels that stay within their bounds divide what is left, in proportion to `unsteered`.
    """
    final_total = progress.final_exposures
    most = uncapped(feed)
    if final_total == 0:
        return np.clip(plan.shares, 0, most)
    bounds = bounds_of(feed)
    so_far = progress.committed / final_total
    ahead = progress.remaining / final_total
    kept_back = CAP_SAFETY * progress.deviation * (bounds.high < 1)
    caps = np.maximum(progress.closing_caps + (progress.exempt - kept_back) / final_total, 0)
    limits = with_totals(feed, ShareBounds(bounds.low, caps), rates)
    unsteered = so_far + ahead * np.clip(plan.shares, 0, most)
    steered = np.where(prices == 0, np.clip(unsteered, *limits), limits.binding(prices))
    projected = np.clip(steered, so_far, so_far + ahead * np.clip(reachable, 0, most))
    channels = projected[: progress.channels]
    free = ((prices == 0) & (projected == unsteered))[: progress.channels]
    if channels[free].sum() > 0:
        channels[free] *= (
            max(0, 1 - progress.removed / final_total - channels[~free].sum()) / channels[free].sum()
        )
    channels /= max(channels.sum(), 1)
    return np.asarray(projected)
