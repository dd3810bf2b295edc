"""Events are matched to the receipts of their pages, through a real Valkey."""

import time

import pytest

from exposure_controller.counting import views
from exposure_controller.joining import exposures
from exposure_controller.views import ViewEstimator
from mirec.allocation.receipts import item_hashes
from mirec.store.events import append_late_exposures
from mirec.store.prices import read_snapshot
from mirec.store.receipts import read_markers
from mirec.wire.times import iso
from tests.support.controller import Rig, click, exposure, page

pytestmark = pytest.mark.anyio


@pytest.fixture(autouse=True)
def estimate_at_every_step(monkeypatch):
    monkeypatch.setattr(views, "_MAX_ESTIMATE_SECONDS", 0)
    monkeypatch.setattr(views, "_STORE_SECONDS", 0)


async def in_flight(rig):
    await rig.count()
    (estimate,) = [each._state.progress.estimate for each in rig.consumers.values()]
    return next(iter(estimate.views.windows.values())).in_flight


def test_hashes_are_those_of_format_version_1():
    # python -c "import hashlib; print(hashlib.blake2b(b'3:r-1v1', digest_size=8).hexdigest())"
    assert item_hashes(["r", "r-1", "r-1"], ["x", "v0", "v1"])[16:].hex() == "f1322c2b5b278fe8"


@pytest.mark.parametrize("receipt_first", [True, False])
@pytest.mark.parametrize("named", [{"channel": None}, {"channel": "ads"}, {"channel": None, "position": 1}])
async def test_exposure_takes_its_channel_and_position_from_its_page(rig, receipt_first, named):
    if receipt_first:
        await rig.serve(page("r"))
    await rig.send(exposure("r", "a", **named), click("r", "a"))
    await rig.count()
    if not receipt_first:
        await rig.serve(page("r"))
    await rig.send(exposure("r", "a", **named))
    status = await rig.settle()
    ads = status.completeness.channels["ads"]
    assert (status.completeness.exposures, ads.exposures, ads.clicks) == (1, 1, 1)
    assert status.positions == {"products": [], "ads": [0, 1]}
    assert status.events.set_aside == {}


@pytest.mark.parametrize("receipt_first", [True, False])
async def test_the_page_overrules_what_an_event_names(rig, receipt_first):
    if receipt_first:
        await rig.serve(page("r"))
    await rig.send(exposure("r", "a", channel="products", position=3), click("r", "a", channel="products"))
    await rig.count()
    await rig.serve(page("r"))
    status = await rig.settle()
    assert status.positions == {"products": [], "ads": [0, 1]}
    counts = {name: (each.exposures, each.clicks) for name, each in status.completeness.channels.items()}
    assert counts == {"products": (0, 0), "ads": (1, 1)}


async def test_exposure_with_no_channel_and_no_page_is_set_aside_and_can_be_sent_again(rig, monkeypatch):
    await rig.serve(page("r"))
    await rig.pipe(exposure("still waiting", channel=None))
    assert (await rig.settle()).events.set_aside == {}
    monkeypatch.setattr(exposures, "_UNPLACED_AFTER_MS", -1)
    rig = await rig.successor()
    await rig.pipe([exposure("r", "not-on-the-page", channel=None), exposure("other", channel=None)])
    status = await rig.settle()
    assert (status.completeness.exposures, status.events.set_aside) == (0, {"invalid": 2})
    assert status.events.latest_set_aside[0].reason.startswith("channel: is required")
    await rig.send(exposure("other", channel="ads"))
    assert await rig.counts() == {"products": 0, "ads": 1}


async def test_an_exposure_that_was_set_aside_still_counts_if_its_page_comes(rig, monkeypatch):
    monkeypatch.setattr(exposures, "_UNPLACED_AFTER_MS", -1)
    await rig.send(exposure("r", "a", channel=None))
    assert (await rig.settle()).events.set_aside == {"invalid": 1}
    await rig.serve(page("r"))
    assert await rig.counts() == {"products": 0, "ads": 1}


