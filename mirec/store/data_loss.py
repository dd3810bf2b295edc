"""Noticing that Redis lost data, and keeping the record of it.

Redis cannot say what it no longer has, so each running process remembers what it last wrote and checks.
"""

import contextlib
import logging
import time

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import REDIS_ERRORS, Script, call, pause
from mirec.settings import FeedSettings
from mirec.store.events import partition_counts
from mirec.store.feed import FeedStore
from mirec.wire.completeness import Loss, LossKind
from mirec.wire.times import iso

logger = logging.getLogger(__name__)

KEPT_LOSSES = 100
# Several processes notice the same fault within moments of each other.
_SAME_FAULT_MS = 5000
_LOSS = VersionedCodec("the record of losses in Redis", Loss)

# `born` is when the data began, `beat` the last check by anyone. Restoring `born` makes one report enough.
_CHECK = Script("""#!lua flags=allow-oom
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local born, beat, server = unpack(redis.call('HMGET', KEYS[1], 'born', 'beat', 'server'))
local info = redis.pcall('INFO', 'server')
local running = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
local keep_born, keep_beat = tonumber(born) or now, math.max(now, tonumber(beat) or 0, tonumber(ARGV[2]))
if ARGV[1] ~= '0' then keep_born = math.min(keep_born, tonumber(ARGV[1])) end
redis.call('HSET', KEYS[1], 'born', keep_born, 'beat', keep_beat, 'server', running)
local restarted = server and server ~= running and 1 or 0
return {tonumber(born) or 0, tonumber(beat) or 0, restarted, keep_born, keep_beat}
""")

_RECORD = Script("""#!lua flags=allow-oom
if redis.call('SET', KEYS[2], 1, 'NX', 'PX', ARGV[2]) then
  redis.call('LPUSH', KEYS[1], ARGV[1])
  redis.call('LTRIM', KEYS[1], 0, ARGV[3] - 1)
end
""")


async def read_losses(store: FeedStore) -> list[Loss]:
    """Newest first."""
    return [_LOSS.unpack(loss) for loss in await call(store.redis, "LRANGE", store.key("losses"), 0, -1)]


class DataLossDetector:
    """Watches the shard of a feed, or of one of its partitions."""

    def __init__(self, store: FeedStore, partition: int | None = None) -> None:
        self._store = store
        self._key = store.key("witness") if partition is None else store.partition_key(partition, "witness")
        self._born_ms = self._beat_ms = 0
        self._unrecorded: dict[LossKind, Loss] = {}

    async def check(self) -> None:
        born, beat, restarted, *kept = await _CHECK(
            self._store.redis, [self._key], self._born_ms, self._beat_ms
        )
        if self._born_ms and not 0 < born <= self._born_ms:
            self.report("flushed", None, "Redis was emptied: counts, unread events and live bounds are gone")
        elif beat < self._beat_ms:
            self.report("rolled_back", beat, "Redis went back to an earlier state: later writes are gone")
        elif restarted:
            detail = "Redis restarted or failed over: events accepted in its last moments may be missing"
            self.report("restarted", beat, detail)
        self._born_ms, self._beat_ms = kept
        await self._record()

    def report(self, kind: LossKind, since_ms: int | None, detail: str) -> None:
        """Logged at once, and recorded in Redis at the next check that reaches it."""
        loss = Loss(kind, iso(time.time()), None if since_ms is None else iso(since_ms / 1000), detail)
        extra = {"feed": self._store.name, "loss": kind, "since": loss.since}
        logger.log(logging.WARNING if kind == "restarted" else logging.ERROR, detail, extra=extra)
        self._unrecorded.setdefault(kind, loss)

    async def leave(self) -> None:
        """After an orderly stop, a restart of Redis is no news."""
        await call(self._store.redis, "HDEL", self._key, "server")

    async def _record(self) -> None:
        for kind, loss in list(self._unrecorded.items()):
            stored_at = [self._store.key(name) for name in ("losses", f"losses/{kind}")]
            await _RECORD(self._store.redis, stored_at, _LOSS.pack(loss), _SAME_FAULT_MS, KEPT_LOSSES)
            del self._unrecorded[kind]


async def watch_for_data_loss(store: FeedStore, feed: FeedSettings) -> None:
    """For rankers, until cancelled: notice losses and make the partitions known, controller or not."""
    witness = DataLossDetector(store)
    try:
        while True:
            with contextlib.suppress(*REDIS_ERRORS):
                await witness.check()
                await partition_counts(store, feed)
            await pause(1)
    finally:
        with contextlib.suppress(*REDIS_ERRORS):
            await witness.leave()
