"""Detects that Redis has lost data, and keeps a record of each loss.

Redis cannot report what it no longer has, so each running process regularly writes timestamps, remembers
them, and checks that they are still there.
"""

import contextlib
import logging
import time
from functools import cache

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import REDIS_ERRORS, Script, call, pause
from mirec.store.feed import FeedStore
from mirec.wire.completeness import Loss, LossKind
from mirec.wire.times import iso

logger = logging.getLogger(__name__)

# How many of the latest losses are kept.
KEPT_LOSSES = 100
# Losses of one kind within this time are recorded once, since several processes notice the same fault.
_SAME_FAULT_MS = 5000
RESTARTS_UNDETECTED = (
    "Redis's restarts go undetected, except where data is seen to be missing, because this user cannot read "
    "its run id: allow INFO"
)
_LOSS = VersionedCodec("the record of losses in Redis", Loss)

# Reads and updates the detector's hash, which has three fields:
#   `born`    the stored name of the time at which the data was created, in milliseconds
#   `beat`    the stored name of the time of the last check by any process, in milliseconds
#   `server`  the run id of the Redis process
# Returns {created time found or 0, check time found or 0, 1 if Redis restarted else 0, 1 if it told its run
# id else 0, and both new times}.
_CHECK = Script("""#!lua flags=allow-oom
local state_key = KEYS[1]
local known_created_ms = ARGV[1]  -- This and the next are '0' at a process's first check.
local known_checked_ms = ARGV[2]

local time = redis.call('TIME')
local now_ms = time[1] * 1000 + math.floor(time[2] / 1000)
local created_ms, checked_ms, last_run_id = unpack(redis.call('HMGET', state_key, 'born', 'beat', 'server'))
-- INFO may be forbidden or renamed. Asking first keeps a refusal each second out of the server's ACL log.
local is_known, is_allowed = pcall(redis.acl_check_cmd, 'INFO', 'server')
local info = is_known and is_allowed and redis.pcall('INFO', 'server')
local run_id = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''

-- Restore the times that the caller remembers, so that other processes do not report the same loss.
local new_created_ms = tonumber(created_ms) or now_ms
local new_checked_ms = math.max(now_ms, tonumber(checked_ms) or 0, tonumber(known_checked_ms))
if known_created_ms ~= '0' then new_created_ms = math.min(new_created_ms, tonumber(known_created_ms)) end
redis.call('HSET', state_key, 'born', new_created_ms, 'beat', new_checked_ms, 'server', run_id)
local has_run_id = run_id ~= '' and 1 or 0
local restarted = last_run_id and last_run_id ~= '' and last_run_id ~= run_id and has_run_id or 0
return {
  tonumber(created_ms) or 0, tonumber(checked_ms) or 0, restarted, has_run_id, new_created_ms, new_checked_ms
}
""")

# Adds a loss to the list, unless one of its kind was added in the last `dedup_ms`. Returns nothing.
_RECORD = Script("""#!lua flags=allow-oom
local losses_key = KEYS[1]
local dedup_key = KEYS[2]
local loss = ARGV[1]
local dedup_ms = ARGV[2]
local max_losses = ARGV[3]

if redis.call('SET', dedup_key, 1, 'NX', 'PX', dedup_ms) then
  redis.call('LPUSH', losses_key, loss)
  redis.call('LTRIM', losses_key, 0, max_losses - 1)
end
""")


async def read_losses(store: FeedStore) -> list[Loss]:
    """Return the recorded losses, newest first."""
    return [_LOSS.unpack(loss) for loss in await call(store.redis, "LRANGE", store.key("losses"), 0, -1)]


@cache
def _warn_once_of_undetected_restarts() -> None:
    """Log the warning once in a process, however many feeds and partitions it watches."""
    logger.warning(RESTARTS_UNDETECTED)


class DataLossDetector:
    """Detects data loss on the Redis shard that holds a feed's keys, or one of its partitions' keys."""

    def __init__(self, store: FeedStore, partition: int | None = None) -> None:
        self._store = store
        # `witness` is the stored name of the detector's hash.
        self._key = store.key("witness") if partition is None else store.partition_key(partition, "witness")
        self._created_ms = self._checked_ms = 0
        self._unrecorded: dict[LossKind, Loss] = {}

    async def check(self) -> None:
        """Compare the times in Redis with the remembered ones, and report a flush, rollback or restart."""
        created_ms, checked_ms, restarted, has_run_id, *new_times = await _CHECK(
            self._store.redis, [self._key], self._created_ms, self._checked_ms
        )
        if not has_run_id:
            _warn_once_of_undetected_restarts()
        if self._created_ms and not 0 < created_ms <= self._created_ms:
            self.report("flushed", None, "Redis was emptied: counts, unread events and live bounds are gone")
        elif checked_ms < self._checked_ms:
            self.report(
                "rolled_back", checked_ms, "Redis went back to an earlier state: later writes are gone"
            )
        elif restarted:
            detail = "Redis restarted or failed over: events accepted in its last moments may be missing"
            self.report("restarted", checked_ms, detail)
        self._created_ms, self._checked_ms = new_times
        await self._record()

    def report(self, kind: LossKind, since_ms: int | None, detail: str) -> None:
        """Log a loss at once. It is recorded in Redis by the next check that succeeds."""
        loss = Loss(kind, iso(time.time()), None if since_ms is None else iso(since_ms / 1000), detail)
        extra = {"feed": self._store.name, "loss": kind, "since": loss.since}
        logger.log(logging.WARNING if kind == "restarted" else logging.ERROR, detail, extra=extra)
        self._unrecorded.setdefault(kind, loss)

    async def leave(self) -> None:
        """Delete the stored run id at an orderly stop, so that a later restart of Redis is not reported."""
        await call(self._store.redis, "HDEL", self._key, "server")

    async def _record(self) -> None:
        for kind, loss in list(self._unrecorded.items()):
            script_keys = [self._store.key(name) for name in ("losses", f"losses/{kind}")]
            await _RECORD(self._store.redis, script_keys, _LOSS.pack(loss), _SAME_FAULT_MS, KEPT_LOSSES)
            del self._unrecorded[kind]


async def watch_for_data_loss(store: FeedStore) -> None:
    """Check for data loss once a second until cancelled. Rankers do this, in case no controller runs."""
    detector = DataLossDetector(store)
    try:
        while True:
            with contextlib.suppress(*REDIS_ERRORS):
                await detector.check()
            await pause(1)
    finally:
        with contextlib.suppress(*REDIS_ERRORS):
            await detector.leave()
