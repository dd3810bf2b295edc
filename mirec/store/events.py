"""The event streams. Rankers and log pipelines append to them; the controller and the archiver read them."""

from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import replace

from mirec.allocation.receipts import Receipts
from mirec.errors import InvalidInputError, NewerFormatError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, all_or_first_error, call
from mirec.redis.keys import Keys, partition_of
from mirec.redis.streams import Cursor, Stream, StreamRead, advance
from mirec.settings import FeedSettings, Limits
from mirec.store.feed import FeedStore
from mirec.wire.decoding import as_utf8
from mirec.wire.event_checks import check_events
from mirec.wire.events import EXPOSURE, FUTURE_SECONDS, MAX_VALUE, CheckedEvent, Rejection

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

# The names of the first field of the entries that mirec writes. A log pipeline's have any other.
_CHECKED = b"checked"
_FORWARDED = b"forwarded"
RECEIPTS_FIELD = b"receipts"
_LATE_ACTIONS = b"late-actions"
_FORWARDED_RECEIPTS = b"forwarded-receipts"
_FORWARDED_LATE_ACTIONS = b"forwarded-late-actions"
_LATE_EXPOSURES = b"late-exposures"


class LateAction(Struct, array_like=True):
    """An action that the archiver has joined to a logged page, which the controller may have forgotten."""

    # With its page's request id.
    event: CheckedEvent
    # When it reached Redis. None if it named no page.
    arrived_ms: int | None
    # Its page's `Receipts`, packed.
    receipt: bytes
    # The largest value that the logs had for this action before, which is 0 if they had it with no value.
    earlier_value: Annotated[float, Meta(ge=0, le=MAX_VALUE)] | None
    # Whether the logs had an exposure of the item, or any action on it.
    was_seen: bool


EVENTS_CODEC = VersionedCodec("an entry of the event stream", list[CheckedEvent])
RECEIPTS_CODEC = VersionedCodec("the receipts in the event stream", Receipts)
_LATE_ACTIONS_CODEC = VersionedCodec("the late actions in the event stream", list[LateAction])
_LATE_EXPOSURES_CODEC = VersionedCodec(
    "the refused exposures in the event stream", dict[int, Annotated[int, Meta(ge=1, le=2**32)]]
)
_ENROLLED_CODEC = VersionedCodec("the enrolled pages in the event stream", list[str])
_UNREADABLE = NewerFormatError, InvalidInputError, msgspec.DecodeError, UnicodeError, RecursionError
# Extra time to remember events and pages: rankers judge lateness by their clocks, and expiry uses Redis's.
_CLOCK_SKEW_SECONDS = 15

