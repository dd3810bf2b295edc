"""Matching events to pages whose receipts have not reached Redis yet."""

import json
import time

import pytest

from mirec.store.feed import FeedStore
from mirec.store.receipt_delays import report_receipt_delay
from mirec.store.receipts import read_markers
from mirec.wire.event_checks import check_events
from mirec.wire.request_ids import mint_request_id
from service.resources import FeedResources
from service.routes.event_matching import match_trusted
from tests.support.controller import KEYS, exposure, page, settings_of

pytestmark = pytest.mark.anyio

SETTINGS = settings_of()


@pytest.fixture
async def feed(redis):
    feed = FeedResources(FeedStore(redis, KEYS, "home"), SETTINGS, "worker")
    yield feed
    await feed.receipts.close(1)


def batch_of(*request_ids):
    body = json.dumps({"events": [exposure(each, "p", channel=None) for each in request_ids]}).encode()
    return check_events(body, SETTINGS.feeds["home"], SETTINGS.limits, now_ms=round(time.time() * 1000))


async def test_an_exposure_with_no_channel_is_accepted_only_once_its_queued_receipt_is_in_redis(feed):
    feed.receipts.send(page("queued"))
    batch = batch_of("queued", "unknown")
    found = await match_trusted(batch, feed)
    assert [event.request_id for event in batch.accepted] == ["queued"]
    assert ([rejection.index for rejection in batch.rejected], found.pending) == ([1], set())
    assert list(await read_markers(feed.store, [1], ["queued"])) == ["queued"]


async def test_a_missing_page_is_pending_only_if_another_worker_may_still_hold_its_receipt(feed):
    await report_receipt_delay(feed.store, "other", 20)
    recent, older = mint_request_id(time.time() - 10), mint_request_id(time.time() - 60)
    found = await match_trusted(batch_of(recent, older, "own"), feed)
    assert found.pending == {recent, "own"}
