"""The users who have been erased, for the archivers to remove from their logs, and for late events."""

from typing import NamedTuple

from mirec.redis.connection import Commands, Script
from mirec.redis.keys import Keys

# The most erasures that one read returns.
MAX_READ = 20_000

# Lists a user with the time of erasure, and forgets those erased more than `keep_ms` ago. Returns nothing.
_RECORD = Script("""#!lua flags=allow-oom
local erasures_key = KEYS[1]
local user_id = ARGV[1]
local now_ms = ARGV[2]
local keep_ms = ARGV[3]

redis.call('ZADD', erasures_key, now_ms, user_id)
redis.call('ZREMRANGEBYSCORE', erasures_key, 0, now_ms - keep_ms)
redis.call('PEXPIRE', erasures_key, keep_ms)
""")

# Returns the earliest erasures from a time on, as a flat list: user, time, user, time.
_READ = Script("""#!lua flags=no-writes
local erasures_key = KEYS[1]
local from_ms = ARGV[1]
local max_count = ARGV[2]

return redis.call('ZRANGE', erasures_key, from_ms, '+inf', 'BYSCORE', 'LIMIT', 0, max_count, 'WITHSCORES')
""")


class Erasure(NamedTuple):
    user_id: str
    erased_ms: int


def erased_at_key(keys: Keys, hashed_user_id: bytes) -> str:
    """The key of a user's last erasure time, in epoch milliseconds. It has their records' hash tag."""
    return keys.record_by_hash("erased", hashed_user_id)


async def record_erasure(redis: Commands, keys: Keys, erasure: Erasure, *, keep_seconds: float) -> None:
    await _RECORD(redis, [keys.shared("erasures")], *erasure, round(keep_seconds * 1000))


async def read_erasures(redis: Commands, keys: Keys, *, from_ms: int) -> list[Erasure]:
    """Return up to `MAX_READ` erasures from this time on, earliest first."""
    flat = await _READ(redis, [keys.shared("erasures")], from_ms, MAX_READ)
    return [Erasure(user.decode(), int(float(ms))) for user, ms in zip(flat[::2], flat[1::2], strict=True)]
