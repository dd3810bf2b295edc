"""Events are matched to the receipts of their pages, through a real Valkey."""

import time

import pytest

from exposure_controller.counting import carryover, consumer, counter
from exposure_controller.views import ViewEstimator
from mirec.allocation.receipts import ServedPage, item_hashes
from mirec.store.events import events_key
from mirec.store.prices import read_snapshot
from mirec.store.receipts import append_receipts, served_requests
from tests.support.controller import KEYS, Rig, click, exposure

pytestmark = pytest.mark.anyio

PRODUCTS, ADS = 0, 1


@pytest.fixture(autouse=True)
def estimate_at_every_step(monkeypatch):
    monkeypatch.setattr(consumer, "_MAX_ESTIMATE_SECONDS", 0)
    monkeypatch.setattr(carryover, "_STORE_VIEWS_SECONDS", 0)


def page(request_id, *, ago=0.0, items=("p", "a"), channels=(PRODUCTS, ADS)):
    return ServedPage(request_id, time.time() - ago, items, channels, range(len(items)), earns=True)


async def serve(rig, *pages, worker="worker"):
    """Store the pages' receipts, and return whether each was taken for a retry."""
    retries = {}

    def on_stored(page, partition, entry_id, *, is_retry):
        retries[page] = is_retry

    await append_receipts(rig.store, rig.feed, worker, on_stored, pages)
    return [retries[page] for page in pages]


async def in_flight(rig):
    await rig.count()
    (estimate,) = [each._progress.estimate for each in rig.consumers.values()]
    return next(iter(estimate.views.windows.values())).in_flight


def test_hashes_are_those_of_format_version_1():
    # python -c "import hashlib; print(hashlib.blake2b(b'3:r-1v1', digest_size=8).hexdigest())"
    assert item_hashes(["r", "r-1", "r-1"], ["x", "v0", "v1"])[16:].hex() == "f1322c2b5b278fe8"


@pytest.mark.parametrize("receipt_first", [True, False])
@pytest.mark.parametrize("named", [{"channel": None}, {"channel": "ads"}, {"channel": None, "position": 1}])
async def test_exposure_takes_its_channel_and_position_from_its_page(rig, receipt_first, named):
    if receipt_first:
        await serve(rig, page("r"))
    await rig.send(exposure("r", "a", **named), click("r", "a"))
    await rig.count()
    if not receipt_first:
        await serve(rig, page("r"))
    await rig.send(exposure("r", "a", **named))
    status = await rig.settle()
    ads = status.completeness.channels["ads"]
    assert (status.completeness.exposures, ads.exposures, ads.clicks) == (1, 1, 1)
    assert status.positions == {"products": [], "ads": [0, 1]}
    assert status.events.set_aside == {}


async def test_what_an_exposure_names_wins_over_its_receipt(rig):
    await serve(rig, page("r"))
    await rig.send(exposure("r", "a", channel="products", position=3))
    assert (await rig.settle()).positions == {"products": [0, 0, 0, 1], "ads": []}


async def test_exposure_with_no_channel_and_no_page_is_set_aside_and_can_be_sent_again(rig, monkeypatch):
    await serve(rig, page("r"))
    await rig.pipe([exposure("r", "not-on-the-page", channel=None), exposure("other", channel=None)])
    assert (await rig.settle()).events.set_aside == {}
    monkeypatch.setattr(counter, "_RECEIPT_WAIT_MS", -1)
    status = await rig.settle()
    assert (status.completeness.exposures, status.events.set_aside) == (0, {"invalid": 2})
    assert status.events.latest_set_aside[0].reason.startswith("channel: is required")
    await rig.send(exposure("other", channel="ads"))
    assert await rig.counts() == {"products": 0, "ads": 1}


async def test_only_so_many_exposures_wait_for_their_pages(rig, monkeypatch):
    monkeypatch.setattr(counter, "_MAX_WAITING", 3)
    await rig.send(*(exposure(request, channel=None) for request in range(5)))
    assert (await rig.settle()).events.set_aside == {"invalid": 2}


@pytest.mark.parametrize(
    "changed", [{}, {"partitions": 3}, {"channels": {"ads": {}, "live": {}, "products": {}}}]
)
async def test_receipts_outlast_a_takeover_whatever_settings_change(rig, changed):
    await serve(rig, *(page(str(request)) for request in range(10)))
    await rig.count()
    successor = await rig.successor(**changed)
    await successor.send(*(exposure(request, "a", channel=None) for request in range(10)))
    assert (await successor.counts())["ads"] == 10


async def test_exposure_that_waits_for_its_page_outlasts_a_takeover(rig):
    await rig.send(exposure("r", "a", channel=None))
    await rig.count()
    successor = await rig.successor()
    await serve(successor, page("r"))
    assert await successor.counts() == {"products": 0, "ads": 1}


async def test_a_takeover_knows_what_is_in_flight(rig):
    await serve(rig, *(page(f"old-{request}", ago=60) for request in range(300)))
    await rig.send(
        *(exposure(f"old-{request}", item, channel=None) for request in range(300) for item in "pa")
    )
    await serve(rig, *(page(f"new-{request}", ago=5) for request in range(100)))
    assert await in_flight(rig) == pytest.approx([100, 100], rel=0.05)
    assert await in_flight(await rig.successor()) == pytest.approx([100, 100], rel=0.05)


async def test_a_request_id_is_a_retry_on_any_worker_but_not_when_its_receipt_is_resent(rig):
    first = page("r")
    assert await serve(rig, first, page("s"), worker="one") == [False, False]
    assert await serve(rig, first, worker="one") == [False]
    assert await serve(rig, page("r"), page("t"), page("t", ago=1), worker="two") == [True, False, True]
    assert await in_flight(rig) == [3, 3]


async def test_request_ids_are_forgotten_with_their_events(rig):
    await serve(rig, page("r"))
    (marker,) = await rig.redis.keys("*:served/*")
    assert 1800 < await rig.redis.ttl(marker) <= 1875
    assert await served_requests(rig.store, rig.feed, ["r", "other"]) == {"r"}


async def test_feed_that_counts_served_items_counts_each_once(redis):
    rig = Rig(redis, count="served")
    await serve(rig, page("r"), page("r", items=("p", "b")))
    await rig.send(exposure("r", "a", channel=None))
    assert await rig.counts() == {"products": 1, "ads": 2}


@pytest.mark.parametrize(
    "receipts",
    [b"\x01junk", b"\x01\x95\x91\xa3ads\x91\x01\x91\x02\xc4\x03abc\x91\xc2", b"\x02"],
    ids=["not receipts", "columns differ", "a later format"],
)
async def test_damaged_receipts_are_set_aside(rig, receipts):
    await rig.redis.xadd(
        events_key(KEYS, "home", 0), {"checked": b"\x01\x90", "receipts": receipts, "retries": "0"}
    )
    await rig.send(exposure("r"))
    status = await rig.settle()
    assert (status.completeness.exposures, sum(status.events.set_aside.values())) == (1, 1)


async def test_counting_goes_on_and_no_room_is_granted_if_estimating_fails(rig, monkeypatch, caplog):
    monkeypatch.setattr(ViewEstimator, "estimate", lambda *_: 1 / 0)
    await serve(rig, page("r"))
    await rig.send(exposure("r", "a", channel=None))
    assert await rig.counts() == {"products": 0, "ads": 1}
    assert (await read_snapshot(rig.store)).allowances is None
    assert "estimating views" in caplog.text
