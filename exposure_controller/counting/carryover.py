"""What a partition's next consumer needs besides the counts: view statistics, and waiting exposures."""

import time

from exposure_controller.counting.counter import EventCounter, WaitingEvent
from exposure_controller.views import ViewMemory
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.leases import Write
from mirec.store.counts import PartitionStore

# What has been learned about views is stored this often. A takeover loses no counts, only that much learning.
_STORE_VIEWS_SECONDS = 5

_VIEW_MEMORY = VersionedCodec("the view rates and delays in Redis", ViewMemory)
_WAITING = VersionedCodec("the exposures in Redis that wait for their pages", list[WaitingEvent])


class Carryover:
    """Reads and writes two fields of the partition's progress hash, `views` and `waiting`."""

    def __init__(self, store: PartitionStore) -> None:
        self._redis = store.feed.redis
        self._key = store.key("progress")
        self._waiting: list[WaitingEvent] = []
        self._views_due = 0.0

    async def read(self) -> tuple[ViewMemory | None, list[WaitingEvent]]:
        memory, waiting = await call(self._redis, "HMGET", self._key, "views", "waiting")
        self._waiting = _WAITING.unpack(waiting) if waiting else []
        return _VIEW_MEMORY.unpack(memory) if memory else None, self._waiting

    def writes(self, counter: EventCounter) -> list[Write]:
        """Return the writes to commit with the counter's latest batch."""
        writes: list[Write] = []
        if counter.waiting != self._waiting:
            self._waiting = counter.waiting
            writes.append(("HSET", self._key, ["waiting", _WAITING.pack(counter.waiting)]))
        if counter.views.has_pages and time.monotonic() >= self._views_due:
            self._views_due = time.monotonic() + _STORE_VIEWS_SECONDS
            writes.append(("HSET", self._key, ["views", _VIEW_MEMORY.pack(counter.views.memory())]))
        return writes
