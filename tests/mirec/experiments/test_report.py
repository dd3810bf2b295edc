from collections import defaultdict

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.experiments.assignment import Assigner, Assignment
from mirec.experiments.pages import EnrolledPage
from mirec.experiments.report import build_report, extended_history
from mirec.experiments.tally import MAX_ACTIONS, Tally, Totals, Unit
from mirec.wire.events import CheckedEvent
from mirec.wire.experiments import MetricResult
from tests.support.feeds import feed_with

CHANNELS = ["products", "ads"]
ITEMS = ["p1", "a1", "p2"]


def feed_of(arms=("old", "new"), **experiment):
    settings = {"control": "old", "arms": {arm: {} for arm in arms}, **experiment}
    return feed_with({name: {} for name in CHANNELS}, experiments={"launch": settings})


def page_of(assignment=None):
    return EnrolledPage.served(
        assignment or Assignment("launch", "new", Unit(3, 7)), ITEMS, [0, 1, 0], CHANNELS
    )


def event(kind, item, **fields):
    return CheckedEvent(kind, "r", item, 0, **fields)


def tallies_of(feed, users, click_rates, *, kept=None):
    """Each user gets one page, sees it all, and clicks by their arm's rate. `kept` loses some arms' users."""
    rng = np.random.default_rng(0)
    assigner = Assigner("home", "launch", feed.experiments["launch"])
    tallies = defaultdict(Tally)
    for user in range(users):
        assignment = assigner.assign(str(user), None, "r")
        if rng.random() < (kept or {}).get(assignment.arm, 1):
            clicks = [event("click", item) for item in ITEMS if rng.random() < click_rates[assignment.arm]]
            page_of(assignment).count(
                [event("exposure", item) for item in ITEMS] + clicks, tallies[assignment.arm]
            )
    return tallies


EVENTS = [
    event("exposure", "p1", channel="products"),
    event("exposure", "a1"),
    event("click", "p1"),
    event("purchase", "p1", value=5),
    event("purchase", "p1", value=12.5),
    event("purchase", "p2"),
    # Neither can be matched to the page.
    event("exposure", "elsewhere"),
    event("click", "elsewhere", is_unverified=True),
]


@given(st.permutations(EVENTS * 2), st.integers(0, 16))
def test_each_event_counts_once_with_its_largest_value_in_any_order_and_batches(events, cut):
    page, tally = page_of(), Tally()
    page.count(events[:cut], tally)
    page = msgspec.msgpack.decode(msgspec.msgpack.encode(page), type=EnrolledPage)
    page.count(events[cut:], tally)
    assert tally.totals == {
        3: Totals(1, {"products": 1, "ads": 1}, {"click": 1, "purchase": 2}, {"purchase": 12.5})
    }
    assert not page.count(events, tally)


def test_made_up_actions_neither_grow_without_limit_nor_crowd_out_the_wanted_ones():
    page, tally = page_of(), Tally()
    page.count([event(f"kind{number}", "p1", value=1) for number in range(1000)], tally)
    assert len(page.events) == 60
    page_of().count([event("click", "p1")], tally)
    tally.of(3).limit_actions({"click"})
    assert (len(tally.of(3).values), tally.of(3).counts["click"]) == (MAX_ACTIONS, 1)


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
