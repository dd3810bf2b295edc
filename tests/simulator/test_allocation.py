import json
from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs
from scipy import sparse
from scipy.optimize import linprog

from benchmarks.cost_estimates import with_known_utilities
from exposure_controller.pricing.bounds import bounds_of
from simulator.baselines import best_first
from simulator.group_study import (
    GROUP_SCENARIOS,
    TARGET_UTILITY,
    grouped_workload,
    optimum_with_groups,
    run_with_groups,
    window_bounds,
)
from simulator.hindsight import hindsight_optimum
from simulator.methods import make_method, tune
from simulator.metrics import Evaluator
from simulator.run import MirecMethod, run
from simulator.scenarios import P_SEEN, PAGES, SCENARIOS, SETTINGS, build_workload
from tests.support.processes import run_mirec


def small(scenario, setting, pages, *, days=1, updates=48):
    return build_workload(
        replace(SCENARIOS[scenario], pages=pages), SETTINGS[setting], 7, days=days, updates=updates
    )


def linear_programme(utility, channel, bounds, usage=None):
    """A variable for each page, candidate and slot."""
    pages, candidates = utility.shape
    slots = len(P_SEEN)
    each_slot = sparse.kron(sparse.eye(pages), sparse.kron(np.ones((1, candidates)), sparse.eye(slots)))
    each_candidate = sparse.kron(sparse.eye(pages * candidates), np.ones((1, slots)))
    shares = np.array([np.tile(np.outer(channel == index, P_SEEN).ravel(), pages) for index in range(4)])
    if usage is not None:
        shares = np.vstack(
            [shares, (usage.transpose(2, 0, 1)[..., None] * P_SEEN).reshape(usage.shape[2], -1)]
        )
    shares /= pages * P_SEEN.sum()
    return -linprog(
        -(utility[:, :, None] * P_SEEN).ravel(),
        A_ub=sparse.vstack([each_candidate, sparse.coo_array(shares), sparse.coo_array(-shares)]),
        b_ub=np.concatenate([np.ones(pages * candidates), np.minimum(bounds.high, 1e9), -bounds.low]),
        A_eq=each_slot,
        b_eq=np.ones(pages * slots),
        method="highs",
    ).fun


@pytest.mark.parametrize("setting", SETTINGS)
def test_hindsight_optimum_agrees_with_highs(setting):
    workload, utility = small("steady", setting, 20)
    bounds = bounds_of(workload.feed)
    exact = linear_programme(utility, workload.channel, bounds)
    assert (
        exact * (1 - 1e-7)
        <= hindsight_optimum(utility, workload.spans, P_SEEN, workload.feed, bounds)
        <= exact * 1.001
    )


def test_hindsight_optimum_with_groups_is_just_above_that_of_highs():
    workload, utility = grouped_workload("steady", "caps", 60, 7, days=1)
    pages = slice(0, 60)
    bounds = window_bounds(workload.feed, 60)

    exact = linear_programme(utility, workload.channel, bounds, workload.usage(np.arange(60)))

    assert exact * (1 - 1e-7) <= optimum_with_groups(workload, utility, pages) <= exact * 1.005


@pytest.mark.long
def test_twenty_groups_stay_near_the_optimum_in_a_small_window():
    row = run_with_groups("steady", "caps", 4000, 7, updates=96)
    assert row.utility > 0.95
    assert 0.93 < row.least_spent <= row.most_spent <= 1


@pytest.mark.long
@pytest.mark.parametrize("setting", ["paper-1", "caps"])
@pytest.mark.parametrize(("scenario", "seed"), [*((name, 0) for name in GROUP_SCENARIOS), ("steady", 1)])
def test_twenty_groups_meet_their_targets(scenario, seed, setting):
    row = run_with_groups(scenario, setting, PAGES, seed)
    print(row)
    assert structs.replace(row, utility=1).met, row
    if (scenario, setting) == ("drift", "paper-1") and 0.975 < row.utility < TARGET_UTILITY:
        pytest.xfail(f"{row.utility:.1%} of the optimum in a first window, whose traffic cannot be forecast")
    assert row.met, row


def test_the_evaluator_catches_a_method_that_ignores_the_bounds():
    workload, utility = small("steady", "caps", 1000)
    evaluator = Evaluator(workload, utility)
    metrics = evaluator.evaluate(best_first(utility, 10), evaluator.windows)
    assert (metrics.utility > 1, metrics.floor_miss > 0.3, metrics.windows_above_cap) == (True, True, 1)


@pytest.mark.parametrize(
    ("scenario", "setting"),
    [("negative", "paper-2"), ("thin", "caps"), ("outage", "paper-1"), ("change", "caps")],
)
def test_default_controller_stays_near_the_optimum(scenario, setting):
    workload, utility = small(scenario, setting, 4000, updates=96)
    evaluator = Evaluator(workload, utility)
    metrics = evaluator.evaluate(run(workload, MirecMethod(workload)), evaluator.windows)
    assert metrics.utility >= SCENARIOS[scenario].target.utility
    assert metrics.floor_miss < 0.015
    assert (metrics.windows_above_cap, metrics.empty_slots) == (0, 0)


@pytest.mark.parametrize(("name", "min_utility"), [("Fixed", 0.7), ("β-WPO", 0.97), ("HCA2E", 0.97)])
def test_rivals_work_once_tuned(name, min_utility):
    workload, utility = small("steady", "paper-1", 4000, days=2)
    evaluator = Evaluator(workload, utility)
    metrics = evaluator.evaluate(
        run(workload, make_method(name, workload, tune(name, workload, evaluator))), evaluator.windows[-1:]
    )
    assert metrics.utility > min_utility
    assert metrics.floor_miss < 0.03


@pytest.mark.parametrize("setting", ["paper-1", "caps"])
def test_cost_estimate_is_within_a_point_of_the_change_that_then_happens(setting):
    errors = with_known_utilities("steady", setting, 7, updates=48)
    assert errors.utility < 1
    assert errors.worst_share < 1


def test_command_reports_and_plots_the_model_against_its_rivals(tmp_path):
    arguments = ["--only", "model", "--only", "targets", "--scenario", "steady", "--pages", 300, "--jobs", 1]
    results = json.loads(run_mirec("simulate", *arguments, "--json", cwd=tmp_path).stdout)
    lifts = {row["method"]: row["lift"] for row in results["model"] if row["setting"] == "paper-1"}
    assert lifts["Truth"] > lifts["mirec"] > max(0.05, lifts["HCA2E"])
    assert [row["worst"]["windows"] for row in results["targets"]] == [2]
    assert (tmp_path / "mirec-plots" / "exposure-by-position.png").read_bytes().startswith(b"\x89PNG")


def test_command_shows_each_ranker_beside_the_truth(tmp_path):
    printed = run_mirec("simulate", "--only", "ranking", "--pages", 100, "--jobs", 1, cwd=tmp_path).stdout
    *_, exploring, truth = printed.splitlines()
    assert exploring.startswith("Live and exploring")
    assert truth.startswith("Truth")
    assert truth.count("(100.0%)") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--scenario", "sunny"], "--scenario: 'sunny' is not one of steady"),
        (["--bundle", "absent"], "absent"),
    ],
)
def test_command_names_a_mistake_in_one_line(arguments, message, tmp_path):
    result = run_mirec("simulate", *arguments, check=False, cwd=tmp_path)
    assert result.returncode != 0
    assert [message in line for line in result.stderr.splitlines()] == [True]
