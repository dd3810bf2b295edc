"""What a partition's holder stores: its cursor, counts by window, and marks of counted events."""

from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass

from msgspec import Struct, field

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.redis.leases import Write
from mirec.redis.streams import Cursor, entry_order
from mirec.store.events import events_key
from mirec.store.feed import FeedStore
from mirec.wire.status import EventTotals

# A window's start and end in epoch seconds. Both are needed, since the horizon can change.
Span = tuple[int, int]

LATEST_SET_ASIDE = 10
_CHUNKS_PER_READ = 100


class WindowCounts(Struct):
    """One window's counts by channel. `positions` are exposures by slot."""

    exposures: dict[str, int] = {}
    clicks: dict[str, int] = {}
    positions: dict[str, list[int]] = {}


class PartitionProgress(Struct):
    """`revision` counts commits. It can go back after a fault, but only along with a new `tenure`."""

    epoch: str = field(default="", name="tenure")
    revision: int = 0
    cursor: Cursor = Cursor()
    totals: EventTotals = field(default_factory=EventTotals)


class FingerprintChunk(Struct, array_like=True):
    """The events of one commit, each a little-endian 64-bit mark whose low byte indexes `channels`."""

    channels: list[str]
    exposures: bytes
    clicks: bytes


@dataclass
class PartitionDelta:
    """`tallies` are those that changed, or all if `whole`. `lag` is the age of the oldest unread entry."""

    progress: PartitionProgress
    counts: dict[Span, WindowCounts]
    whole: bool
    lag: float


_PROGRESS = VersionedCodec("a partition's progress in Redis", PartitionProgress)
_TALLY = VersionedCodec("a window's counts in Redis", WindowCounts)
_MARKS = VersionedCodec("the marks of counted events in Redis", FingerprintChunk)

_NEWS = Script("""#!lua flags=no-writes
local progress, tenure, cursor = unpack(redis.call('HMGET', KEYS[1], 'progress', 'tenure', 'cursor'))
local whole = (tenure or '') ~= ARGV[1]
local spans = redis.call('ZRANGE', KEYS[3], whole and '-inf' or '(' .. ARGV[2], '+inf', 'BYSCORE')
local tallies = {}
for i, span in ipairs(spans) do tallies[i] = redis.call('HGET', KEYS[2], span) end
local unread = redis.pcall('XRANGE', KEYS[4], '(' .. (cursor or '0-0'), '+', 'COUNT', 1)[1]
return {progress, whole and 1 or 0, spans, tallies, unread and unread[1] or false, redis.call('TIME')}
""")


def span_text(span: Span) -> str:
    return f"{span[0]}-{span[1]}"


def parse_span(text: bytes) -> Span:
    start, _, end = text.rpartition(b"-")
    return int(start), int(end)


@dataclass(frozen=True)
class PartitionStore:
    feed: FeedStore
    partition: int

    def key(self, name: str) -> str:
        return self.feed.partition_key(self.partition, name)

    async def read_changes(self, known: PartitionProgress | None = None) -> PartitionDelta:
        """What changed after `known`, read at one instant."""
        keys = [*map(self.key, ("progress", "tallies", "revisions"))]
        keys.append(events_key(self.feed.keys, self.feed.name, self.partition))
        since = ("?", 0) if known is None else (known.epoch, known.revision)
        progress, whole, spans, tallies, unread_id, now = await _NEWS(self.feed.redis, keys, *since)
        waited = int(now[0]) + int(now[1]) / 1e6 - entry_order(unread_id)[0] / 1000 if unread_id else 0.0
        return PartitionDelta(
            _PROGRESS.unpack(progress) if progress else PartitionProgress(),
            {
                parse_span(span): _TALLY.unpack(kept)
                for span, kept in zip(spans, tallies, strict=True)
                if kept
            },
            bool(whole),
            max(waited, 0.0),
        )

    def count_writes(
        self, progress: PartitionProgress, changed: Mapping[Span, WindowCounts], dropped: Iterable[Span] = ()
    ) -> list[Write]:
        tallies, revisions = self.key("tallies"), self.key("revisions")
        plain = ["tenure", progress.epoch, "cursor", progress.cursor.entry_id]
        writes: list[Write] = [("HSET", self.key("progress"), ["progress", _PROGRESS.pack(progress), *plain])]
        for span, tally in changed.items():
            writes.append(("HSET", tallies, [span_text(span), _TALLY.pack(tally)]))
            writes.append(("ZADD", revisions, [progress.revision, span_text(span)]))
        for span in dropped:
            writes += [("HDEL", tallies, [span_text(span)]), ("ZREM", revisions, [span_text(span)])]
        return writes

    def fingerprint_write(self, partitions: int, chunk: FingerprintChunk) -> Write:
        """Marks are filed by the number of partitions, since a repeat goes elsewhere once that changes."""
        return "XADD", self.key(f"marks/{partitions}"), ["*", "marks", _MARKS.pack(chunk)]

    def fingerprint_expiry(self, partitions: int, before_ms: int) -> Write:
        return "XTRIM", self.key(f"marks/{partitions}"), ["MINID", max(before_ms, 0)]

    async def read_fingerprints(self, partitions: int) -> AsyncIterator[list[tuple[int, FingerprintChunk]]]:
        """Pages of chunks, oldest first, each with the time of its commit in milliseconds.

        Needs a redis-py client, which turns an entry's fields into a dict; a multiplexed connection does not.
        """
        key, start = self.key(f"marks/{partitions}"), b"-"
        while entries := await call(self.feed.redis, "XRANGE", key, start, "+", "COUNT", _CHUNKS_PER_READ):
            yield [
                (entry_order(entry_id)[0], _MARKS.unpack(fields[b"marks"])) for entry_id, fields in entries
            ]
            start = b"(" + entries[-1][0]
