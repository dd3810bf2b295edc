"""Estimates what bounds cost in utility, by replaying recent requests with and without them."""

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, ShareBounds, with_totals
from exposure_controller.pricing.planner import replay_targets
from exposure_controller.pricing.replay import Replay
from exposure_controller.pricing.solver import Solution, solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings
from mirec.settings.constraints import Constraint
from mirec.wire.costs import BoundCost, BoundName, CostEstimate, ShareChange

# A bound counts as met if it is missed by less than this fraction of itself.
_RELATIVE_TOLERANCE = 0.02
# A cap may be exceeded by this much share on top of that.
_CAP_ABSOLUTE_TOLERANCE = 0.005
# An estimate solves to a tighter tolerance than a price update does, and may use more replays.
_SOLVER_TOLERANCE = 0.002
_SOLVER_MAX_REPLAYS = 80
# What each bound is when it is not set.
_UNSET: dict[BoundName, float] = {"min_share": 0, "max_share": 1, "min_total": 0, "max_total": np.inf}


def estimate_cost(
    replay: Replay | None,
    present: FeedSettings,
    proposed: FeedSettings,
    bias: Floats,
    prices: Floats,
    final_exposures: float,
) -> CostEstimate:
    """Compare utility and shares under the present and the proposed bounds, once prices have converged.

        utility change = (proposed utility − present utility) / |present utility|

    bias: served shares minus replayed shares. prices: the solver's starting point. Both are [constraints].
    final_exposures: those expected of a window, over which a total is taken to be spread evenly.
    """
    if replay is None:
        return CostEstimate(
            feasible=True, reason="there are no recent requests to estimate from", sample_size=0
        )
    estimator = _Estimator(replay, present, bias, max(final_exposures, 1))
    current = estimator.solve(present.constraints, prices)
    changed = estimator.solve(proposed.constraints, current.prices)
    utility = replay.utility(current.prices)
    before = estimator.served_shares(current)
    after = estimator.served_shares(changed)
    reason = estimator.infeasibility_reason(proposed.constraints, changed)
    changes = {
        name: ShareChange(before.item(index), after.item(index)) for index, name in enumerate(present.bounded)
    }
    for index, pair in enumerate(zip(present.constraints, proposed.constraints, strict=True)):
        if any(each.min_total or each.max_total < np.inf for each in pair):
            change = changes[pair[0].name]
            change.total_now = before.item(index) * final_exposures
            change.total_then = after.item(index) * final_exposures
    costs = estimator.bound_costs(present.constraints, current, utility)
    return CostEstimate(
        feasible=reason is None,
        reason=reason,
        sample_size=len(replay.sample),
        utility_change=_relative(replay.utility(changed.prices) - utility, utility),
        shares={name: changes[name] for name in present.channels},
        bound_costs=[each for each in costs if each.bound.endswith("share")],
        groups={name: changes[name] for name in present.groups},
        total_costs=[each for each in costs if each.bound.endswith("total")],
    )


def _relative(change: float, base: float) -> float | None:
    return change / abs(base) if base else None


class _Estimator:
    """Solves one replay under several sets of bounds."""

    def __init__(self, replay: Replay, feed: FeedSettings, bias: Floats, exposures: float) -> None:
        self._replay = replay
        self._feed = feed
        self._bias = bias
        self._exposures = exposures

    def solve(self, constraints: list[Constraint], start: Floats) -> Solution:
        """Find the prices at which the served shares would meet the bounds, with no pacing."""
        min_share, max_share, min_total, max_total = np.array([each[2:] for each in constraints], float).T
        totals = ShareBounds(min_total / self._exposures, max_total / self._exposures)
        bounds = with_totals(self._feed, ShareBounds(min_share, max_share), totals)
        targets = replay_targets(self._replay, bounds, min_share, self._bias)
        return solve(self._replay, targets, start, tolerance=_SOLVER_TOLERANCE, replays=_SOLVER_MAX_REPLAYS)

    def served_shares(self, solution: Solution) -> Floats:
        """Return the replayed shares plus the bias, normalised. A share of zero stays zero."""
        shares = solution.outcome.shares
        shares = np.where(shares > 0, np.maximum(shares + self._bias, 0), 0)
        return np.asarray(shares / max(shares[: self._replay.channels].sum(), EPSILON))

    def infeasibility_reason(self, constraints: list[Constraint], solution: Solution) -> str | None:
        """Explain the first bound that cannot be met, or return None.

        A miss alone proves nothing, because shares are coarse in a small sample. A floor must be above the
        reachable share, and a cap must be missed at a price so high that raising it changes nothing.
        """
        shares = self.served_shares(solution)
        reachable = self._replay.reachable_shares(solution.prices, shares, self._bias)
        saturated = solution.prices >= self._replay.decisive_price
        for index, each in enumerate(constraints):
            most = reachable.item(index) / (1 - _RELATIVE_TOLERANCE)
            if most < each.min_share:
                return _short_of(each.name, f"{reachable[index]:.1%}", f"floor of {each.min_share:.1%}")
            if most * self._exposures < each.min_total:
                total = reachable[index] * self._exposures
                return _short_of(each.name, f"{total:,.0f}", f"min_total of {each.min_total:,.0f}")
            least = (
                (shares.item(index) - _CAP_ABSOLUTE_TOLERANCE) / (1 + _RELATIVE_TOLERANCE) * saturated[index]
            )
            if each.max_share < 1 and least > each.max_share:
                return _too_few_others(each, f"{each.max_share:.1%}")
            if least * self._exposures > each.max_total:
                return _too_few_others(each, f"a total of {each.max_total:,.0f}")
        return None

    def bound_costs(
        self, constraints: list[Constraint], current: Solution, utility: float
    ) -> list[BoundCost]:
        """Find the cost of each bound by solving again without it.

            cost = max(utility without it − utility with it, 0) / |utility without it|

        A bound that does not bind costs 0.
        """

        def cost(index: int, bound: BoundName) -> float | None:
            price = current.prices[index]
            if price == 0 or (price < 0) != bound.startswith("min"):
                return 0.0
            without = list(constraints)
            without[index] = without[index]._replace(**{bound: _UNSET[bound]})  # type: ignore[arg-type]
            utility_without = self._replay.utility(self.solve(without, current.prices).prices)
            return _relative(max(utility_without - utility, 0.0), utility_without)

        return [
            BoundCost(each.name, bound, getattr(each, bound), cost(index, bound))
            for index, each in enumerate(constraints)
            for bound, unset in _UNSET.items()
            if getattr(each, bound) != unset
        ]


def _short_of(name: str, reachable: str, floor: str) -> str:
    return f"{name} can reach about {reachable} with the candidates and rules it has, short of its {floor}"


def _too_few_others(constraint: Constraint, cap: str) -> str:
    others = "the other channels have too few" if constraint.kind == "channel" else "there are too few other"
    return f"{others} candidates to keep {constraint.name} to {cap}: pages would come back short"
