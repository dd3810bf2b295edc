"""Estimates what bounds cost in utility, by replaying recent requests with and without them."""

from typing import Literal

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, ShareBounds, bounds_of
from exposure_controller.pricing.planner import replay_targets
from exposure_controller.pricing.replay import Replay
from exposure_controller.pricing.solver import Solution, solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings
from mirec.wire.costs import BoundCost, CostEstimate, ShareChange

# A bound counts as met if it is missed by less than this fraction of itself.
_RELATIVE_TOLERANCE = 0.02
# A cap may be exceeded by this much share on top of that.
_CAP_ABSOLUTE_TOLERANCE = 0.005
# An estimate solves to a tighter tolerance than a price update does, and may use more replays.
_SOLVER_TOLERANCE = 0.002
_SOLVER_MAX_REPLAYS = 80


def estimate_cost(
    replay: Replay | None, present: FeedSettings, proposed: FeedSettings, bias: Floats, prices: Floats
) -> CostEstimate:
    """Compare utility and shares under the present and the proposed bounds, once prices have converged.

        utility change = (proposed utility − present utility) / |present utility|

    bias: [channels], served shares minus replayed shares. prices: [channels], the solver's starting point.
    """
    if replay is None:
        return CostEstimate(
            feasible=True, reason="there are no recent requests to estimate from", sample_size=0
        )
    current = _solve_for(replay, bounds_of(present), bias, prices)
    changed = _solve_for(replay, bounds_of(proposed), bias, current.prices)
    utility = replay.utility(current.prices)
    before = _served_shares(current, bias)
    after = _served_shares(changed, bias)
    reason = _infeasibility_reason(replay, proposed, bias, changed)
    return CostEstimate(
        feasible=reason is None,
        reason=reason,
        sample_size=len(replay.sample),
        utility_change=_relative(replay.utility(changed.prices) - utility, utility),
        shares={
            name: ShareChange(before.item(index), after.item(index))
            for index, name in enumerate(present.channels)
        },
        bound_costs=_bound_costs(replay, present, bias, current, utility),
    )


def _solve_for(replay: Replay, bounds: ShareBounds, bias: Floats, start: Floats) -> Solution:
    """Find the prices at which the served shares would meet `bounds`, with no pacing."""
    targets = replay_targets(replay, bounds, bounds.low, bias)
    return solve(replay, targets, start, tolerance=_SOLVER_TOLERANCE, replays=_SOLVER_MAX_REPLAYS)


def _served_shares(solution: Solution, bias: Floats) -> Floats:
    """Return the replayed shares plus the bias, normalised. A share of zero stays zero."""
    shares = solution.outcome.shares
    shares = np.where(shares > 0, np.maximum(shares + bias, 0), 0)
    return np.asarray(shares / max(shares.sum(), EPSILON))


def _relative(change: float, base: float) -> float | None:
    return change / abs(base) if base else None


def _infeasibility_reason(replay: Replay, feed: FeedSettings, bias: Floats, solution: Solution) -> str | None:
    """Explain the first bound that cannot be met, or return None.

    A miss alone proves nothing, because shares are coarse in a small sample. A floor must be above the
    channel's reachable share, and a cap must be missed at a price so high that raising it changes nothing.
    """
    shares = _served_shares(solution, bias)
    reachable = replay.reachable_shares(solution.prices, shares, bias)
    saturated = solution.prices >= replay.decisive_price
    for index, (name, channel) in enumerate(feed.channels.items()):
        if channel.min_share and reachable[index] < (1 - _RELATIVE_TOLERANCE) * channel.min_share:
            return (
                f"{name} can reach about {reachable[index]:.1%} with the candidates and rules it has, "
                f"short of its floor of {channel.min_share:.1%}"
            )
        if (
            saturated[index]
            and shares[index] > (1 + _RELATIVE_TOLERANCE) * channel.max_share + _CAP_ABSOLUTE_TOLERANCE
        ):
            return (
                f"the other channels have too few candidates to keep {name} to {channel.max_share:.1%}: "
                "pages would come back short"
            )
    return None


def _bound_costs(
    replay: Replay, feed: FeedSettings, bias: Floats, current: Solution, utility: float
) -> list[BoundCost]:
    """Find the cost of each floor and cap by solving again without it.

        cost = max(utility without it − utility with it, 0) / |utility without it|

    A bound that does not bind costs 0.
    """

    def cost(index: int, name: str, bound: Literal["min_share", "max_share"], value: float) -> BoundCost:
        is_floor = bound == "min_share"
        if current.prices[index] == 0 or (current.prices[index] < 0) != is_floor:
            return BoundCost(name, bound, value, 0.0)
        without = bounds_of(feed)
        (without.low if is_floor else without.high)[index] = 0 if is_floor else 1
        utility_without = replay.utility(_solve_for(replay, without, bias, current.prices).prices)
        return BoundCost(name, bound, value, _relative(max(utility_without - utility, 0.0), utility_without))

    costs = []
    for index, (name, channel) in enumerate(feed.channels.items()):
        if channel.min_share > 0:
            costs.append(cost(index, name, "min_share", channel.min_share))
        if channel.max_share < 1:
            costs.append(cost(index, name, "max_share", channel.max_share))
    return costs
