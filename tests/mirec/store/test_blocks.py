"""A worker's copy of the blocks outlasts a Redis that loses them."""

import math

import pytest

from mirec.redis.keys import Keys
from mirec.store.blocks import Blocklist, change_block, read_block_audit
from mirec.store.feed import FeedStore

pytestmark = pytest.mark.anyio
ITEMS = ["p0", "p1", "p2"]


@pytest.fixture
def store(redis):
    return FeedStore(redis, Keys("mirec"), "home")


async def blocked(store, blocklist=None):
    blocklist = blocklist or Blocklist()
    await blocklist.refresh(store)
    return blocklist.among(ITEMS)


async def test_lost_blocks_are_kept_and_stored_again_beside_newer_ones(store, valkey):
    worker = Blocklist()
    await change_block(store, "p0", math.inf, who="test")
    await worker.refresh(store)
    valkey.client.flushall()
    await change_block(store, "p1", math.inf, who="test")

    assert await blocked(store, worker) == await blocked(store) == {"p0", "p1"}
    assert "lost" in (await read_block_audit(store, limit=1))[0].who


async def test_lost_blocks_hold_while_redis_refuses_to_store_them(store, valkey):
    worker = Blocklist()
    await change_block(store, "p0", math.inf, who="test")
    await worker.refresh(store)
    valkey.client.flushall()
    valkey.client.config_set("maxmemory", 1)

    assert (await blocked(store, worker), await blocked(store)) == ({"p0"}, set())
    valkey.client.config_set("maxmemory", 0)
    assert await blocked(store, worker) == await blocked(store) == {"p0"}


async def test_a_lifted_block_is_not_taken_for_a_lost_one(store):
    worker = Blocklist()
    await change_block(store, "p0", math.inf, who="test")
    await worker.refresh(store)
    await change_block(store, "p0", None, who="test")
    await change_block(store, "p1", math.inf, who="test")

    assert await blocked(store, worker) == await blocked(store) == {"p1"}
    await change_block(store, "p0", math.inf, who="test")
    assert await blocked(store, worker) == {"p0", "p1"}
