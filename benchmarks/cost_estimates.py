"""Compares the controller's cost estimate for a change of bounds with the simulated day that follows.

python -m benchmarks.cost_estimates
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.speed.workload import BUNDLE
from mirec.allocation import window_at
from mirec.arrays import Ints
from mirec.settings import FeedSettings
from mirec.wire.costs import CostEstimate
from simulator.model_study import ScoredRequests
from simulator.run import MirecMethod, run
from simulator.scenarios import P_SEEN, SCENARIOS, SETTINGS, build_workload, feed_of
from simulator.workload import Workload

# Pages and price updates in each simulated day.
_PAGES = 4000
_UPDATES = 96
_SEEDS = range(3)

# Maps a range of pages and their filled slots to their total true utility.
TrueUtility = Callable[[slice, Ints], float]


class EstimateErrors(NamedTuple):
    """An estimate's absolute errors, in percentage points: of the utility change, and of the worst share."""

    utility: float
    worst_share: float


class _EstimatingMirec(MirecMethod):
    """A `MirecMethod` that records the pricer's cost estimate just before the bounds change."""

    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        [(self._change_time, self._proposed)] = workload.changes
        self.estimates: list[CostEstimate] = []

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        if now == self._change_time:
            self.estimates.append(self.pricer.cost_estimator(self._proposed)())
        super().update(now, feed, exposures)


def estimate_errors(unchanged: Workload, proposed: FeedSettings, true_utility: TrueUtility) -> EstimateErrors:
    """Measure one estimate by serving the last day twice: unchanged, and with the change at its start."""
    last_day = window_at(unchanged.feed, unchanged.times[-1])
    changed = replace(unchanged, changes=[(last_day.start, proposed)])
    pages = unchanged.between(*last_day)
    before = run(unchanged, MirecMethod(unchanged))[pages]
    estimating = _EstimatingMirec(changed)
    after = run(changed, estimating)[pages]
    [estimate] = estimating.estimates
    counts = unchanged.exposures(pages, after)
    if estimate.utility_change is None:
        raise RuntimeError(f"no estimate was made: {estimate.reason}")
    change = true_utility(pages, after) / true_utility(pages, before) - 1
    shares = np.array([share.then for share in estimate.shares.values()])
    return EstimateErrors(
        100 * abs(estimate.utility_change - change), 100 * np.abs(shares - counts / counts.sum()).max()
    )


def with_known_utilities(
    scenario: str, setting: str, seed: int, *, updates: int = _UPDATES
) -> EstimateErrors:
    """Measure an estimate in a scenario, where the scores come from the true utilities."""
    conditions = replace(SCENARIOS[scenario], pages=_PAGES, bounds_change=True)
    workload, utility = build_workload(conditions, SETTINGS[setting], seed, updates=updates)
    [(_, proposed)] = workload.changes

    def true_utility(pages: slice, slots: Ints) -> float:
        return float((np.take_along_axis(utility[pages], slots, axis=1) * (slots >= 0) @ P_SEEN).sum())

    return estimate_errors(replace(workload, changes=[]), proposed, true_utility)


def with_the_model(seed: int) -> Iterator[EstimateErrors]:
    """Measure an estimate in each setting, with the scores of the demo's model."""
    scored = ScoredRequests(BUNDLE, _PAGES, seed)

    def true_utility(pages: slice, slots: Ints) -> float:
        p_seen, p_click = scored.true_probabilities(pages, slots)
        return float((p_seen * p_click * (slots >= 0)).sum())

    for setting in SETTINGS.values():
        current, proposed = (
            feed_of(dict(zip(scored.world.channels, shares, strict=True)), updates=_UPDATES)
            for shares in setting
        )
        yield estimate_errors(scored.workload(current), proposed, true_utility)


def _in_every_setting(scenario: str, seed: int) -> Iterator[EstimateErrors]:
    return (with_known_utilities(scenario, setting, seed) for setting in SETTINGS)


def main() -> None:
    cases: dict[str, Callable[[int], Iterator[EstimateErrors]]] = {
        "Steady": partial(_in_every_setting, "steady"),
        "Quality drifts through the day": partial(_in_every_setting, "drift"),
        "The same, and scored by the demo's model": with_the_model,
    }
    print("| Simulated | Utility, mean error | Worst | Shares, worst |\n|---|---|---|---|")
    for name, case in cases.items():
        utility, shares = np.array([errors for seed in _SEEDS for errors in case(seed)]).T
        print(f"| {name} | {utility.mean():.1f} | {utility.max():.1f} | {shares.max():.1f} |", flush=True)


if __name__ == "__main__":
    main()