# Appends an entry for each value, all with one field. Returns nothing.
_APPEND = Script("""#!lua
local stream_key = KEYS[1]
local max_entries = ARGV[1]
local field_name = ARGV[2]
local first_value = 3  -- The rest of ARGV are the values.

for i = first_value, #ARGV do
  redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*', field_name, ARGV[i])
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
    # Each with its receipt, decoded.
    late_actions: list[tuple[LateAction, Receipts]] = field(default_factory=list)
    # How many exposures were refused as late, by the epoch second that they belong to.
    late_exposures: Counter[int] = field(default_factory=Counter)
    # Those of `events` that a log pipeline wrote to the stream as JSON.
    piped: list[CheckedEvent] = field(default_factory=list)
    # Those of `events`, and the events of those `late_actions`, that may not be forwarded again.
    forwarded: list[CheckedEvent] = field(default_factory=list)
    # Whether a ranker of the first releases wrote any pages, and the request ids of those that it enrolled.
    has_old_pages: bool = False
    old_enrolled: list[str] = field(default_factory=list)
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
    name = _FORWARDED if forwarded else _CHECKED
    await _append(store, name, EVENTS_CODEC, _by_partition(feed, events, events))


async def append_late_actions(
    store: FeedStore, feed: FeedSettings, actions: Sequence[LateAction], *, forwarded: bool = False
) -> None:
    """Like `append_events`, for what the archiver has joined."""
    by_partition = _by_partition(feed, actions, [action.event for action in actions])
    await _append(
        store, _FORWARDED_LATE_ACTIONS if forwarded else _LATE_ACTIONS, _LATE_ACTIONS_CODEC, by_partition
    )


async def append_late_exposures(store: FeedStore, by_second: dict[int, int]) -> None:
    """Have the windows of these epoch seconds say that so many of their exposures were refused."""
    await _add_entries(store, 0, _LATE_EXPOSURES, [_LATE_EXPOSURES_CODEC.pack(by_second)])


async def forward_receipts(store: FeedStore, partition: int, receipts: Receipts) -> None:
    """Pass on receipts that were written under another number of partitions. They must have no `routes`."""
    await _add_entries(store, partition, _FORWARDED_RECEIPTS, [RECEIPTS_CODEC.pack(receipts)])


def event_partition(event: CheckedEvent, feed: FeedSettings) -> int:
    return partition_of(event.request_id or event.item_id, feed.partitions)


def _by_partition(
    feed: FeedSettings, values: Sequence[T], events: Sequence[CheckedEvent]
) -> dict[int, list[T]]:
    """Group values by the partitions of their events."""
    if feed.partitions == 1:
        return {0: list(values)}
    by_partition = defaultdict(list)
    for value, event in zip(values, events, strict=True):
        by_partition[event_partition(event, feed)].append(value)
    return by_partition


async def _append(
    store: FeedStore, name: bytes, codec: VersionedCodec[list[T]], by_partition: Mapping[int, list[T]]
) -> None:
    def send(partition: int, batch: list[T]) -> Awaitable[None]:
        starts = range(0, len(batch), _EVENTS_PER_ENTRY)
        values = [codec.pack(batch[start : start + _EVENTS_PER_ENTRY]) for start in starts]
        return _add_entries(store, partition, name, values)

    await to_each_partition(send, by_partition)


async def _add_entries(store: FeedStore, partition: int, name: bytes, values: Sequence[bytes]) -> None:
    key = events_key(store.keys, store.name, partition)
    if len(values) == 1:
        await call(store.redis, "XADD", key, "MAXLEN", "~", EMERGENCY_ENTRIES, "*", name, values[0])
    elif values:
        await _APPEND(store.redis, [key], EMERGENCY_ENTRIES, name, *values)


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
        # Redis's time at this reader's first entry.
        self._started_ms = 0

    async def read(self, cursor: Cursor) -> EventsRead:
        """Read the events after `cursor` without blocking. The same cursor gives the same events again."""
        result = EventsRead(cursor)

        def is_full() -> bool:
            return len(result.events) + len(result.late_actions) + len(result.set_aside) >= _EVENTS_PER_READ

        def consume(fields: list[bytes]) -> bool:
            try:
                self._decode_entry(fields, result)
            except _UNREADABLE as error:
                result.set_aside.append(_rejection(error))
            return is_full()

        for _ in range(_CALLS_PER_READ):
            await advance(self._redis, self._key, result, consume)
            if result.caught_up or result.lost_entries or result.rewound or is_full():
                break
        return result

    async def trim(self, counted: StreamRead) -> None:
        """Delete the entries that the controller has counted and no registered reader still needs."""
        # Logged pages are useless without their events, and the archiver may not have started yet.
        archiver_expected = self._feed.log_sample > 0 and counted.length <= _UNCLAIMED_ENTRIES
        unclaimed_ms = max(_UNCLAIMED_MS, round(self._feed.late_events * 1000) if archiver_expected else 0)
        await self._trim(counted.cursor, unclaimed_ms=unclaimed_ms, forget_reader_ms=_FORGET_READER_MS)
        # Log pipelines append without a cap, so it is enforced here too.
        if counted.length > EMERGENCY_ENTRIES:
            await call(self._redis, "XTRIM", self._key, "MAXLEN", "~", EMERGENCY_ENTRIES)

    def _decode_entry(self, fields: list[bytes], result: EventsRead) -> None:
        name, value = fields[:2]
        events = []
        self._started_ms = self._started_ms or result.now_ms
        # What was forwarded before this reader started may have been meant for another number of partitions.
        must_stay = result.through_ms > self._started_ms
        if name == _CHECKED:
            events = EVENTS_CODEC.unpack(value)
            if len(fields) > 2:
                events += _decode_old_fields(fields[2:], result)
        elif name == _FORWARDED:
            events = EVENTS_CODEC.unpack(value)
            result.forwarded += events if must_stay else []
        elif name in (RECEIPTS_FIELD, _FORWARDED_RECEIPTS):
            result.receipts.append(decode_receipts(value, *fields[3:4]))
            if name == _FORWARDED_RECEIPTS and must_stay:
                result.receipts[-1].routes = []
        elif name in (_LATE_ACTIONS, _FORWARDED_LATE_ACTIONS):
            actions = _LATE_ACTIONS_CODEC.unpack(value)
            _add_late_actions(actions, result)
            if name == _FORWARDED_LATE_ACTIONS and must_stay:
                result.forwarded += [action.event for action in actions]
        elif name == _LATE_EXPOSURES:
            result.late_exposures.update(_LATE_EXPOSURES_CODEC.unpack(value))
        else:
            # Validate as of the entry's arrival, so that a reader's downtime does not make events late.
            body = _as_request_body(fields, self._limits.body_bytes)
            batch = check_events(body, self._feed, self._limits, now_ms=result.through_ms)
            events = batch.accepted
            result.piped += events
            if len(events) < len(batch.results):
                result.set_aside += batch.rejected
                result.late_exposures.update(batch.late_exposures)
            if batch.unknown_fields:
                result.unknown_fields.update(batch.unknown_fields)
        result.events += events
        result.arrived_ms += [result.through_ms] * len(events)


def _rejection(error: Exception) -> Rejection:
    return Rejection(0, str(error), "newer_format" if isinstance(error, NewerFormatError) else "unreadable")


def _add_late_actions(actions: list[LateAction], result: EventsRead) -> None:
    """Add the actions with their receipts, and set aside any that is damaged."""
    for action in actions:
        try:
            receipt = decode_receipts(action.receipt)
            if len(receipt.sizes) != 1 or action.event.type == EXPOSURE:
                raise InvalidInputError("expected a late action with the receipt of one page")
            result.late_actions.append((action, receipt))
        except _UNREADABLE as error:
            result.set_aside.append(_rejection(error))


def _decode_old_fields(fields: list[bytes], result: EventsRead) -> list[CheckedEvent]:
    """Read what the first releases stored behind a list of events, and return any events that it has."""
    name, value = fields[:2]
    if name == b"uncounted":
        return [replace(event, needs_page=True) for event in EVENTS_CODEC.unpack(value)]
    result.has_old_pages = True
    if name == b"enrolled":
        result.old_enrolled += _ENROLLED_CODEC.unpack(value)
    elif name == RECEIPTS_FIELD and value:
        result.receipts.append(decode_receipts(value, *fields[3:4]))
    return []


def decode_receipts(packed: bytes, retries: bytes = b"") -> Receipts:
    """Decode a worker's receipts, and add the retries that Redis found: "1" for each, "0" for other pages.

    Only Redis knows of another worker's page. Only the worker knows of one whose receipt was dropped, or
    whose marker has expired.
    """
    receipts = RECEIPTS_CODEC.unpack(packed)
    if not receipts.is_whole() or len(retries) not in (0, len(receipts.sizes)):
        raise InvalidInputError("the receipts' columns do not agree")
    if b"1" in retries:
        receipts.retries = [
            own or flag == ord("1") for own, flag in zip(receipts.retries, retries, strict=True)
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
