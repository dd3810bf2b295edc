"""The event streams: rankers and log pipelines append, the controller and the archiver read."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct

from mirec.errors import InvalidInputError, NewerFormatError
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Commands, Script, call
from mirec.redis.keys import Keys, partition_of
from mirec.redis.streams import Cursor, Stream, StreamRead
from mirec.settings import FeedSettings, Limits
from mirec.store.feed import FeedStore
from mirec.wire.decoding import as_utf8
from mirec.wire.events import CheckedEvent, Rejection, check_events

# Reached only when a reader has stopped; the oldest entries then go, and the reader is told.
EMERGENCY_ENTRIES = 1_000_000
# Small entries let a reader take a step of bounded size.
_EVENTS_PER_ENTRY = 200
_EVENTS_PER_READ = 20_000
# While no reader has registered, entries stay this long; in a stream this short, for `late_events`.
_UNCLAIMED_MS, _UNCLAIMED_ENTRIES = 60_000, 20_000
_FORGET_READER_MS = 86_400_000

_CHECKED, _FORWARDED = b"checked", b"forwarded"
_EVENTS = VersionedCodec("an entry of the event stream", list[CheckedEvent])

_APPEND = Script("""#!lua
for i = 3, #ARGV do redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', ARGV[2], ARGV[i]) end
""")

_LAYOUTS = Script("""#!lua flags=allow-oom
redis.call('SADD', KEYS[1], ARGV[1])
return redis.call('SMEMBERS', KEYS[1])
""")


@dataclass
class EventsRead(StreamRead):
    events: list[CheckedEvent] = field(default_factory=list)
    # Those of `events` that came as JSON from a pipeline, and those passed on from another partition.
    piped: list[CheckedEvent] = field(default_factory=list)
    forwarded: list[CheckedEvent] = field(default_factory=list)
    set_aside: list[Rejection] = field(default_factory=list)


def events_key(keys: Keys, feed_name: str, partition: int) -> str:
    return keys.partition(feed_name, partition, "events")


async def append_events(
    store: FeedStore,
    feed: FeedSettings,
    events: Sequence[CheckedEvent],
    *,
    forwarded: bool = False,
) -> None:
    """Returns once Redis has them all. After an error some may be stored; sending them again is safe."""
    kind = _FORWARDED if forwarded else _CHECKED
    if feed.partitions == 1:
        return await _append(store.redis, events_key(store.keys, store.name, 0), kind, list(events))
    by_partition = defaultdict(list)
    for event in events:
        by_partition[partition_of(event.request_id, feed.partitions)].append(event)
    writes = (
        _append(store.redis, events_key(store.keys, store.name, at), kind, some)
        for at, some in by_partition.items()
    )
    for outcome in await asyncio.gather(*writes, return_exceptions=True):
        if outcome is not None:
            raise outcome
    return None


async def _append(redis: Commands, key: str, kind: bytes, events: list[CheckedEvent]) -> None:
    starts = range(0, len(events), _EVENTS_PER_ENTRY)
    entries = [_EVENTS.pack(events[start : start + _EVENTS_PER_ENTRY]) for start in starts]
    if len(entries) == 1:
        await call(redis, "XADD", key, "MAXLEN", "~", EMERGENCY_ENTRIES, "*", kind, entries[0])
    elif entries:
        await _APPEND(redis, [key], EMERGENCY_ENTRIES, kind, *entries)


async def partition_counts(store: FeedStore, feed: FeedSettings) -> list[int]:
    """Every value that `partitions` has had, ascending. Readers must cover the largest."""
    return sorted(map(int, await _LAYOUTS(store.redis, [store.key("layouts")], feed.partitions)))


class EventStream(Stream):
    """One partition's stream, for a reader that keeps its own cursor."""

    def __init__(self, store: FeedStore, feed: FeedSettings, limits: Limits, partition: int) -> None:
        readers_key = store.partition_key(partition, "readers")
        super().__init__(store.redis, events_key(store.keys, store.name, partition), readers_key)
        self._feed, self._limits = feed, limits

    async def read(self, cursor: Cursor) -> EventsRead:
        """The next events, without waiting. Reading from the same cursor again gives the same events."""
        step = EventsRead(cursor)

        def take(fields: list[bytes]) -> bool:
            try:
                self._decode_entry(fields, step)
            except NewerFormatError as error:
                step.set_aside.append(Rejection(0, str(error), "newer_format"))
            except (InvalidInputError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
                step.set_aside.append(Rejection(0, str(error), "unreadable"))
            return len(step.events) + len(step.set_aside) >= _EVENTS_PER_READ

        await self._advance(step, take)
        return step

    async def trim(self, counted: StreamRead) -> None:
        """Drop what the controller has counted and no other reader holds."""
        # Logged pages are no use without their events, and their archiver may be yet to start.
        awaited = self._feed.log_sample > 0 and counted.length <= _UNCLAIMED_ENTRIES
        unclaimed_ms = max(_UNCLAIMED_MS, round(self._feed.late_events * 1000) if awaited else 0)
        await self._trim(counted.cursor, unclaimed_ms=unclaimed_ms, forget_reader_ms=_FORGET_READER_MS)
        # Pipelines append with no cap of their own.
        if counted.length > EMERGENCY_ENTRIES:
            await call(self._redis, "XTRIM", self._key, "MAXLEN", "~", EMERGENCY_ENTRIES)

    def _decode_entry(self, fields: list[bytes], step: EventsRead) -> None:
        name, value = fields[:2]
        if name in (_CHECKED, _FORWARDED):
            events = _EVENTS.unpack(value)
            if name == _FORWARDED:
                step.forwarded += events
        else:
            # Judged as of its arrival, so that the time a reader was away makes nothing late.
            body = _piped_batch(fields, self._limits.body_bytes)
            events, rejected = check_events(body, self._feed, self._limits, now_ms=step.through_ms)
            step.set_aside += rejected
            step.piped += events
        step.events += events


class _Envelope(Struct):
    events: msgspec.Raw = msgspec.Raw()


_ENVELOPE = msgspec.json.Decoder(_Envelope)


def _piped_batch(fields: list[bytes], most_bytes: int) -> bytes:
    """A pipeline's entry as a request body. It may hold a body, a list of events or one event."""
    text = fields[1]
    if len(fields) > 2:
        if b"json" not in (names := fields[::2]):
            raise InvalidInputError("expected the events in a field named json")
        text = fields[2 * names.index(b"json") + 1]
    if len(text) > most_bytes:
        raise InvalidInputError(f"more than {most_bytes} bytes (limits.body_bytes)")
    text = as_utf8(text).lstrip()
    if text.startswith(b'{"events"'):
        return text
    if not text:
        raise InvalidInputError("the entry is empty")
    if text.startswith(b"["):
        return b'{"events":%b}' % text
    is_body = b'"events"' in text and _ENVELOPE.decode(text).events
    return text if is_body else b'{"events":[%b]}' % text
