"""The latest word from each of several processes, forgotten once that process falls silent."""

from mirec.redis.connection import Commands, Script, call

# Allowed when Redis is out of memory: it replaces a value, and the caps depend on it.
_POST = Script("""#!lua flags=allow-oom
local now = tonumber(redis.call('TIME')[1])
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('ZADD', KEYS[2], now, ARGV[1])
for _, member in ipairs(redis.call('ZRANGE', KEYS[2], 0, now - ARGV[3], 'BYSCORE')) do
  redis.call('HDEL', KEYS[1], member)
  redis.call('ZREM', KEYS[2], member)
end
redis.call('EXPIRE', KEYS[1], ARGV[3])
redis.call('EXPIRE', KEYS[2], ARGV[3])
""")


async def write_heartbeat(redis: Commands, key: str, member: str, value: bytes, *, seconds: int) -> None:
    await _POST(redis, [key, f"{key}/sent"], member, value, seconds)


async def read_heartbeats(redis: Commands, key: str) -> list[bytes]:
    return list(await call(redis, "HVALS", key))
