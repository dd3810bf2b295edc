"""The set of controllers running for a feed. Each uses it to work out which partitions it should count."""

from mirec.redis.connection import Script, call
from mirec.redis.leases import LEASE_MS
from mirec.store.feed import FeedStore

# Records this controller's heartbeat and removes those older than `ttl_ms`. Returns the ids that remain.
_JOIN = Script("""#!lua flags=allow-oom
local controllers_key = KEYS[1]
local controller_id = ARGV[1]
local ttl_ms = ARGV[2]

local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
redis.call('ZADD', controllers_key, now_ms, controller_id)
redis.call('ZREMRANGEBYSCORE', controllers_key, 0, now_ms - ttl_ms)
redis.call('PEXPIRE', controllers_key, ttl_ms)
return redis.call('ZRANGE', controllers_key, 0, -1)
""")


async def join_controllers(store: FeedStore, controller_id: str) -> list[str]:
    """Record that this controller is running, and return all running ids, sorted so that every one agrees."""
    running = await _JOIN(store.redis, [store.key("controllers")], controller_id, LEASE_MS)
    return sorted(member.decode() for member in running)


async def leave_controllers(store: FeedStore, controller_id: str) -> None:
    await call(store.redis, "ZREM", store.key("controllers"), controller_id)
