"""What the leader and the rankers tell each other: prices one way, workers' reports the other."""

from mirec.allocation import Snapshot, WorkerReport
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.heartbeats import read_heartbeats, write_heartbeat
from mirec.redis.leases import Write
from mirec.store.feed import FeedStore

# Long enough for the last report of a worker that has stopped to be taken into account.
_REPORT_SECONDS = 300

_SNAPSHOT = VersionedCodec("the prices in Redis", Snapshot)
_REPORT = VersionedCodec("a ranker's report in Redis", WorkerReport)


async def read_snapshot(store: FeedStore) -> Snapshot | None:
    stored = await call(store.redis, "GET", store.key("prices"))
    return _SNAPSHOT.unpack(stored) if stored else None


def snapshot_write(store: FeedStore, snapshot: Snapshot) -> Write:
    return "SET", store.key("prices"), [_SNAPSHOT.pack(snapshot)]


async def send_report(store: FeedStore, report: WorkerReport) -> None:
    key = store.key("reports")
    await write_heartbeat(store.redis, key, report.worker_id, _REPORT.pack(report), seconds=_REPORT_SECONDS)


async def read_reports(store: FeedStore) -> list[WorkerReport]:
    """The latest of each worker."""
    return [_REPORT.unpack(report) for report in await read_heartbeats(store.redis, store.key("reports"))]
