"""The controllers that are running for a feed, from which each works out its share of the partitions."""

from mirec.redis.connection import Script, call
from mirec.redis.leases import LEASE_MS
from mirec.store.feed import FeedStore

_JOIN = Script("""#!lua flags=allow-oom
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZADD', KEYS[1], now, ARGV[1])
redis.call('ZREMRANGEBYSCORE', KEYS[1], 0, now - ARGV[2])
redis.call('PEXPIRE', KEYS[1], ARGV[2])
return redis.call('ZRANGE', KEYS[1], 0, -1)
""")


async def join_controllers(store: FeedStore, controller_id: str) -> list[str]:
    """Say that this controller runs, and give all that do, in an order that they agree on."""
    running = await _JOIN(store.redis, [store.key("controllers")], controller_id, LEASE_MS)
    return sorted(member.decode() for member in running)


async def leave_controllers(store: FeedStore, controller_id: str) -> None:
    await call(store.redis, "ZREM", store.key("controllers"), controller_id)
