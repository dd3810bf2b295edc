"""The status that each ranker worker reports about itself, for the operators' page."""

import msgspec

from mirec.redis.codec import VersionedCodec
from mirec.redis.heartbeats import read_heartbeats, write_heartbeat
from mirec.store.feed import FeedStore
from mirec.wire.models import LiveLearning

# Upper edges of the latency histogram; one more bucket holds everything slower.
LATENCY_EDGES_MS = (0.5, 1, 1.5, 2, 3, 4, 5, 7.5, 10, 15, 20, 30, 50, 100, 250, 1000)
# The latency target of a rank request. It must be one of the edges above.
BUDGET_MS = 20
# A worker is no longer listed once it has not reported for this long.
_STATUS_TTL_SECONDS = 5


class RankerStatus(msgspec.Struct):
    """One worker's model and recent traffic.

    The counts cover the last `seconds`, which is a minute once the worker has run that long. `latency_counts`
    has the pages in each bucket of `LATENCY_EDGES_MS`, and `degraded` the pages with each flag.
    """

    worker: str
    at: float
    model: str | None
    model_error: str | None
    seconds: float
    pages: int
    shed: int
    latency_counts: list[int]
    degraded: dict[str, int]
    # The pages that were filled by the light scorer alone.
    light: int = 0
    live: LiveLearning | None = None


_STATUS = VersionedCodec("a ranker's status in Redis", RankerStatus)


async def write_ranker_status(store: FeedStore, status: RankerStatus) -> None:
    key = store.key("rankers")
    await write_heartbeat(store.redis, key, status.worker, _STATUS.pack(status), seconds=_STATUS_TTL_SECONDS)


async def read_ranker_statuses(store: FeedStore) -> list[RankerStatus]:
    """Return the status of each running worker, sorted by worker id."""
    statuses = map(_STATUS.unpack, await read_heartbeats(store.redis, store.key("rankers")))
    return sorted(statuses, key=lambda status: status.worker)
