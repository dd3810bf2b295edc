"""Matching events to pages whose receipts have not reached Redis yet."""

import json
import time

import pytest

from mirec.allocation.receipts import ServedPage
from mirec.store.feed import FeedStore
from mirec.wire.event_checks import check_events
from service.routes.event_matching import reject_if_channel_unknown
from service.state import FeedState
from tests.support.controller import KEYS, exposure, settings_of


@pytest.mark.anyio
async def test_an_exposure_needs_no_channel_while_its_receipt_is_queued_on_this_worker(redis):
    settings = settings_of()
    feed = FeedState(FeedStore(redis, KEYS, "home"), settings, "worker")
    feed.receipt_outbox.add(ServedPage("queued", time.time(), ["i"], [0], [0], earns=True), 100)
    body = json.dumps({"events": [exposure(name, channel=None) for name in ("queued", "unknown")]})
    batch = check_events(body.encode(), feed.settings, settings.limits, now_ms=round(time.time() * 1000))
    await reject_if_channel_unknown(batch, feed)
    countable, _, rejected = batch.split()
    assert [event.request_id for event in countable] == ["queued"]
    assert [rejection.index for rejection in rejected] == [1]
