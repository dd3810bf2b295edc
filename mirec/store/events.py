"""The event streams. Rankers and log pipelines append to them; the controller and the archiver read them."""

from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import msgspec
from msgspec import Struct

from mirec.allocation.receipts import Receipts
from mirec.allocation.usage import UsageFormat
from mirec.errors import InvalidInputError, NewerFormatError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, all_or_first_error, call
from mirec.redis.keys import Keys, partition_of
from mirec.redis.streams import Cursor, Stream, StreamRead, advance, entry_order
from mirec.settings import FeedSettings, Limits
from mirec.store.feed import FeedStore
from mirec.wire.decoding import as_utf8
from mirec.wire.event_checks import check_events
from mirec.wire.events import FUTURE_SECONDS, CheckedEvent, Rejection

T = TypeVar("T")

# The hard cap on a stream's length, reached only when a reader has stopped. The oldest entries are then
# dropped, and the reader sees them as lost.
EMERGENCY_ENTRIES = 1_000_000
# Entries are kept small so that the size of a read can be bounded.
_EVENTS_PER_ENTRY = 200
_EVENTS_PER_READ = 20_000
# A read of a backlog makes up to this many calls to Redis, since larger batches are cheaper to count.
_CALLS_PER_READ = 3
# While no reader is registered, counted entries are kept for this long.
_UNCLAIMED_MS = 60_000
# A stream of at most this many entries keeps them for `late_events` instead, if the feed logs pages.
_UNCLAIMED_ENTRIES = 20_000
# A reader that has been idle for this long (a day) no longer holds back trimming.
_FORGET_READER_MS = 86_400_000

# The field names of entries that mirec wrote: validated events, and events passed on from another partition.
_CHECKED = b"checked"
_FORWARDED = b"forwarded"
# The second field of an entry of actions that are only for the logs. Its first is an empty list of validated
# events, so readers of format version 1 pass over it.
_UNCOUNTED = b"uncounted"
# The same for an entry that has the request ids of an experiment's pages.
_ENROLLED = b"enrolled"
_ENROLLED_CODEC = VersionedCodec("the enrolled pages in the event stream", list[str])
EVENTS_CODEC = VersionedCodec("an entry of the event stream", list[CheckedEvent])
RECEIPTS_CODEC = VersionedCodec("the receipts in the event stream", Receipts)
_NO_EVENTS = EVENTS_CODEC.pack([])
# Extra time to remember events and pages: rankers judge lateness by their clocks, and expiry uses Redis's.
_CLOCK_SKEW_SECONDS = 15

# Appends several entries to a stream. They differ only in the value of their last field. Returns nothing.
_APPEND = Script("""#!lua
local stream_key = KEYS[1]
local max_entries = ARGV[1]
local shared_count = tonumber(ARGV[2])
-- Next come the names and values that all the entries start with, and then each entry's last value.
local first_shared = 3

local fields = {unpack(ARGV, first_shared, first_shared + shared_count - 1)}
for i = first_shared + shared_count, #ARGV do
  fields[shared_count + 1] = ARGV[i]
  redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*', unpack(fields))
end
""")

# Adds a number of partitions to the set of those that the feed has had. Returns the whole set.
_RECORD_PARTITION_COUNT = Script("""#!lua flags=allow-oom
local partition_counts_key = KEYS[1]
local partition_count = ARGV[1]

redis.call('SADD', partition_counts_key, partition_count)
return redis.call('SMEMBERS', partition_counts_key)
""")


@dataclass
class EventsRead(StreamRead):
    """The result of one read of an event stream."""

    events: list[CheckedEvent] = field(default_factory=list)
    # When each of `events` reached Redis, in epoch milliseconds.
    arrived_ms: list[int] = field(default_factory=list)
    receipts: list[Receipts] = field(default_factory=list)
    # The request ids of pages that were served in an experiment.
    enrolled: list[str] = field(default_factory=list)
    # Actions that no window counts, since they are late or name no known page. They are for the logs.
    uncounted: list[CheckedEvent] = field(default_factory=list)
    # Those of `events` and `uncounted` that a log pipeline wrote to the stream as JSON.
    piped: list[CheckedEvent] = field(default_factory=list)
    # Those of `events` that were passed on from another partition.
    forwarded: list[CheckedEvent] = field(default_factory=list)
    # Why each invalid event or unreadable entry was left out.
    set_aside: list[Rejection] = field(default_factory=list)
    # How often the log pipelines' events had each unknown field.
    unknown_fields: Counter[str] = field(default_factory=Counter)


def events_key(keys: Keys, feed_name: str, partition: int) -> str:
    return keys.partition(feed_name, partition, "events")


