import asyncio

import pytest

from mirec.store.data_loss import DataLossDetector, read_losses
from tests.support.controller import KEYS, exposure

pytestmark = pytest.mark.anyio


async def kinds(rig):
    return [loss.kind for loss in await read_losses(rig.store)]


async def test_a_flush_is_reported_once_even_if_a_newcomer_writes_first(rig):
    old, other, newcomer = (DataLossDetector(rig.store) for _ in range(3))
    await old.check()
    await other.check()
    await rig.redis.flushall()
    await asyncio.sleep(0.005)
    for detector in (newcomer, old, other, newcomer, old):
        await detector.check()
    assert await kinds(rig) == ["flushed"]


async def test_after_a_rollback_counting_resumes_from_what_redis_has(rig):
    detector = DataLossDetector(rig.store)
    await rig.send(exposure("kept"))
    await rig.settle()
    await detector.check()
    backup = {key: await rig.redis.dump(key) for key in await rig.redis.keys() if not key.endswith(b":lease")}
    await asyncio.sleep(0.005)
    await rig.send(exposure("lost"), exposure("sent again"))
    await detector.check()
    assert (await rig.counts())["products"] == 3
    await rig.redis.flushall()
    for key, value in backup.items():
        await rig.redis.restore(key, 0, value)
    await detector.check()
    await rig.send(exposure("kept"), exposure("sent again"))
    assert (await rig.counts())["products"] == 2
    (loss,) = (await rig.status()).completeness.losses
    assert loss.kind == "rolled_back"
    assert loss.since <= loss.at


@pytest.mark.parametrize(("orderly", "reported"), [(True, []), (False, ["restarted"])])
async def test_a_restart_is_reported_only_after_a_crash(valkey, rig, orderly, reported):
    before = DataLossDetector(rig.store)
    await before.check()
    if orderly:
        await before.leave()
    valkey.stop()
    valkey.start()
    await rig.redis.connection_pool.disconnect()
    await DataLossDetector(rig.store).check()
    assert await kinds(rig) == reported


async def test_counting_and_trimming_go_on_when_redis_is_out_of_memory(rig):
    for n in range(1, 301):
        await rig.pipe(exposure(n, timestamp=None), entry_id=f"{n}-0")
    await rig.redis.config_set("maxmemory", 1)
    assert (await rig.settle()).events.exposures == 300
    successor = await rig.successor()
    await successor.count()
    assert await rig.redis.xlen(KEYS.partition("home", 0, "events")) == 0
