"""Predicted clicks against counted ones. Most tests run on a clock of their own."""

import time

import pytest

from exposure_controller.counting import click_drift
from exposure_controller.counting.click_sample import ClickSample
from exposure_controller.counting.counter import EventCounter
from mirec.allocation.receipts import item_hashes
from mirec.store.drift import PagePrediction, queue_predictions, read_click_comparison
from mirec.store.events import append_uncounted
from mirec.wire.events import CheckedEvent
from tests.support.controller import Rig, click, exposure, settings_of

ITEMS = list("abcdefghij")
START = 1_800_000_000


def prediction(request, at, model="m"):
    return PagePrediction(model, int(at * 1000), item_hashes([request] * 10, ITEMS), [0.4] * 5 + [0.9] * 5)


class Feed:
    """Serves ten pages every 10 s. Five items of each are seen, for which two clicks are predicted."""

    def __init__(self, previous=None):
        settings = settings_of().feeds["home"]
        self.counter = EventCounter(settings, {})
        self.sample = ClickSample("m", settings.late_events, previous)
        self.now = START
        self.due = {}

    def run(self, seconds, *, clicks, delay=0, pages=10, seen=5):
        """Return the comparisons made meanwhile. Every event is sent twice."""
        comparisons = []
        for _ in range(seconds // 10):
            now_ms = self.now * 1000
            requests = [f"{self.now}-{page}" for page in range(pages)]
            self.sample.add([prediction(request, self.now) for request in requests], self.counter.keep_ms)
            for kind, count, at in (("exposure", seen, self.now), ("click", clicks, self.now + delay)):
                self.due.setdefault(at, []).extend(
                    CheckedEvent(kind, request, item, now_ms, "products")
                    for request in requests
                    for item in ITEMS[:count]
                )
            events = 2 * self.due.pop(self.now)
            self.counter.count(events, now_ms=now_ms, through_ms=now_ms, arrived_ms=[now_ms] * len(events))
            self.counter.expire(now_ms)
            comparisons.append(self.sample.compare(self.counter, now_ms))
            self.now += 10
        return [each for each in comparisons if each]


def test_only_the_items_seen_are_compared_and_each_click_counts_once():
    comparisons = Feed().run(400, clicks=2)
    last = comparisons[-1]
    assert (last.items, last.predicted, last.observed) == (750, 300, 300)
    assert not any(each.drifted for each in comparisons)


@pytest.mark.parametrize("clicks", [0, 1, 4])
def test_a_change_in_clicks_is_reported_until_it_ends(clicks):
    feed = Feed()
    feed.run(300, clicks=2)
    assert feed.run(240, clicks=clicks)[-1].drifted
    assert not feed.run(240, clicks=2)[-1].drifted


def test_a_quiet_feed_is_reported_only_once_it_has_gathered_enough_evidence():
    feed = Feed()
    verdicts = []
    # Each page's events are forgotten long before the last is served.
    for _ in range(15):
        feed.run(10, clicks=0, pages=1)
        verdicts.append(feed.run(300, clicks=0, pages=0)[-1].drifted)
    assert verdicts == [False] * 14 + [True]


def test_pages_wait_as_long_as_clicks_take_also_after_a_takeover():
    feed = Feed()
    feed.run(500, clicks=2, delay=300)
    comparisons = feed.run(300, clicks=2, delay=300)
    comparisons += Feed(comparisons[-1]).run(600, clicks=2, delay=300)
    assert {(each.drifted, each.observed == each.predicted) for each in comparisons} == {(False, True)}


def test_exposures_that_stop_are_not_taken_for_more_clicks():
    assert Feed().run(200, clicks=2, seen=0) == []


@pytest.fixture
def modelled(redis, monkeypatch):
    monkeypatch.setattr(click_drift, "_COMPARE_SECONDS", 0)
    return Rig(redis, model="bundle")


async def serve(rig, model, clicks):
    """Predict 80 clicks for pages served two minutes ago, whose events come through a pipeline."""
    requests = [f"{model}-{page}" for page in range(40)]
    events = [exposure(request, item) for request in requests for item in ITEMS[:5]]
    await rig.pipe(events + [click(request, item) for request in requests for item in ITEMS[:clicks]])
    await queue_predictions(rig.store, [prediction(each, time.time() - 120, model) for each in requests])
    await rig.count()
    return await read_click_comparison(rig.store, model)


@pytest.mark.anyio
async def test_the_consumer_logs_a_drift_once_and_starts_afresh_with_a_new_model(modelled, caplog):
    old = await serve(modelled, "old", clicks=0)
    new = await serve(modelled, "new", clicks=2)
    assert (old.predicted, old.observed, old.drifted) == (80, 0, True)
    assert (new.predicted, new.observed, new.drifted) == (80, 80, False)
    assert caplog.messages.count("clicks have drifted from the model's predictions") == 1


@pytest.mark.anyio
async def test_clicks_that_name_no_page_are_not_taken_for_missing(modelled):
    now_ms = round(time.time() * 1000)
    clicks = [CheckedEvent("click", "", "a", now_ms, user_id=f"u{user}") for user in range(80)]
    await append_uncounted(modelled.store, modelled.feed, clicks)
    assert await serve(modelled, "m", clicks=0) is None
