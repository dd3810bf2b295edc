"""What the leader and the rankers tell each other: prices one way, workers' reports the other."""

from mirec.allocation import Snapshot, WorkerReport
from mirec.store.connection import Client, Script, call
from mirec.store.keys import Keys
from mirec.store.leases import Write
from mirec.store.packing import Packing

# Long enough for the last report of a worker that has stopped to be taken into account.
_REPORT_SECONDS = 300

_SNAPSHOT = Packing("the prices in Redis", Snapshot)
_REPORT = Packing("a ranker's report in Redis", WorkerReport)

# Allowed when Redis is out of memory: it replaces a value, and the caps depend on it.
_SEND = Script("""#!lua flags=allow-oom
local now = tonumber(redis.call('TIME')[1])
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
redis.call('ZADD', KEYS[2], now, ARGV[1])
for _, worker in ipairs(redis.call('ZRANGE', KEYS[2], 0, now - ARGV[3], 'BYSCORE')) do
  redis.call('HDEL', KEYS[1], worker)
  redis.call('ZREM', KEYS[2], worker)
end
redis.call('EXPIRE', KEYS[1], ARGV[3])
redis.call('EXPIRE', KEYS[2], ARGV[3])
""")


async def read_snapshot(redis: Client, keys: Keys, feed_name: str) -> Snapshot | None:
    stored = await call(redis, "GET", keys.feed(feed_name, "prices"))
    return _SNAPSHOT.unpack(stored) if stored else None


def snapshot_write(keys: Keys, feed_name: str, snapshot: Snapshot) -> Write:
    return "SET", keys.feed(feed_name, "prices"), [_SNAPSHOT.pack(snapshot)]


async def send_report(redis: Client, keys: Keys, feed_name: str, report: WorkerReport) -> None:
    stored_at = [keys.feed(feed_name, "reports"), keys.feed(feed_name, "reports/sent")]
    await _SEND(redis, stored_at, report.worker_id, _REPORT.pack(report), _REPORT_SECONDS)


async def read_reports(redis: Client, keys: Keys, feed_name: str) -> list[WorkerReport]:
    """The latest of each worker."""
    return [_REPORT.unpack(report) for report in await call(redis, "HVALS", keys.feed(feed_name, "reports"))]
