"""The prices that the leader publishes for the rankers, and the reports that their workers send back."""

from mirec.allocation import Snapshot, WorkerReport
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.heartbeats import read_heartbeats, write_heartbeat
from mirec.redis.leases import Write
from mirec.store.feed import FeedStore

# How long a report is kept: long enough for the leader to use the last one of a worker that has stopped.
_REPORT_TTL_SECONDS = 300

_SNAPSHOT = VersionedCodec("the prices in Redis", Snapshot, version=2)
_REPORT = VersionedCodec("a ranker's report in Redis", WorkerReport)


async def read_snapshot(store: FeedStore) -> Snapshot | None:
    return decode_snapshot(await call(store.redis, "GET", snapshot_key(store)))


def snapshot_key(store: FeedStore) -> str:
    return store.key("prices")


def decode_snapshot(stored: bytes | None) -> Snapshot | None:
    return _SNAPSHOT.unpack(stored) if stored else None


def snapshot_write(store: FeedStore, snapshot: Snapshot) -> Write:
    """The write that publishes the prices, for the leader to commit under its lease."""
    return "SET", snapshot_key(store), [_SNAPSHOT.pack(snapshot)]


async def send_report(store: FeedStore, report: WorkerReport) -> None:
    key = store.key("reports")
    await write_heartbeat(
        store.redis, key, report.worker_id, _REPORT.pack(report), seconds=_REPORT_TTL_SECONDS
    )


async def read_reports(store: FeedStore) -> list[WorkerReport]:
    """Return each worker's latest report."""
    return [_REPORT.unpack(report) for report in await read_heartbeats(store.redis, store.key("reports"))]
