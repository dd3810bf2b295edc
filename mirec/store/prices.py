"""What the leader and the rankers tell each other: prices one way, workers' reports the other."""

from mirec.allocation import Snapshot, WorkerReport
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Commands, call
from mirec.redis.heartbeats import read_heartbeats, write_heartbeat
from mirec.redis.keys import Keys
from mirec.redis.leases import Write

# Long enough for the last report of a worker that has stopped to be taken into account.
_REPORT_SECONDS = 300

_SNAPSHOT = VersionedCodec("the prices in Redis", Snapshot)
_REPORT = VersionedCodec("a ranker's report in Redis", WorkerReport)


async def read_snapshot(redis: Commands, keys: Keys, feed_name: str) -> Snapshot | None:
    stored = await call(redis, "GET", keys.feed(feed_name, "prices"))
    return _SNAPSHOT.unpack(stored) if stored else None


def snapshot_write(keys: Keys, feed_name: str, snapshot: Snapshot) -> Write:
    return "SET", keys.feed(feed_name, "prices"), [_SNAPSHOT.pack(snapshot)]


async def send_report(redis: Commands, keys: Keys, feed_name: str, report: WorkerReport) -> None:
    key = keys.feed(feed_name, "reports")
    await write_heartbeat(redis, key, report.worker_id, _REPORT.pack(report), seconds=_REPORT_SECONDS)


async def read_reports(redis: Commands, keys: Keys, feed_name: str) -> list[WorkerReport]:
    """The latest of each worker."""
    return [
        _REPORT.unpack(report) for report in await read_heartbeats(redis, keys.feed(feed_name, "reports"))
    ]
