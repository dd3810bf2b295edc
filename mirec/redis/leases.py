"""Who may write a partition's counts or a feed's prices, and writes that only the holder can make."""

import secrets
from collections.abc import Sequence

from mirec.redis.connection import Commands, Script
from mirec.redis.multiplexer import Argument

LEASE_SECONDS = 2.5
LEASE_MS = round(LEASE_SECONDS * 1000)

# A command's name, its key, and its other arguments.
Write = tuple[str, str, Sequence[Argument]]

# These run when Redis is out of memory, because counting is what lets the streams be trimmed.
_ACQUIRE = Script("""#!lua flags=allow-oom
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return false end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return redis.call('GET', KEYS[2]) or ''
""")

# A lease that lapsed unnoticed is taken up again; the head proves that nobody wrote in between.
_COMMIT = Script("""#!lua flags=allow-oom
local holder, head = redis.call('GET', KEYS[1]), redis.call('GET', KEYS[2]) or ''
if holder and holder ~= ARGV[1] then return 0 end
if head ~= ARGV[3] and head ~= ARGV[4] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
if head == ARGV[4] then return 1 end
local at = 5
for key = 3, #KEYS do
  local last = at + 1 + ARGV[at + 1]
  redis.call(ARGV[at], KEYS[key], unpack(ARGV, at + 2, last))
  at = last + 1
end
redis.call('SET', KEYS[2], ARGV[4])
return 1
""")

_RELEASE = Script("""#!lua flags=allow-oom
if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end
""")


class LeaseLostError(Exception):
    """Another controller took over, or Redis lost writes. What the holder has in memory is void."""


class Lease:
    """Guards the keys under one hash tag. Beside it is a head, a random value that each commit replaces."""

    def __init__(self, redis: Commands, key: str) -> None:
        self._redis = redis
        self._keys = [key, f"{key}/head"]
        self._token = secrets.token_hex(8)
        self._head = b""
        self._unconfirmed: tuple[bytes, Sequence[Write]] | None = None

    async def acquire(self) -> bool:
        """Load the guarded keys after this: the first commit fails if they changed meanwhile."""
        head = await _ACQUIRE(self._redis, self._keys, self._token, LEASE_MS)
        if head is None:
            return False
        self._head, self._unconfirmed = head, None
        return True

    async def commit(self, writes: Sequence[Write]) -> None:
        """All the writes or none. After a Redis error, call `renew` until it works: it applies them once."""
        if self._unconfirmed is not None:
            raise LeaseLostError
        self._unconfirmed = secrets.token_hex(8).encode(), writes
        await self.renew()

    async def renew(self) -> None:
        head, writes = self._unconfirmed or (self._head, ())
        keys = [*self._keys, *(key for _, key, _ in writes)]
        arguments = [part for name, _, rest in writes for part in (name, len(rest), *rest)]
        if not await _COMMIT(self._redis, keys, self._token, LEASE_MS, self._head, head, *arguments):
            raise LeaseLostError
        self._head, self._unconfirmed = head, None

    @property
    def confirmed(self) -> bool:
        return self._unconfirmed is None

    async def release(self) -> None:
        await _RELEASE(self._redis, self._keys, self._token)