async def test_a_page_of_a_channel_that_was_removed_still_takes_its_events(rig):
    await rig.serve(page("before"))
    await rig.send(exposure("early", "a", "products"))
    await rig.count()
    await rig.serve(page("unread"), page("early"))
    successor = await rig.successor(channels={"live": {}, "products": {}})
    await successor.send(
        *(exposure(each, "a", "live") for each in ("before", "unread")), click("before", "a")
    )
    await successor.count()
    successor = await successor.successor(channels={"products": {}})
    await successor.send(exposure("before", "a"), exposure("before", "p"))
    completeness = (await successor.settle()).completeness
    assert (completeness.exposures, completeness.removed_channels) == (4, {"ads": 3})


async def test_refused_exposures_mark_their_own_window_as_incomplete(redis):
    rig = Rig(redis, horizon="60s", late_events="60s")
    start = int(time.time()) // 60 * 60
    await rig.send(exposure("in time", timestamp=time.time() - 59))
    await rig.pipe([exposure(n, timestamp=start - 170) for n in range(3)])
    await append_late_exposures(rig.store, {start - 175: 2, start - 290: 1, 0: 1, 2**62: 1})
    await rig.count()
    windows = await (await rig.successor(horizon="60s", late_events="60s")).windows()
    losses = [[(loss.kind, loss.detail.split()[0]) for loss in each.losses] for each in windows]
    assert [each for each in losses if each] == [[("late", "5")], [("late", "1")]]
    assert [each.window.start for each in windows if each.losses] == [iso(start - 180), iso(start - 300)]


@pytest.mark.parametrize(
    "changed", [{}, {"partitions": 3}, {"channels": {"ads": {}, "live": {}, "products": {}}}]
)
async def test_receipts_outlast_a_takeover_whatever_settings_change(rig, changed):
    await rig.serve(*(page(str(request)) for request in range(10)))
    await rig.count()
    successor = await rig.successor(**changed)
    await successor.send(*(exposure(request, "a", channel=None) for request in range(10)))
    assert (await successor.counts())["ads"] == 10


async def test_exposure_that_waits_for_its_page_outlasts_a_takeover(rig):
    await rig.send(exposure("r", "a", channel=None))
    await rig.count()
    successor = await rig.successor()
    await successor.serve(page("r"))
    assert await successor.counts() == {"products": 0, "ads": 1}


async def test_a_takeover_knows_what_is_in_flight(rig):
    await rig.serve(*(page(f"old-{request}", ago=60) for request in range(300)))
    await rig.send(
        *(exposure(f"old-{request}", item, channel=None) for request in range(300) for item in "pa")
    )
    await rig.serve(*(page(f"new-{request}", ago=5) for request in range(100)))
    assert await in_flight(rig) == pytest.approx([100, 100], rel=0.05)
    assert await in_flight(await rig.successor()) == pytest.approx([100, 100], rel=0.05)


async def test_a_request_id_is_a_retry_on_any_worker_but_not_when_its_receipt_is_resent(rig):
    first = page("r")
    assert await rig.serve(first, page("s"), worker="one") == [False, False]
    assert await rig.serve(first, worker="one") == [False]
    assert await rig.serve(page("r"), page("t"), page("t", ago=1), worker="two") == [True, False, True]
    assert await in_flight(rig) == [3, 3]


async def test_request_ids_are_forgotten_with_their_events(rig):
    await rig.serve(page("r"))
    (marker,) = await rig.redis.keys("*:served/*")
    assert 1800 < await rig.redis.ttl(marker) <= 1875
    assert (await read_markers(rig.store, [1], ["r", "other"])).keys() == {"r"}


async def test_feed_that_counts_served_items_counts_each_once(redis):
    rig = Rig(redis, count="served")
    await rig.serve(page("r"), page("r", items=("p", "b")))
    await rig.send(exposure("r", "a", channel=None))
    assert await rig.counts() == {"products": 1, "ads": 2}


async def test_counting_goes_on_and_no_room_is_granted_if_estimating_fails(rig, monkeypatch, caplog):
    monkeypatch.setattr(ViewEstimator, "estimate", lambda *_: 1 / 0)
    await rig.serve(page("r"))
    await rig.send(exposure("r", "a", channel=None))
    assert await rig.counts() == {"products": 0, "ads": 1}
    assert (await read_snapshot(rig.store)).allowances is None
    assert "estimating views" in caplog.text