def remembered_ms(feed: FeedSettings) -> int:
    """Return how long events and pages are remembered. An event stamped ahead can be resent for longer."""
    return round((feed.late_events + FUTURE_SECONDS + _CLOCK_SKEW_SECONDS) * 1000)


async def to_each_partition(send: Callable[[int, T], Awaitable[None]], batches: Mapping[int, T]) -> None:
    """Send each partition its batch, all at once."""
    await all_or_first_error([send(partition, batch) for partition, batch in batches.items()])


async def append_events(
    store: FeedStore,
    feed: FeedSettings,
    events: Sequence[CheckedEvent],
    *,
    forwarded: bool = False,
) -> None:
    """Append each event to its partition's stream, and return once Redis has them all.

    After an error some may have been stored. Sending them again is safe, since readers deduplicate them.
    """
    await _append(store, feed, [_FORWARDED if forwarded else _CHECKED], events)


async def append_uncounted(store: FeedStore, feed: FeedSettings, actions: Sequence[CheckedEvent]) -> None:
    """Like `append_events`, for actions that only the archiver is to use."""
    await _append(store, feed, [_CHECKED, _NO_EVENTS, _UNCOUNTED], actions)


def enrolled_entry(request_ids: list[str]) -> list[bytes]:
    """The fields of an entry that announces an experiment's pages."""
    return [_CHECKED, _NO_EVENTS, _ENROLLED, _ENROLLED_CODEC.pack(request_ids)]


def _append(
    store: FeedStore, feed: FeedSettings, fields: list[bytes], events: Sequence[CheckedEvent]
) -> Awaitable[None]:
    """Append entries that start with `fields`, and end with some of the events."""

    async def send(partition: int, batch: list[CheckedEvent]) -> None:
        key = events_key(store.keys, store.name, partition)
        starts = range(0, len(batch), _EVENTS_PER_ENTRY)
        values = [EVENTS_CODEC.pack(batch[start : start + _EVENTS_PER_ENTRY]) for start in starts]
        if len(values) == 1:
            await call(store.redis, "XADD", key, "MAXLEN", "~", EMERGENCY_ENTRIES, "*", *fields, values[0])
        elif values:
            await _APPEND(store.redis, [key], EMERGENCY_ENTRIES, len(fields), *fields, *values)

    if feed.partitions == 1:
        return send(0, list(events))
    by_partition = defaultdict(list)
    for event in events:
        by_partition[partition_of(event.request_id or event.item_id, feed.partitions)].append(event)
    return to_each_partition(send, by_partition)


async def register_partition_count(store: FeedStore, feed: FeedSettings) -> list[int]:
    """Record the feed's `partitions` setting, and return every value that it has had, ascending.

    Readers must cover the largest, because the streams of an earlier setting may still hold events.
    """
    # `layouts` is the stored name of the set of partition counts.
    counts = await _RECORD_PARTITION_COUNT(store.redis, [store.key("layouts")], feed.partitions)
    return sorted(map(int, counts))


