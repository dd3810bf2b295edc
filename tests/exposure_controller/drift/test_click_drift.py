"""Predicted clicks against counted ones. Most tests run on a clock of their own."""

import time

import pytest
from scipy.special import logit

from exposure_controller.drift import click_drift
from exposure_controller.drift.click_sample import ClickSample
from exposure_controller.partition import consumer
from mirec.store.drift import read_click_comparison
from mirec.store.events import remembered_ms
from mirec.wire.events import CheckedEvent
from tests.support.controller import PRODUCTS, Rig, click, exposure, page, prediction, settings_of
from tests.support.joining import Partition

ITEMS = list("abcdefghij")
START = 1_800_000_000
LOGITS = logit([0.4] * 5 + [0.9] * 5)


def page_at(request, at, model="m"):
    served = page(request, ITEMS, [PRODUCTS] * 10)
    served.served_at, served.prediction = at, prediction(ITEMS, model=model, logits=LOGITS)
    return served


class Feed:
    """Serves ten pages every 10 s. Five items of each are seen, for which two clicks are predicted."""

    def __init__(self, previous=None):
        settings = settings_of().feeds["home"]
        self.partition = Partition(settings)
        self.sample = ClickSample("m", settings.late_events, remembered_ms(settings))
        self.sample.resume(previous)
        self.now = START
        self.due = {}

    def run(self, seconds, *, clicks, delay=0, pages=10, seen=5):
        """Return the comparisons made meanwhile. Every event is sent twice."""
        comparisons = []
        for _ in range(seconds // 10):
            now_ms = self.now * 1000
            requests = [f"{self.now}-{page}" for page in range(pages)]
            served = [page_at(request, self.now) for request in requests]
            for each in served:
                self.sample.add_page(now_ms, each.hashes, LOGITS)
            for kind, count, at in (("exposure", seen, self.now), ("click", clicks, self.now + delay)):
                self.due.setdefault(at, []).extend(
                    CheckedEvent(kind, request, item, now_ms, "products")
                    for request in requests
                    for item in ITEMS[:count]
                )
            joined = self.partition.take(2 * self.due.pop(self.now), served, at_ms=now_ms)
            for outcomes in joined.exposures + joined.clicks:
                self.sample.add_outcomes(outcomes)
            comparisons.append(self.sample.compare(now_ms))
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
    monkeypatch.setattr(consumer, "_TIDY_SECONDS", 0)
    return Rig(redis, model="bundle")


async def serve(rig, model, clicks, ago=120):
    """Predict 80 clicks for pages served two minutes ago, whose events come through a pipeline."""
    requests = [f"{model}-{page}" for page in range(40)]
    events = [exposure(request, item) for request in requests for item in ITEMS[:5]]
    await rig.pipe(events + [click(request, item) for request in requests for item in ITEMS[:clicks]])
    await rig.serve(*(page_at(each, time.time() - ago, model) for each in requests))
    await rig.count()
    return await read_click_comparison(rig.store, model)


@pytest.mark.anyio
async def test_the_consumer_logs_a_drift_once_and_starts_afresh_with_a_new_model(modelled, caplog):
    old = await serve(modelled, "old", clicks=0)
    new = await serve(modelled, "new", clicks=2, ago=110)
    assert (old.predicted, old.observed, old.drifted) == (80, 0, True)
    assert (new.predicted, new.observed, new.drifted) == (80, 80, False)
    assert caplog.messages.count("clicks have drifted from the model's predictions") == 1


@pytest.mark.anyio
async def test_clicks_that_name_no_page_are_not_taken_for_missing(modelled):
    await modelled.send(*(click(None, "a", user_id=f"u{user}") for user in range(80)))
    assert await serve(modelled, "m", clicks=0) is None
