"""What a partition's consumer stores: its cursor, counts by window, and fingerprints of counted events."""

from collections.abc import AsyncIterator, Iterable, Mapping
from dataclasses import dataclass

from msgspec import Struct, field

from mirec.allocation.estimates import ViewEstimate
from mirec.allocation.receipts import Receipts, arm_key
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.redis.leases import Write
from mirec.redis.streams import Cursor, entry_order
from mirec.settings import FeedSettings
from mirec.settings.constraints import key_of
from mirec.store.events import events_key
from mirec.store.feed import FeedStore
from mirec.wire.events import CheckedEvent
from mirec.wire.status import EventTotals

# A window's start and end in epoch seconds. Both are needed, since the horizon can change.
Span = tuple[int, int]

# How many of the latest set-aside events are kept with their reasons.
MAX_LATEST_SET_ASIDE = 10
_CHUNKS_PER_READ = 100
# The stored name of the hash that maps each window to its counts.
_COUNTS_KEY_NAME = "tallies"


class WindowCounts(Struct):
    """One window's counts by channel. `positions` holds each channel's exposures by slot."""

    exposures: dict[str, int] = {}
    clicks: dict[str, int] = {}
    positions: dict[str, list[int]] = {}
    # By constraint key: the groups' exposures and the costs, and the same sums over the items clicked.
    usage: dict[str, float] = {}
    usage_clicks: dict[str, float] = {}
    # How many reports of its exposures were refused as late.
    late_exposures: int = 0
    # By `arm_key`: the part of these counts that is each arm's, for the arms that have their own prices.
    arms: "dict[str, WindowCounts]" = {}

    def column(self, arm: str | None) -> "WindowCounts":
        """The counts of the arm with this key, or of the whole feed for None."""
        return self if arm is None else self.arms.get(arm) or WindowCounts()

    def of_group(self, name: str, *, clicks: bool = False) -> int:
        """A group's exposures, or its clicks."""
        return round((self.usage_clicks if clicks else self.usage).get(key_of("group", name), 0))

    def cost_of(self, name: str) -> float:
        """A channel's or group's summed cost, without the rounding error of the sum."""
        return float(f"{self.usage.get(key_of('cost', name), 0):.12g}")


class PartitionEstimate(Struct):
    """An estimate of a partition's uncounted exposures, with the counts that it adds to.

    Estimating takes longer than counting and is done less often, so these counts may not be the latest.
    """

    cursor: Cursor
    # Those of the open window and its two neighbours, by window start and then by channel.
    exposures: dict[int, dict[str, int]]
    # None if estimating failed, so that nothing is known of the exposures in flight.
    views: ViewEstimate | None
    # Like `exposures`, by constraint key.
    usage: dict[int, dict[str, float]] = {}


class PartitionProgress(Struct):
    """How far a partition has been counted.

    `epoch` is a random id, chosen anew each time a consumer takes the partition over. `revision` counts the
    commits of counted events. It can go back after a fault, but only together with a new `epoch`.
    """

    # `tenure` is the stored name of the epoch, here and as a field of the progress hash.
    epoch: str = field(default="", name="tenure")
    revision: int = 0
    cursor: Cursor = Cursor()
    totals: EventTotals = field(default_factory=EventTotals)
    # None until a page has left a receipt.
    estimate: PartitionEstimate | None = None
    arm_estimates: dict[str, PartitionEstimate] = {}
    # Until when events may come for pages that the first releases recorded. None if one of those stored this.
    old_pages_until_ms: int | None = None


class ActionMark(Struct, array_like=True, omit_defaults=True):
    """An action that has been taken in: its slot's hash, its type and its largest value so far."""

    slot: int
    type: str
    value: float
    # For one whose page is not known: its timestamp, the index of the channel that it counts under if any,
    # and the event itself.
    stray_ms: int = 0
    channel: int = 255
    event: CheckedEvent | None = None


class FingerprintChunk(Struct, array_like=True, omit_defaults=True):
    """What one commit added to the joiner's memory, kept so that another consumer can go on from there.

    Each fingerprint is a little-endian 64-bit integer whose low byte is an index into `channels`.
    """

    channels: list[str]
    # The exposures that have a page, but for those in `exposed_slots`.
    exposures: bytes
    # The clicks that have a page and no value. All other actions are in `actions`.
    clicks: bytes
    receipts: Receipts | None = None
    # For each exposure that came soon after its page: how far back its slot is, from the end of all the
    # receipts in the stream up to and with this chunk. In ascending order, each less the one before it.
    exposed_slots: list[int] = []
    # The exposures that came with no known page. For each, a word with its time and position, less the last.
    strays: bytes = b""
    stray_words: list[int] = []
    actions: list[ActionMark] = []


@dataclass
class PartitionDelta:
    """What has changed in a partition since an earlier read.

    `counts` holds the windows that changed, or every window if `is_full`. `lag` is the age of the
    oldest unread stream entry, in seconds.
    """

    progress: PartitionProgress
    counts: dict[Span, WindowCounts]
    is_full: bool
    lag: float


_PROGRESS = VersionedCodec("a partition's progress in Redis", PartitionProgress, version=2)
_COUNTS = VersionedCodec("a window's counts in Redis", WindowCounts)
_FINGERPRINTS = VersionedCodec("the marks of counted events in Redis", FingerprintChunk)

