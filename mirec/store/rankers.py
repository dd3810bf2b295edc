"""What each ranker worker says of itself, for the operators' page."""

import msgspec

from mirec.redis.codec import VersionedCodec
from mirec.redis.heartbeats import read_heartbeats, write_heartbeat
from mirec.store.feed import FeedStore

# Upper edges of the latency histogram; one more bucket holds everything slower.
LATENCY_EDGES_MS = (0.5, 1, 1.5, 2, 3, 4, 5, 7.5, 10, 15, 20, 30, 50, 100, 250, 1000)
BUDGET_MS = 20
_SILENT_AFTER_SECONDS = 5


class RankerStatus(msgspec.Struct):
    """Counts cover the last `seconds`, which is a minute once the worker has run that long."""

    worker: str
    at: float
    model: str | None
    model_error: str | None
    seconds: float
    pages: int
    shed: int
    latency_counts: list[int]
    degraded: dict[str, int]


_STATUS = VersionedCodec("a ranker's status in Redis", RankerStatus)


async def write_ranker(store: FeedStore, status: RankerStatus) -> None:
    key = store.key("rankers")
    await write_heartbeat(
        store.redis, key, status.worker, _STATUS.pack(status), seconds=_SILENT_AFTER_SECONDS
    )


async def read_rankers(store: FeedStore) -> list[RankerStatus]:
    """The workers that are running."""
    statuses = map(_STATUS.unpack, await read_heartbeats(store.redis, store.key("rankers")))
    return sorted(statuses, key=lambda status: status.worker)
