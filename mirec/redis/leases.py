"""Leases with fenced writes, so that only one controller writes a partition's counts or a feed's prices."""

import secrets
from collections.abc import Sequence

from mirec.redis.connection import Commands, Script
from mirec.redis.multiplexer import Argument

# How long a lease lasts unless it is renewed.
LEASE_SECONDS = 2.5
LEASE_MS = round(LEASE_SECONDS * 1000)

# A command's name, its key, and its other arguments.
Write = tuple[str, str, Sequence[Argument]]

# All three scripts may run when Redis is out of memory, because the streams can only be trimmed once their
# events have been counted.

# Takes or extends the lease. Returns the head ('' before the first commit), or nil if another owner has it.
_ACQUIRE = Script("""#!lua flags=allow-oom
local lease_key = KEYS[1]
local head_key = KEYS[2]
local token = ARGV[1]
local lease_ms = ARGV[2]

local owner = redis.call('GET', lease_key)
if owner and owner ~= token then return false end
redis.call('SET', lease_key, token, 'PX', lease_ms)
return redis.call('GET', head_key) or ''
""")

# Extends the lease, applies the writes and replaces the head. Returns 1, or 0 without writing anything if
# another owner has the lease or the head is not the expected one.
_COMMIT = Script("""#!lua flags=allow-oom
local lease_key = KEYS[1]
local head_key = KEYS[2]
local token = ARGV[1]
local lease_ms = ARGV[2]
local expected_head = ARGV[3]
local new_head = ARGV[4]
-- Each write has one key in KEYS. In ARGV it has its command, its number of arguments, then those arguments.
local first_write_key = 3
local first_write_argument = 5

local owner = redis.call('GET', lease_key)
local head = redis.call('GET', head_key) or ''
-- An expired lease is taken again, provided that the head shows that nobody else wrote in between.
if owner and owner ~= token then return 0 end
if head ~= expected_head and head ~= new_head then return 0 end
redis.call('SET', lease_key, token, 'PX', lease_ms)
-- Either a plain renewal, or the retry of a commit that was applied but whose reply was lost.
if head == new_head then return 1 end

local command_index = first_write_argument
for key_index = first_write_key, #KEYS do
  local command = ARGV[command_index]
  local argument_count = ARGV[command_index + 1]
  local last_index = command_index + 1 + argument_count
  redis.call(command, KEYS[key_index], unpack(ARGV, command_index + 2, last_index))
  command_index = last_index + 1
end
redis.call('SET', head_key, new_head)
return 1
""")

# Deletes the lease if the caller owns it. Returns nothing.
_RELEASE = Script("""#!lua flags=allow-oom
local lease_key = KEYS[1]
local token = ARGV[1]

if redis.call('GET', lease_key) == token then redis.call('DEL', lease_key) end
""")


class LeaseLostError(Exception):
    """Another controller took the lease, or Redis lost writes. The caller must discard its cached state."""


class Lease:
    """The exclusive right to write the keys under one hash tag.

    Writes are fenced by the head, a random value that is stored beside the lease and replaced by each commit.
    A commit fails unless Redis still has the head that this owner last saw.
    """

    def __init__(self, redis: Commands, key: str) -> None:
        self._redis = redis
        self._keys = [key, f"{key}/head"]
        self._token = secrets.token_hex(8)
        self._head = b""
        # The new head and the writes of a commit that Redis has not acknowledged yet.
        self._unconfirmed: tuple[bytes, Sequence[Write]] | None = None

    async def acquire(self) -> bool:
        """Take the lease, or return False if another owner has it.

        Load the guarded keys only after this, so that the first commit fails if they change meanwhile.
        """
        head = await _ACQUIRE(self._redis, self._keys, self._token, LEASE_MS)
        if head is None:
            return False
        self._head = head
        self._unconfirmed = None
        return True

    async def commit(self, writes: Sequence[Write]) -> None:
        """Apply the writes atomically and extend the lease, or raise LeaseLostError.

        After a Redis error, call `renew` until it succeeds. The writes are then applied exactly once.
        """
        if self._unconfirmed is not None:
            raise LeaseLostError
        self._unconfirmed = secrets.token_hex(8).encode(), writes
        await self.renew()

    async def renew(self) -> None:
        """Extend the lease and complete any unconfirmed commit, or raise LeaseLostError."""
        head, writes = self._unconfirmed or (self._head, ())
        keys = [*self._keys, *(key for _, key, _ in writes)]
        arguments = [part for name, _, rest in writes for part in (name, len(rest), *rest)]
        if not await _COMMIT(self._redis, keys, self._token, LEASE_MS, self._head, head, *arguments):
            raise LeaseLostError
        self._head = head
        self._unconfirmed = None

    @property
    def confirmed(self) -> bool:
        """Whether Redis has acknowledged the last commit."""
        return self._unconfirmed is None

    async def release(self) -> None:
        await _RELEASE(self._redis, self._keys, self._token)
