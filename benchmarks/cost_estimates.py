"""The controller's estimate of a change of bounds, against the simulated day that then follows.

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
from simulator.model_study import Visits
from simulator.run import Mirec, run
from simulator.scenarios import P_SEEN, SCENARIOS, SETTINGS, build, feed_of
from simulator.workload import Workload

_PAGES, _UPDATES, _SEEDS = 4000, 96, range(3)

# The true utility of some pages, filled so.
Earned = Callable[[slice, Ints], float]


class Errors(NamedTuple):
    """In percentage points."""

    utility: float
    worst_share: float


class _Asking(Mirec):
    def __init__(self, workload: Workload) -> None:
        super().__init__(workload)
        [(self._at, self._proposed)] = workload.changes
        self.estimates: list[CostEstimate] = []

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        if now == self._at:
            self.estimates.append(self.pricer.cost_estimator(self._proposed)())
        super().update(now, feed, exposures)


def errors_of(kept: Workload, proposed: FeedSettings, earned: Earned) -> Errors:
    """The last day is served twice: as it was, and with the change made at its start."""
    last_day = window_at(kept.feed, kept.times[-1])
    changed, pages = replace(kept, changes=[(last_day.start, proposed)]), kept.between(*last_day)
    before, after = run(kept, Mirec(kept))[pages], run(changed, asking := _Asking(changed))[pages]
    [estimate], counts = asking.estimates, kept.exposures(pages, after)
    if estimate.utility_change is None:
        raise RuntimeError(f"no estimate was made: {estimate.reason}")
    change = earned(pages, after) / earned(pages, before) - 1
    shares = np.array([share.then for share in estimate.shares.values()])
    return Errors(
        100 * abs(estimate.utility_change - change), 100 * np.abs(shares - counts / counts.sum()).max()
    )


def with_known_utilities(scenario: str, setting: str, seed: int, *, updates: int = _UPDATES) -> Errors:
    conditions = replace(SCENARIOS[scenario], pages=_PAGES, bounds_change=True)
    workload, utility = build(conditions, SETTINGS[setting], seed, updates=updates)
    [(_, proposed)] = workload.changes

    def earned(pages: slice, slots: Ints) -> float:
        return float((np.take_along_axis(utility[pages], slots, axis=1) * (slots >= 0) @ P_SEEN).sum())

    return errors_of(replace(workload, changes=[]), proposed, earned)


def with_the_model(seed: int) -> Iterator[Errors]:
    visits = Visits(BUNDLE, _PAGES, seed)

    def earned(pages: slice, slots: Ints) -> float:
        p_seen, p_click = visits.truth(pages, slots)
        return float((p_seen * p_click * (slots >= 0)).sum())

    for setting in SETTINGS.values():
        present, proposed = (
            feed_of(dict(zip(visits.world.channels, shares, strict=True)), updates=_UPDATES)
            for shares in setting
        )
        yield errors_of(visits.workload(present), proposed, earned)


def _in_every_setting(scenario: str, seed: int) -> Iterator[Errors]:
    return (with_known_utilities(scenario, setting, seed) for setting in SETTINGS)


def main() -> None:
    cases: dict[str, Callable[[int], Iterator[Errors]]] = {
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
