"""Counting and publishing across a change of controller, of settings or of lease."""

import time
from signal import SIGCONT, SIGSTOP

import pytest

from exposure_controller.feed import assigned_partitions
from exposure_controller.pricing import Pricer
from mirec.errors import NewerFormatError
from mirec.redis.connection import REDIS_ERRORS, connect
from mirec.redis.keys import partition_of
from mirec.redis.leases import Lease, LeaseLostError
from mirec.store.prices import read_snapshot
from mirec.store.status import read_series, read_status
from tests.support.controller import KEYS, Rig, click, exposure

pytestmark = pytest.mark.anyio

PAGES = [exposure(f"r{n}", channel="ads" if n % 4 == 0 else "products", position=n % 2) for n in range(40)]
COUNTS = {"products": 30, "ads": 10}


async def test_a_successor_recognises_repeats_and_gives_clicks_their_channel(rig):
    await rig.send(*PAGES)
    assert await rig.counts() == COUNTS
    successor = await rig.successor()
    await successor.send(*PAGES, click("r0"), click("r0"), click("r1"))
    status = await successor.settle()
    assert await successor.counts() == COUNTS
    assert status.completeness.channels["ads"].click_rate == 1 / 10
    assert status.positions == {"products": [10, 20], "ads": [10]}


async def test_a_controller_that_lost_its_leases_writes_nothing(rig):
    await rig.settle()
    successor = await rig.successor()
    await successor.settle()
    await rig.send(*PAGES)

    async def stored():
        return {key: await rig.redis.dump(key) for key in await rig.redis.keys() if b"witness" not in key}

    before = await stored()
    await rig.consumers[0].step()
    await rig.leader.step()
    assert (await stored()).items() <= before.items()
    assert await successor.counts() == COUNTS


async def test_a_commit_is_refused_if_another_lease_holder_came_and_went(redis):
    first = Lease(redis, "{a}")
    second = Lease(redis, "{a}")
    assert await first.acquire()
    assert not await second.acquire()
    await redis.delete("{a}")
    await first.commit([("INCRBY", "{a}n", [1])])
    await first.release()
    assert await second.acquire()
    await second.commit([("INCRBY", "{a}n", [10])])
    await second.release()
    with pytest.raises(LeaseLostError):
        await first.commit([("INCRBY", "{a}n", [100])])
    assert await redis.get("{a}n") == b"11"


@pytest.mark.parametrize("lands", [True, False])
async def test_a_commit_that_timed_out_is_applied_once(valkey, redis, lands):
    impatient = connect(valkey.url, timeout=0.5)
    lease = Lease(impatient, "{a}")
    await lease.acquire()
    await lease.commit([])
    # A frozen server runs the command when it wakes; a paused one drops it with the connection.
    valkey.signal(SIGSTOP) if lands else await redis.client_pause(60_000, all=False)
    with pytest.raises(REDIS_ERRORS):
        await lease.commit([("INCRBY", "{a}n", [1])])
    valkey.signal(SIGCONT) if lands else await redis.client_unpause()
    await lease.renew()
    await lease.renew()
    assert await redis.get("{a}n") == b"1"
    await impatient.aclose()


@pytest.mark.parametrize("layouts", [(1, 4), (4, 1), (2, 3, 2)])
async def test_a_change_of_partitions_loses_nothing_and_doubles_nothing(redis, layouts):
    rig = Rig(redis, partitions=layouts[0])
    await rig.send(*PAGES[:20])
    await rig.settle()
    for partitions in layouts[1:]:
        await rig.send(*PAGES[10:30])
        rig = await rig.successor(partitions=partitions)
        await rig.send(*PAGES[:5], *PAGES[25:])
        assert await rig.counts() == COUNTS


async def test_an_event_piped_to_the_wrong_partition_counts_once(redis):
    rig = Rig(redis, partitions=2)
    await rig.pipe(exposure("r"), partition=1 - partition_of("r", 2))
    assert (await rig.counts())["products"] == 1
    await rig.send(exposure("r"))
    assert (await rig.counts())["products"] == 1


async def test_a_removed_channel_keeps_its_exposures_in_the_total(rig):
    await rig.send(*PAGES[:20])
    await rig.settle()
    await rig.send(*PAGES[20:])
    successor = await rig.successor(channels={"live": {}, "products": {}})
    assert await successor.counts() == {"live": 0, "products": 30}
    completeness = (await successor.status()).completeness
    assert (completeness.exposures, completeness.removed_channels) == (40, {"ads": 10})


async def test_a_change_of_horizon_lists_the_window_that_was_open(rig):
    await rig.send(*PAGES)
    await rig.settle()
    successor = await rig.successor(horizon="7000d")
    await successor.send(*PAGES, exposure("new"))
    (cut,) = await successor.windows()
    assert (cut.exposures, cut.channels["ads"].max_share) == (40, 0.5)
    assert await successor.counts() == {"products": 1, "ads": 0}


async def test_late_events_amend_closed_windows_which_come_newest_first(redis):
    rig = Rig(redis, horizon="60s")
    now = time.time()
    await rig.send(exposure("a", timestamp=now - 120), exposure("b", timestamp=now - 60))
    assert [window.exposures for window in await rig.windows() if window.exposures] == [1, 1]
    successor = await rig.successor(horizon="60s", channels={"products": {"min_share": 0.9}, "ads": {}})
    await successor.send(exposure("c", timestamp=now - 120))
    newer, older = [window for window in await successor.windows() if window.exposures]
    assert (newer.exposures, older.exposures, older.channels["products"].min_share) == (1, 2, 0)
    assert older.window.end == newer.window.start


async def test_lag_grows_while_the_controller_is_silent(rig):
    assert (await rig.status()).controller == "never_seen"
    await rig.send(*PAGES)
    await rig.settle()
    later = await read_status(rig.store, rig.feed, now=time.time() + 100)
    assert (later.controller, later.controllers, later.completeness.exposures) == ("silent", 0, 40)
    assert min(later.completeness.lag_seconds, later.price_age_seconds) >= 100


async def test_shares_and_prices_are_plotted(rig):
    await rig.send(*PAGES)
    channels = (await rig.settle()).completeness.channels
    for series in ("recent", "window"):
        (point,) = await read_series(rig.store, series)
        assert point.shares == {"products": 0.75, "ads": 0.25}
        assert point.prices == {name: channel.price for name, channel in channels.items()}


async def test_counts_are_published_even_if_pricing_raises(rig, monkeypatch, caplog):
    monkeypatch.setattr(Pricer, "update", lambda *_, **__: 1 / 0)
    await rig.send(*PAGES)
    assert await rig.counts() == COUNTS
    assert await read_snapshot(rig.store) is None
    assert "ZeroDivisionError" in caplog.text


async def test_state_from_a_later_release_is_refused_by_name(rig):
    await rig.redis.hset(KEYS.partition("home", 0, "progress"), "progress", b"\x09\x80")
    with pytest.raises(NewerFormatError, match=r"progress.*version 9"):
        await rig.count()


@pytest.mark.parametrize(("controllers", "partitions"), [(1, 3), (2, 6), (3, 8), (4, 2)])
def test_partitions_are_shared_evenly_and_each_has_one_consumer(controllers, partitions):
    names = [f"c{n}" for n in range(controllers)]
    shares = [assigned_partitions(name, names, "home", partitions) for name in names]
    assert sorted(partition for share in shares for partition in share) == [*range(partitions)]
    assert max(map(len, shares)) - min(map(len, shares)) <= 1
