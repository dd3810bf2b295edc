from collections import defaultdict

import numpy as np
import pytest

from mirec.experiments.assignment import Assigner
from mirec.experiments.report import build_report, extended_history
from mirec.experiments.tally import Tally
from mirec.wire.experiments import MetricResult
from tests.support.feeds import feed_with

CHANNELS = ["products", "ads"]
PAGE = ["products", "ads", "products"]


def feed_of(arms=("old", "new"), **experiment):
    settings = {"control": "old", "arms": {arm: {} for arm in arms}, **experiment}
    return feed_with({name: {} for name in CHANNELS}, experiments={"launch": settings})


def tallies_of(feed, users, click_rates, *, kept=None):
    """Each user gets one page, sees it all, and clicks by their arm's rate. `kept` loses some arms' users."""
    rng = np.random.default_rng(0)
    assigner = Assigner("home", "launch", feed.experiments["launch"])
    tallies = defaultdict(Tally)
    for user in range(users):
        assignment = assigner.assign(str(user), None, "r")
        if rng.random() < (kept or {}).get(assignment.arm, 1):
            tallies[assignment.arm].add_page(assignment.unit)
            totals = tallies[assignment.arm].of(assignment.unit.bucket)
            for channel in PAGE:
                totals.add_outcome("exposure", channel, 0)
                if rng.random() < click_rates[assignment.arm]:
                    totals.add_outcome("click", channel, 0)
    return tallies


@pytest.mark.parametrize(
    ("users", "rate", "outcome", "words"),
    [
        (0, 0.2, "too_early", "Too early to compare new with old"),
        (60, 0.2, "too_early", "Too early to compare new with old"),
        (3000, 0.2, "undecided", "No clear difference yet between new and old in click rate"),
        (3000, 0.3, "better", "Arm new is better than old in click rate: +"),
        (3000, 0.1, "worse", "Arm new is worse than old in click rate: -"),
    ],
)
def test_the_verdict_follows_the_interval(users, rate, outcome, words):
    feed = feed_of()
    report = build_report("launch", feed, tallies_of(feed, users, {"old": 0.2, "new": rate}))
    assert (report.arms["new"].outcome, report.arms["old"].outcome) == (outcome, None)
    assert report.verdict.startswith(words)
    assert sum(arm.users for arm in report.arms.values()) == users
    if outcome != "too_early":
        result = report.arms["new"].metrics["click_rate"]
        assert result.low < rate / 0.2 - 1 < result.high
        assert report.arms["new"].shares == pytest.approx({"products": 2 / 3, "ads": 1 / 3})


def test_a_mismatched_sample_ratio_withholds_even_a_clear_lift():
    feed = feed_of()
    report = build_report("launch", feed, tallies_of(feed, 4000, {"old": 0.2, "new": 0.4}, kept={"old": 0.8}))
    new = report.arms["new"]
    assert (report.sample_ratio.mismatch, new.outcome, new.metrics["click_rate"].low) == (
        True,
        "withheld",
        None,
    )
    assert report.verdict.startswith("No verdict")


def test_more_arms_widen_each_interval():
    two, three = feed_of(), feed_of(("old", "new", "other"))
    tallies = tallies_of(two, 2000, {"old": 0.2, "new": 0.2})
    tallies["other"] = tallies["new"]
    narrow, wide = (
        build_report("launch", feed, tallies).arms["new"].metrics["click_rate"] for feed in (two, three)
    )
    assert wide.low < narrow.low < narrow.lift == wide.lift < narrow.high < wide.high


def test_a_metric_that_nobody_has_reported_leaves_it_too_early():
    feed = feed_of(metric="purchase_value")
    report = build_report("launch", feed, tallies_of(feed, 500, {"old": 0.2, "new": 0.5}))
    assert report.verdict.endswith("add to the purchase value per user.")


def test_a_history_stays_short_and_spans_the_whole_experiment():
    history = []
    for now in range(0, 40_000, 2):
        history = extended_history(history, MetricResult(1, 0.1, 0, 0.2), now)
        assert history[-1].at == now
        assert len(history) <= 120
    times = [point.at for point in history]
    assert (times[0], len(times) >= 40) == (0, True)
    assert np.diff(times).max() < 40_000 / 25
