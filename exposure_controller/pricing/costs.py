"""What bounds cost, found by replaying recent requests with and without them."""

from typing import Literal

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds, bounds_of
from exposure_controller.pricing.planner import for_replay
from exposure_controller.pricing.replay import Replay
from exposure_controller.pricing.solver import Solution, solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings
from mirec.wire.costs import BoundCost, CostEstimate, ShareChange

# A bound that is missed by less than this part of itself counts as met.
_MET_WITHIN = 0.02


def estimate_cost(
    replay: Replay | None, present: FeedSettings, proposed: FeedSettings, bias: Floats, prices: Floats
) -> CostEstimate:
    """`bias` is the served shares less the replay's, and `prices` is where to start looking."""
    if replay is None:
        return CostEstimate(
            feasible=True, reason="there are no recent requests to estimate from", sample_size=0
        )
    now = _settled(replay, bounds_of(present), bias, prices)
    then = _settled(replay, bounds_of(proposed), bias, now.prices)
    utility = replay.utility(now.prices)
    before, after = (_served_shares(solution, bias) for solution in (now, then))
    reason = _unmet(replay, proposed, bias, then)
    return CostEstimate(
        feasible=reason is None,
        reason=reason,
        sample_size=len(replay.sample),
        utility_change=_relative(replay.utility(then.prices) - utility, utility),
        shares={
            name: ShareChange(before.item(at), after.item(at)) for at, name in enumerate(present.channels)
        },
        bound_costs=_bound_costs(replay, present, bias, now, utility),
    )


def _settled(replay: Replay, bounds: ShareBounds, bias: Floats, start: Floats) -> Solution:
    return solve(replay, for_replay(replay, bounds, bounds.low, bias), start, tolerance=0.002, replays=80)


def _served_shares(solution: Solution, bias: Floats) -> Floats:
    shares = solution.outcome.shares
    shares = np.where(shares > 0, np.maximum(shares + bias, 0), 0)
    return np.asarray(shares / max(shares.sum(), 1e-9))


def _relative(change: float, base: float) -> float | None:
    return change / abs(base) if base else None


def _unmet(replay: Replay, feed: FeedSettings, bias: Floats, solution: Solution) -> str | None:
    """A miss alone proves nothing, since a small sample is coarse: the price must be able to do no more."""
    shares = _served_shares(solution, bias)
    reach, exhausted = replay.reach(solution.prices, shares, bias), solution.prices >= replay.decisive_price
    for index, (name, channel) in enumerate(feed.channels.items()):
        if channel.min_share and reach[index] < (1 - _MET_WITHIN) * channel.min_share:
            return (
                f"{name} can reach about {reach[index]:.1%} with the candidates and rules it has, "
                f"short of its floor of {channel.min_share:.1%}"
            )
        if exhausted[index] and shares[index] > (1 + _MET_WITHIN) * channel.max_share + 0.005:
            return (
                f"the other channels have too few candidates to keep {name} to {channel.max_share:.1%}: "
                "pages would come back short"
            )
    return None


def _bound_costs(
    replay: Replay, feed: FeedSettings, bias: Floats, now: Solution, utility: float
) -> list[BoundCost]:
    def cost(index: int, name: str, bound: Literal["min_share", "max_share"], value: float) -> BoundCost:
        is_floor = bound == "min_share"
        if now.prices[index] == 0 or (now.prices[index] < 0) != is_floor:
            return BoundCost(name, bound, value, 0.0)
        without = bounds_of(feed)
        (without.low if is_floor else without.high)[index] = 0 if is_floor else 1
        freed = replay.utility(_settled(replay, without, bias, now.prices).prices)
        return BoundCost(name, bound, value, _relative(max(freed - utility, 0.0), freed))

    costs = []
    for index, (name, channel) in enumerate(feed.channels.items()):
        if channel.min_share > 0:
            costs.append(cost(index, name, "min_share", channel.min_share))
        if channel.max_share < 1:
            costs.append(cost(index, name, "max_share", channel.max_share))
    return costs