# Reads a partition's progress, and the counts of the windows that changed after a known revision. Returns
# {progress, 1 if every window is included else 0, spans, their counts, first unread entry id or nil, TIME}.
_READ_CHANGES = Script("""#!lua flags=no-writes
local progress_key = KEYS[1]
local counts_key = KEYS[2]
local revisions_key = KEYS[3]  -- Each window's span, scored by the revision that last changed it.
local events_key = KEYS[4]
local known_epoch = ARGV[1]
local known_revision = ARGV[2]

local progress, epoch, cursor_id = unpack(redis.call('HMGET', progress_key, 'progress', 'tenure', 'cursor'))
-- Revisions of different epochs cannot be compared, so after a change of epoch every window is read.
local is_full = (epoch or '') ~= known_epoch
local min_revision = is_full and '-inf' or '(' .. known_revision
local spans = redis.call('ZRANGE', revisions_key, min_revision, '+inf', 'BYSCORE')
local counts = {}
for i, span in ipairs(spans) do counts[i] = redis.call('HGET', counts_key, span) end
-- With pcall, an error in reading the stream counts as no unread entry.
local unread = redis.pcall('XRANGE', events_key, '(' .. (cursor_id or '0-0'), '+', 'COUNT', 1)[1]
return {progress, is_full and 1 or 0, spans, counts, unread and unread[1] or false, redis.call('TIME')}
""")


def arm_columns(feed: FeedSettings) -> dict[int, str]:
    """The `arm_key` of each arm that has a column in the counts, by its index among the feed's arms."""
    counted = feed.counted_arms
    return {
        index: arm_key(feed.experiment or "", arm) for index, arm in enumerate(feed.arms) if arm in counted
    }


def span_text(span: Span) -> str:
    """Format a span as "<start>-<end>", the form in which Redis stores it."""
    return f"{span[0]}-{span[1]}"


def parse_span(text: bytes) -> Span:
    start, _, end = text.rpartition(b"-")
    return int(start), int(end)


@dataclass(frozen=True)
class PartitionStore:
    """Reads one partition's records, and builds the writes that its consumer commits under the lease."""

    feed: FeedStore
    partition: int

    def key(self, name: str) -> str:
        return self.feed.partition_key(self.partition, name)

    async def read_changes(self, known: PartitionProgress | None = None) -> PartitionDelta:
        """Atomically read what has changed since `known`, or everything if `known` is None."""
        keys = [*map(self.key, ("progress", _COUNTS_KEY_NAME, "revisions"))]
        keys.append(events_key(self.feed.keys, self.feed.name, self.partition))
        # "?" matches no epoch, so the script returns every window.
        since = ("?", 0) if known is None else (known.epoch, known.revision)
        progress, is_full, spans, counts, unread_id, now = await _READ_CHANGES(self.feed.redis, keys, *since)
        lag = int(now[0]) + int(now[1]) / 1e6 - entry_order(unread_id)[0] / 1000 if unread_id else 0.0
        return PartitionDelta(
            _PROGRESS.unpack(progress) if progress else PartitionProgress(),
            {
                parse_span(span): _COUNTS.unpack(packed)
                for span, packed in zip(spans, counts, strict=True)
                if packed
            },
            bool(is_full),
            max(lag, 0.0),
        )

    def progress_write(self, progress: PartitionProgress) -> Write:
        # The epoch and cursor are also stored as plain text, for `_READ_CHANGES` to use.
        script_fields = ["tenure", progress.epoch, "cursor", progress.cursor.entry_id]
        return "HSET", self.key("progress"), ["progress", _PROGRESS.pack(progress), *script_fields]

    def window_writes(
        self, progress: PartitionProgress, changed: Mapping[Span, WindowCounts], dropped: Iterable[Span] = ()
    ) -> list[Write]:
        """The writes that store the changed windows' counts, and delete dropped windows."""
        counts_key = self.key(_COUNTS_KEY_NAME)
        revisions_key = self.key("revisions")
        writes: list[Write] = []
        for span, counts in changed.items():
            writes.append(("HSET", counts_key, [span_text(span), _COUNTS.pack(counts)]))
            writes.append(("ZADD", revisions_key, [progress.revision, span_text(span)]))
        for span in dropped:
            writes += [("HDEL", counts_key, [span_text(span)]), ("ZREM", revisions_key, [span_text(span)])]
        return writes

    def fingerprint_write(self, partitions: int, chunk: FingerprintChunk) -> Write:
        """The write that appends a chunk of fingerprints.

        Each value of `partitions` has its own stream, because a repeated event goes to another partition once
        that number changes.
        """
        # `marks` is the stored name of the fingerprints, in the key and in each entry.
        return "XADD", self.key(f"marks/{partitions}"), ["*", "marks", _FINGERPRINTS.pack(chunk)]

    def fingerprint_expiry(self, partitions: int, before_ms: int) -> Write:
        """The write that deletes the fingerprints committed before `before_ms`."""
        return "XTRIM", self.key(f"marks/{partitions}"), ["MINID", max(before_ms, 0)]

    async def read_fingerprints(self, partitions: int) -> AsyncIterator[list[tuple[int, FingerprintChunk]]]:
        """Yield the stored chunks in batches, oldest first, each with its commit time in milliseconds.

        Needs a redis-py client, which turns an entry's fields into a dict; a multiplexed connection does not.
        """
        key = self.key(f"marks/{partitions}")
        start = b"-"
        while entries := await call(self.feed.redis, "XRANGE", key, start, "+", "COUNT", _CHUNKS_PER_READ):
            yield [
                (entry_order(entry_id)[0], _FINGERPRINTS.unpack(fields[b"marks"]))
                for entry_id, fields in entries
            ]
            start = b"(" + entries[-1][0]
