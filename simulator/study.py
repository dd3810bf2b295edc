"""The experiments behind `mirec simulate`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from simulator.methods import DEFAULT, GRIDS, Parameters, method, tuned
from simulator.metrics import AllocationMetrics, Judge
from simulator.model_study import ModelRow, compare_with_model
from simulator.run import run
from simulator.scenarios import PAGES, SCENARIOS, SETTINGS, Scenario, build

PARTS = ("targets", "methods", "model", "regret")
MAX_STRAY = 0.1

# Runs some jobs, in other processes if it likes, and gives their results in order.
Runner = Callable[[str, Sequence[Callable[[], Any]]], list[Any]]


@dataclass(frozen=True)
class Study:
    parts: Sequence[str]
    scenarios: Sequence[str]
    settings: Sequence[str]
    seeds: Sequence[int]
    # Pages a window: in the scenarios, and with the model.
    pages: int
    model_pages: int
    bundle: Path


class TargetRow(Struct):
    """The default controller's worst window over all seeds, cold starts included."""

    scenario: str
    title: str
    setting: str
    worst: AllocationMetrics
    target_utility: float
    target_floor_miss: float
    met: bool


class MethodRow(Struct):
    """Each method's second window, under the first setting and seed."""

    scenario: str
    title: str
    methods: dict[str, AllocationMetrics]


class RegretRow(Struct):
    """One window of `pages` from a cold start, as the mean over seeds, in clicks and in exposures."""

    pages: int
    regret: float
    shortfall: float


class Results(Struct):
    seeds: list[int]
    pages: int
    targets: list[TargetRow] = []
    tuned: dict[str, dict[str, float]] = {}
    methods: list[MethodRow] = []
    model: list[ModelRow] = []
    regret: list[RegretRow] = []


def conduct(study: Study, runner: Runner) -> Results:
    results = Results(list(study.seeds), study.pages)
    if "model" in study.parts:
        jobs = [
            partial(compare_with_model, study.bundle, setting, study.model_pages, study.seeds[0])
            for setting in ("paper-1", "paper-2")
        ]
        results.model = [row for rows in runner("With the model", jobs) for row in rows]
    if "methods" in study.parts:
        # On a seed that is not reported.
        steady = _scenario("steady", study), study.settings[0], study.seeds[0] + 1000
        best = runner("Tuning the rivals", [partial(_tune, name, *steady) for name in GRIDS])
        results.tuned = dict(zip(GRIDS, best, strict=True))
    _run_scenarios(study, runner, results)
    if "regret" in study.parts:
        sizes = [max(50, study.pages // 2**halvings) for halvings in range(6, -1, -1)]
        results.regret = runner(
            "Regret", [partial(_regret, size, study.settings[0], study.seeds) for size in sorted(set(sizes))]
        )
    return results


def _run_scenarios(study: Study, runner: Runner, results: Results) -> None:
    compared = study.settings[0], study.seeds[0]
    cases = [(setting, seed) for setting in study.settings for seed in study.seeds]
    if "targets" not in study.parts:
        cases = [compared] if results.tuned else []
    jobs = {
        (name, case): partial(_try, _scenario(name, study), *case, results.tuned if case == compared else {})
        for name in study.scenarios
        for case in cases
    }
    done = dict(zip(jobs, runner("Scenarios", list(jobs.values())), strict=True))
    for name in study.scenarios:
        if results.tuned:
            results.methods.append(MethodRow(name, SCENARIOS[name].title, done[name, compared][1]))
        if "targets" in study.parts:
            results.targets += [
                _target_row(name, setting, [done[name, (setting, seed)][0] for seed in study.seeds])
                for setting in study.settings
            ]


def _scenario(name: str, study: Study) -> Scenario:
    scenario = SCENARIOS[name]
    return replace(scenario, pages=study.pages) if scenario.pages == PAGES else scenario


def _tune(name: str, scenario: Scenario, setting: str, seed: int) -> Parameters:
    workload, utility = build(scenario, SETTINGS[setting], seed)
    return tuned(name, workload, Judge(workload, utility))


def _try(
    scenario: Scenario, setting: str, seed: int, rivals: Mapping[str, Parameters]
) -> tuple[AllocationMetrics, dict[str, AllocationMetrics]]:
    """The default's verdict on every window, and each method's on the last."""
    workload, utility = build(scenario, SETTINGS[setting], seed)
    judge = Judge(workload, utility)
    slots = {
        name: run(workload, method(name, workload, given)) for name, given in {**rivals, DEFAULT: {}}.items()
    }
    last = {name: judge.verdict(placed, judge.windows[-1:]) for name, placed in slots.items()}
    return judge.verdict(slots[DEFAULT], judge.windows), last


def _target_row(name: str, setting: str, verdicts: Iterable[AllocationMetrics]) -> TargetRow:
    worst, target = AllocationMetrics.worst(verdicts), SCENARIOS[name].target
    met = (
        worst.utility >= target.utility
        and worst.floor_miss <= target.floor_miss
        and not worst.windows_above_cap
        and (name != "steady" or worst.stray <= MAX_STRAY)
    )
    return TargetRow(name, SCENARIOS[name].title, setting, worst, target.utility, target.floor_miss, met)


def _regret(pages: int, setting: str, seeds: Sequence[int]) -> RegretRow:
    figures = []
    for seed in seeds:
        workload, utility = build(replace(SCENARIOS["steady"], pages=pages), SETTINGS[setting], seed, days=1)
        judge, slots = Judge(workload, utility), run(workload, method(DEFAULT, workload, {}))
        [window] = judge.windows
        figures.append(
            (judge.optima[window] - judge.earned(slots, window), judge.shortfall(slots, window).sum())
        )
    return RegretRow(pages, *np.mean(figures, axis=0).tolist())
