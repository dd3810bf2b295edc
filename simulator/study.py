"""The experiments behind `mirec simulate`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import Struct

from simulator.experiment_study import LiftRow, compare_in_experiment
from simulator.group_study import GROUP_SCENARIOS, GroupRow, run_with_groups
from simulator.methods import DEFAULT, GRIDS, Parameters, make_method, tune
from simulator.metrics import AllocationMetrics, Evaluator
from simulator.model_study import ModelRow, compare_with_model
from simulator.ranking_study import WORLDS, RankingRow, compare_rankers
from simulator.run import run
from simulator.scenarios import PAGES, SCENARIOS, SETTINGS, Scenario, build_workload

PARTS = ("targets", "methods", "groups", "model", "ranking", "experiment", "regret")
# The target for `AllocationMetrics.stray`. It applies only to the steady scenario.
_MAX_TENTH_DEVIATION = 0.1
# Added to the first seed, so that the baselines are tuned on a seed that is not reported.
_TUNING_SEED_OFFSET = 1000

# Takes a progress title and some jobs, and returns their results in order. It may use other processes.
Runner = Callable[[str, Sequence[Callable[[], Any]]], list[Any]]


@dataclass(frozen=True)
class Study:
    """Which experiments to run, and at what size."""

    parts: Sequence[str]
    scenarios: Sequence[str]
    settings: Sequence[str]
    seeds: Sequence[int]
    # Pages in each window, for the scenarios and for the parts that use a trained model.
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
    """Each method's metrics on one scenario's second window, under the first setting and seed."""

    scenario: str
    title: str
    methods: dict[str, AllocationMetrics]


class RegretRow(Struct):
    """Regret (in clicks) and floor shortfall (in exposures) of one window from a cold start.

    Both are means over the seeds.
    """

    pages: int
    regret: float
    shortfall: float


class Results(Struct):
    """The output of a study. Parts that were not run are empty."""

    seeds: list[int]
    pages: int
    targets: list[TargetRow] = []
    tuned: dict[str, dict[str, float]] = {}
    methods: list[MethodRow] = []
    model: list[ModelRow] = []
    regret: list[RegretRow] = []
    ranking: list[RankingRow] = []
    experiment: list[LiftRow] = []
    groups: list[GroupRow] = []


def run_study(study: Study, runner: Runner) -> Results:
    """Run the parts of the study that were asked for."""
    results = Results(list(study.seeds), study.pages)
    if "model" in study.parts:
        jobs = [
            partial(compare_with_model, study.bundle, setting, study.model_pages, study.seeds[0])
            for setting in ("paper-1", "paper-2")
        ]
        results.model = [row for rows in runner("With the model", jobs) for row in rows]
    if "ranking" in study.parts:
        cases = [(world, study.model_pages, seed) for world in WORLDS for seed in study.seeds]
        results.ranking = runner("Ranking", [partial(compare_rankers, study.bundle, *case) for case in cases])
    if "experiment" in study.parts:
        job = partial(compare_in_experiment, study.bundle, study.model_pages, study.seeds[0])
        (results.experiment,) = runner("An A/B test", [job])
    if "methods" in study.parts:
        steady = _scenario("steady", study), study.settings[0], study.seeds[0] + _TUNING_SEED_OFFSET
        best = runner("Tuning the rivals", [partial(_tune, name, *steady) for name in GRIDS])
        results.tuned = dict(zip(GRIDS, best, strict=True))
    _run_scenarios(study, runner, results)
    if "groups" in study.parts:
        scenarios = [name for name in GROUP_SCENARIOS if name in study.scenarios] or GROUP_SCENARIOS[:1]
        runs = product(scenarios, study.settings, [study.pages], study.seeds)
        results.groups = runner("Groups and budgets", [partial(run_with_groups, *each) for each in runs])
    if "regret" in study.parts:
        # Window sizes that double up to `study.pages`.
        sizes = [max(50, study.pages // 2**halvings) for halvings in range(6, -1, -1)]
        results.regret = runner(
            "Regret", [partial(_regret, size, study.settings[0], study.seeds) for size in sorted(set(sizes))]
        )
    return results


def _run_scenarios(study: Study, runner: Runner, results: Results) -> None:
    """Fill in `results.targets` and `results.methods`, which share their runs of the default method."""
    comparison_case = study.settings[0], study.seeds[0]
    cases = [(setting, seed) for setting in study.settings for seed in study.seeds]
    if "targets" not in study.parts:
        cases = [comparison_case] if results.tuned else []
    jobs = {
        (name, case): partial(
            _run_scenario, _scenario(name, study), *case, results.tuned if case == comparison_case else {}
        )
        for name in study.scenarios
        for case in cases
    }
    outputs = dict(zip(jobs, runner("Scenarios", list(jobs.values())), strict=True))
    for name in study.scenarios:
        if results.tuned:
            results.methods.append(MethodRow(name, SCENARIOS[name].title, outputs[name, comparison_case][1]))
        if "targets" in study.parts:
            results.targets += [
                _target_row(name, setting, [outputs[name, (setting, seed)][0] for seed in study.seeds])
                for setting in study.settings
            ]


def _scenario(name: str, study: Study) -> Scenario:
    """Return the named scenario at the study's size, unless it sets a size of its own."""
    scenario = SCENARIOS[name]
    return replace(scenario, pages=study.pages) if scenario.pages == PAGES else scenario


def _tune(name: str, scenario: Scenario, setting: str, seed: int) -> Parameters:
    workload, utility = build_workload(scenario, SETTINGS[setting], seed)
    return tune(name, workload, Evaluator(workload, utility))


def _run_scenario(
    scenario: Scenario, setting: str, seed: int, baselines: Mapping[str, Parameters]
) -> tuple[AllocationMetrics, dict[str, AllocationMetrics]]:
    """Return the default method's metrics over all windows, and each method's on the last window."""
    workload, utility = build_workload(scenario, SETTINGS[setting], seed)
    evaluator = Evaluator(workload, utility)
    slots = {
        name: run(workload, make_method(name, workload, parameters))
        for name, parameters in {**baselines, DEFAULT: {}}.items()
    }
    last = {
        name: evaluator.evaluate(method_slots, evaluator.windows[-1:]) for name, method_slots in slots.items()
    }
    return evaluator.evaluate(slots[DEFAULT], evaluator.windows), last


def _target_row(name: str, setting: str, metrics: Iterable[AllocationMetrics]) -> TargetRow:
    worst = AllocationMetrics.worst(metrics)
    target = SCENARIOS[name].target
    met = (
        worst.utility >= target.utility
        and worst.floor_miss <= target.floor_miss
        and not worst.windows_above_cap
        and (name != "steady" or worst.stray <= _MAX_TENTH_DEVIATION)
    )
    return TargetRow(name, SCENARIOS[name].title, setting, worst, target.utility, target.floor_miss, met)


def _regret(pages: int, setting: str, seeds: Sequence[int]) -> RegretRow:
    per_seed = []
    for seed in seeds:
        workload, utility = build_workload(
            replace(SCENARIOS["steady"], pages=pages), SETTINGS[setting], seed, days=1
        )
        evaluator = Evaluator(workload, utility)
        slots = run(workload, make_method(DEFAULT, workload, {}))
        [window] = evaluator.windows
        per_seed.append(
            (
                evaluator.optima[window] - evaluator.expected_utility(slots, window),
                evaluator.shortfall(slots, window).sum(),
            )
        )
    return RegretRow(pages, *np.mean(per_seed, axis=0).tolist())
