"""The users who have been erased.

Archivers need their ids, for as long as logs are kept. A model, a checkpoint or imported logs may be kept for
ever, so hashes of the ids are too: under `erased_at_key` for requests and events, and in one list for models.
"""

from array import array
from functools import partial
from itertools import count
from typing import NamedTuple

import numpy as np

from mirec.features.known_users import UserTimes, user_hash
from mirec.redis.connection import Commands, Script
from mirec.redis.keys import Keys

# The most erasures that one read returns.
MAX_READ = 20_000

# Lists a user's id and hash with the time of erasure, and forgets the ids from more than `keep_ms` ago.
# Returns nothing.
_RECORD = Script("""#!lua flags=allow-oom
local erasures_key = KEYS[1]
local erased_users_key = KEYS[2]
local user_id = ARGV[1]
local now_ms = ARGV[2]
local user_hash = ARGV[3]
local keep_ms = ARGV[4]

redis.call('ZADD', erased_users_key, 'GT', now_ms, user_hash)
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

# Returns the members from one rank to another, as a flat list: member, time, member, time.
_READ_RANKS = Script("""#!lua flags=no-writes
local list_key = KEYS[1]
local first_rank = ARGV[1]
local last_rank = ARGV[2]

return redis.call('ZRANGE', list_key, first_rank, last_rank, 'WITHSCORES')
""")


class Erasure(NamedTuple):
    user_id: str
    erased_ms: int


def erased_at_key(keys: Keys, hashed_user_id: bytes) -> str:
    """The key of a user's last erasure time, in epoch milliseconds. It has their records' hash tag."""
    return keys.record_by_hash("erased", hashed_user_id)


async def record_erasure(redis: Commands, keys: Keys, erasure: Erasure, *, keep_seconds: float) -> None:
    lists = [keys.shared("erasures"), keys.shared("erased-users")]
    await _RECORD(redis, lists, *erasure, f"{user_hash(erasure.user_id):016x}", round(keep_seconds * 1000))


async def read_erasures(redis: Commands, keys: Keys, *, from_ms: int) -> list[Erasure]:
    """Return up to `MAX_READ` erasures from this time on, earliest first."""
    flat = await _READ(redis, [keys.shared("erasures")], from_ms, MAX_READ)
    return [Erasure(user.decode(), int(float(ms))) for user, ms in zip(flat[::2], flat[1::2], strict=True)]


async def read_erased_users(redis: Commands, keys: Keys) -> UserTimes:
    """Every user who has been erased, with the time. A user may come more than once."""
    hashes = array("Q")
    times_ms = array("q")
    # Erasures from before the list of hashes was introduced are only in the list of ids.
    for name, to_hash in (("erased-users", partial(int, base=16)), ("erasures", user_hash)):
        for rank in count(0, MAX_READ):
            flat = await _READ_RANKS(redis, [keys.shared(name)], rank, rank + MAX_READ - 1)
            hashes.extend(to_hash(member.decode()) for member in flat[::2])
            times_ms.extend(int(float(ms)) for ms in flat[1::2])
            if len(flat) < 2 * MAX_READ:
                break
    return UserTimes(np.array(hashes, np.uint64), np.array(times_ms, np.int64))
