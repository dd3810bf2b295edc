"""Heartbeats: the latest value from each of several processes, removed once that process stops writing."""

from mirec.redis.connection import Commands, Script, call

# Stores one member's value, and removes the members that have not written for `ttl_seconds`. Returns nothing.
# It may run when Redis is out of memory, because it replaces a value and the caps depend on these reports.
_WRITE_HEARTBEAT = Script("""#!lua flags=allow-oom
local values_key = KEYS[1]
local sent_times_key = KEYS[2]
local member = ARGV[1]
local value = ARGV[2]
local ttl_seconds = ARGV[3]

local now_seconds = tonumber(redis.call('TIME')[1])
redis.call('HSET', values_key, member, value)
redis.call('ZADD', sent_times_key, now_seconds, member)
for _, expired in ipairs(redis.call('ZRANGE', sent_times_key, 0, now_seconds - ttl_seconds, 'BYSCORE')) do
  redis.call('HDEL', values_key, expired)
  redis.call('ZREM', sent_times_key, expired)
end
-- If every member stops, nobody runs the loop above, so the keys expire too.
redis.call('EXPIRE', values_key, ttl_seconds)
redis.call('EXPIRE', sent_times_key, ttl_seconds)
""")


async def write_heartbeat(redis: Commands, key: str, member: str, value: bytes, *, seconds: int) -> None:
    """Store `member`'s latest value. It is removed once the member has not written for `seconds`."""
    await _WRITE_HEARTBEAT(redis, [key, f"{key}/sent"], member, value, seconds)


async def read_heartbeats(redis: Commands, key: str) -> list[bytes]:
    """Return each member's latest value, in no particular order."""
    return list(await call(redis, "HVALS", key))
