from collections import Counter

import pytest
from scipy import stats

from mirec.experiments.assignment import Assigner
from mirec.settings.experiments import ExperimentSettings

USERS = [f"user-{number}" for number in range(20_000)]


def assigner(name="launch", coverage=1, **weights):
    arms = {arm: {"weight": weight} for arm, weight in (weights or {"a": 1, "b": 1}).items()}
    return Assigner("home", name, ExperimentSettings(control="a", coverage=coverage, arms=arms))


def arms_of(assigner):
    return {user: found.arm for user in USERS if (found := assigner.assign(user, None, "r"))}


def test_arms_follow_their_weights_in_whatever_order_they_are_written():
    arms = arms_of(assigner(a=90, b=5, c=5))
    assert arms == arms_of(assigner(c=5, b=5, a=90))
    counts = Counter(arms.values())
    assert stats.chisquare([counts[arm] for arm in "abc"], [18_000, 1000, 1000]).pvalue > 0.01


def test_raising_coverage_only_adds_users():
    few, more, everyone = (arms_of(assigner(coverage=coverage)) for coverage in (0.05, 0.5, 1))
    assert few.items() < more.items() < everyone.items()
    assert [len(few), len(more), len(everyone)] == pytest.approx([1000, 10_000, 20_000], abs=200)
    assert arms_of(assigner(coverage=0)) == {}


def test_another_experiment_assigns_independently():
    first, second = arms_of(assigner("first")), arms_of(assigner("second"))
    assert sum(first[user] == second[user] for user in USERS) == pytest.approx(10_000, abs=250)


def test_the_user_decides_then_the_session_then_the_request():
    assign = assigner().assign
    assert assign("u", "s1", "r1") == assign("u", "s2", "r2") == assign("u", None, "r3")
    assert assign(None, "s", "r1") == assign(None, "s", "r2")
    assert len({assign("x", None, "r"), assign(None, "x", "r"), assign(None, None, "x")}) == 3


def test_assignments_never_change_between_releases():
    assert "".join(list(arms_of(assigner()).values())[:24]) == "aaaabbabbabbababababaaaa"


def test_a_stop_gives_the_enrolled_the_control_and_counts_nobody():
    running, stopped = assigner(coverage=0.5), assigner(coverage=0.5)
    stopped.stopped = True
    assert arms_of(stopped) == dict.fromkeys(arms_of(running), "a")
    assert stopped.assign(next(iter(arms_of(running))), None, "r").unit is None
