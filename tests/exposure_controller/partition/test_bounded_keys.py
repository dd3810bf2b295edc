"""The controller's Redis keys stay bounded in size."""

import time

import pytest

from exposure_controller.partition import consumer
from mirec.redis.leases import Lease
from mirec.store.counts import FingerprintChunk, PartitionStore
from mirec.store.data_loss import KEPT_LOSSES, DataLossDetector, read_losses
from mirec.store.status import KEPT_WINDOWS, SERIES_POINTS, read_series, series_writes
from mirec.wire.status import SeriesPoint
from tests.support.controller import KEYS, Rig, exposure

pytestmark = pytest.mark.anyio


async def test_old_windows_leave_both_the_partition_and_the_list(redis):
    rig = Rig(redis, horizon="1s")
    now = time.time()
    for ages in (range(1500, 700, -1), range(700, 0, -1)):
        await rig.send(*(exposure(age, timestamp=now - age) for age in ages))
        windows = await rig.windows()
    assert len(windows) == KEPT_WINDOWS
    assert await redis.hlen(KEYS.feed("home", "windows")) == KEPT_WINDOWS
    assert await redis.zcard(KEYS.feed("home", "windows/order")) == KEPT_WINDOWS
    assert await redis.hlen(KEYS.partition("home", 0, "tallies")) == 1120
    assert await redis.zcard(KEYS.partition("home", 0, "revisions")) == 1120


async def test_fingerprints_leave_redis_after_late_events(rig, monkeypatch):
    monkeypatch.setattr(consumer, "_TIDY_SECONDS", 0)
    _, key, (_, field, value) = PartitionStore(rig.store, 0).fingerprint_write(
        1, FingerprintChunk([], b"", b"")
    )
    for age in (1900, 1800):
        await rig.redis.xadd(key, {field: value}, id=f"{round((time.time() - age) * 1000)}-0")
    await rig.count()
    assert await rig.redis.xlen(key) == 1


async def test_a_series_keeps_its_latest_points(rig):
    lease = Lease(rig.redis, KEYS.feed("home", "lease"))
    for second in range(SERIES_POINTS + 5):
        await lease.commit(series_writes(rig.store, "recent", SeriesPoint(second, 0, {}, {})))
    assert [point.at for point in await read_series(rig.store, "recent")] == [*range(5, SERIES_POINTS + 5)]


async def test_the_latest_losses_are_kept(rig):
    detector = DataLossDetector(rig.store)
    for number in range(KEPT_LOSSES + 5):
        await rig.redis.delete(KEYS.feed("home", "losses/trimmed"))
        detector.report("trimmed", None, str(number))
        await detector.check()
    assert [int(loss.detail) for loss in await read_losses(rig.store)] == [*range(KEPT_LOSSES + 4, 4, -1)]