class EventStream(Stream):
    """One partition's event stream, for a reader that keeps its own cursor."""

    def __init__(self, store: FeedStore, feed: FeedSettings, limits: Limits, partition: int) -> None:
        readers_key = store.partition_key(partition, "readers")
        super().__init__(store.redis, events_key(store.keys, store.name, partition), readers_key)
        self._feed = feed
        self._limits = limits

    async def read(self, cursor: Cursor) -> EventsRead:
        """Read the events after `cursor` without blocking. The same cursor gives the same events again."""
        result = EventsRead(cursor)

        def is_full() -> bool:
            return len(result.events) + len(result.uncounted) + len(result.set_aside) >= _EVENTS_PER_READ

        def consume(fields: list[bytes]) -> bool:
            try:
                self._decode_entry(fields, result)
            except NewerFormatError as error:
                result.set_aside.append(Rejection(0, str(error), "newer_format"))
            except (InvalidInputError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
                result.set_aside.append(Rejection(0, str(error), "unreadable"))
            return is_full()

        for _ in range(_CALLS_PER_READ):
            await advance(self._redis, self._key, result, consume)
            if result.caught_up or result.lost_entries or result.rewound or is_full():
                break
        return result

    async def read_again(self, cursor: Cursor, span_ms: int) -> AsyncIterator[list[CheckedEvent]]:
        """Yield the events still stored of the `span_ms` up to `cursor`. Some later ones may follow."""
        read = EventsRead(_earlier(cursor, span_ms))
        while not read.caught_up and entry_order(read.cursor.entry_id) < entry_order(cursor.entry_id):
            read = await self.read(Cursor(read.cursor.entry_id))
            if read.rewound:
                return
            yield read.events

    async def trim(self, counted: StreamRead, *, keep_ms: int = 0) -> None:
        """Delete the entries that the controller has counted and no registered reader still needs.

        The last `keep_ms` of the counted ones stay, for `read_again`.
        """
        # Logged pages are useless without their events, and the archiver may not have started yet.
        archiver_expected = self._feed.log_sample > 0 and counted.length <= _UNCLAIMED_ENTRIES
        unclaimed_ms = max(_UNCLAIMED_MS, round(self._feed.late_events * 1000) if archiver_expected else 0)
        done = _earlier(counted.cursor, keep_ms) if keep_ms else counted.cursor
        await self._trim(done, unclaimed_ms=unclaimed_ms, forget_reader_ms=_FORGET_READER_MS)
        # Log pipelines append without a cap, so it is enforced here too.
        if counted.length > EMERGENCY_ENTRIES:
            await call(self._redis, "XTRIM", self._key, "MAXLEN", "~", EMERGENCY_ENTRIES)

    def _decode_entry(self, fields: list[bytes], result: EventsRead) -> None:
        name, value = fields[:2]
        if name in (_CHECKED, _FORWARDED):
            events = EVENTS_CODEC.unpack(value)
            if name == _FORWARDED:
                result.forwarded += events
            elif len(fields) == 4 and fields[2] == _UNCOUNTED:
                result.uncounted += EVENTS_CODEC.unpack(fields[3])
            elif len(fields) == 4 and fields[2] == _ENROLLED:
                result.enrolled += _ENROLLED_CODEC.unpack(fields[3])
            elif fields[2:5:2] == [b"receipts", b"retries"] and fields[3]:
                result.receipts.append(_decode_receipts(fields[3], retries=fields[5]))
        else:
            # Validate as of the entry's arrival, so that a reader's downtime does not make events late.
            body = _as_request_body(fields, self._limits.body_bytes)
            batch = check_events(body, self._feed, self._limits, now_ms=result.through_ms)
            events, uncounted, rejected = batch.split()
            result.uncounted += uncounted
            result.set_aside += rejected
            result.piped += events + uncounted
            if batch.unknown_fields:
                result.unknown_fields.update(batch.unknown_fields)
        result.events += events
        result.arrived_ms += [result.through_ms] * len(events)


def _earlier(cursor: Cursor, span_ms: int) -> Cursor:
    """The place in the stream that is `span_ms` before `cursor`. It has no count of entries."""
    return Cursor(f"{max(entry_order(cursor.entry_id)[0] - span_ms, 0)}-0")


def _decode_receipts(packed: bytes, *, retries: bytes) -> Receipts:
    """Decode a worker's receipts, and add the retries that Redis found: "1" for each, "0" for other pages.

    Only Redis knows of another worker's page. Only the worker knows of one whose receipt was dropped, or
    whose marker has expired.
    """
    receipts = RECEIPTS_CODEC.unpack(packed)
    pages = len(receipts.sizes)
    slots = sum(receipts.sizes)
    if not (
        len(receipts.slots) == 8 * slots
        and len(receipts.usage) == 8 * slots * UsageFormat(receipts.usage_keys).words
        and len(receipts.served_ms) == len(receipts.retries) == len(retries) == pages
        and len(receipts.viewers) in (0, pages)
    ):
        raise InvalidInputError("the receipts' columns differ in length")
    if b"1" in retries:
        receipts.retries = [
            own or flag == "1" for own, flag in zip(receipts.retries, retries.decode(), strict=True)
        ]
    return receipts


class _Envelope(Struct):
    """Decodes only the top-level `events` key, to tell a request body from a single event."""

    events: msgspec.Raw = msgspec.Raw()


_ENVELOPE = msgspec.json.Decoder(_Envelope)


def _as_request_body(fields: list[bytes], max_bytes: int) -> bytes:
    """Convert a log pipeline's entry to a request body. It may hold a body, a list of events or one event."""
    text = fields[1]
    if len(fields) > 2:
        if b"json" not in (names := fields[::2]):
            raise InvalidInputError("expected the events in a field named json")
        text = fields[2 * names.index(b"json") + 1]
    if len(text) > max_bytes:
        raise InvalidInputError(f"more than {max_bytes} bytes (limits.body_bytes)")
    text = as_utf8(text).lstrip()
    if text.startswith(b'{"events"'):
        return text
    if not text:
        raise InvalidInputError("the entry is empty")
    if text.startswith(b"["):
        return b'{"events":%b}' % text
    is_body = b'"events"' in text and _ENVELOPE.decode(text).events
    return text if is_body else b'{"events":[%b]}' % text
