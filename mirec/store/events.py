"""The event streams: rankers and log pipelines append, the controller and the archiver read."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import msgspec
from msgspec import Struct

from mirec.errors import InvalidInputError, NewerFormatError
from mirec.settings import FeedSettings, Limits
from mirec.store.connection import Client, Script, call
from mirec.store.keys import Keys, partition_of
from mirec.store.packing import Packing
from mirec.wire.decoding import as_utf8
from mirec.wire.events import CheckedEvent, Rejection, check_events

# Reached only when a reader has stopped; the oldest entries then go, and the reader is told.
EMERGENCY_ENTRIES = 1_000_000
# Small entries let a reader take a step of bounded size.
_EVENTS_PER_ENTRY = 200
_EVENTS_PER_READ = 20_000
# While no reader has registered, entries stay this long, for an archiver that is still starting.
_UNCLAIMED_MS = 60_000
_FORGET_READER_MS = 86_400_000

_CHECKED, _FORWARDED = b"checked", b"forwarded"
_EVENTS = Packing("an entry of the event stream", list[CheckedEvent])

_APPEND = Script("""#!lua
for i = 3, #ARGV do redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[1], '*', ARGV[2], ARGV[i]) end
""")

_READ = Script("""#!lua flags=no-writes
local now = redis.call('TIME')
if redis.call('TYPE', KEYS[1]).ok ~= 'stream' then return {now, 0, 0, '0-0', '0-0', {}} end
local listed, info = redis.call('XINFO', 'STREAM', KEYS[1]), {}
for i = 1, #listed, 2 do info[listed[i]] = listed[i + 1] end
local first = info['first-entry'] and info['first-entry'][1] or '0-0'
local entries = {}
if info['last-generated-id'] ~= ARGV[1] then
  entries = redis.call('XRANGE', KEYS[1], '(' .. ARGV[1], '+', 'COUNT', ARGV[2])
end
return {now, info['entries-added'], info['length'], first, info['last-generated-id'], entries}
""")

_HOLD = Script("""#!lua flags=allow-oom
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. ' ' .. redis.call('TIME')[1])
""")

# Allowed when Redis is out of memory, since this is what frees it.
_TRIM = Script("""#!lua flags=allow-oom
local now = redis.call('TIME')[1] * 1000
local keep_from = tonumber(ARGV[1])
local readers = redis.call('HGETALL', KEYS[2])
if #readers == 0 then keep_from = math.min(keep_from, now - ARGV[2]) end
for i = 1, #readers, 2 do
  local reached, seen = string.match(readers[i + 1], '(%d+)-%d+ (%d+)')
  if now - seen * 1000 > tonumber(ARGV[3]) then redis.call('HDEL', KEYS[2], readers[i])
  else keep_from = math.min(keep_from, tonumber(reached)) end
end
redis.call('XTRIM', KEYS[1], 'MINID', string.format('%.0f', keep_from))
redis.call('XTRIM', KEYS[1], 'MAXLEN', '~', ARGV[4])
""")

_LAYOUTS = Script("""#!lua flags=allow-oom
redis.call('SADD', KEYS[1], ARGV[1])
return redis.call('SMEMBERS', KEYS[1])
""")


class Cursor(Struct, frozen=True):
    """A reader's place: the last entry it read, and how many the stream had been given up to there."""

    entry_id: str = "0-0"
    entries: int = 0


@dataclass
class EventsRead:
    """One step along a stream. Times are Redis's; all that arrived before `through_ms` has been read."""

    cursor: Cursor
    now_ms: int
    through_ms: int
    caught_up: bool = False
    events: list[CheckedEvent] = field(default_factory=list)
    # Those of `events` that came as JSON from a pipeline, and those passed on from another partition.
    piped: list[CheckedEvent] = field(default_factory=list)
    forwarded: list[CheckedEvent] = field(default_factory=list)
    set_aside: list[Rejection] = field(default_factory=list)
    # Entries that were removed before this reader came to them.
    lost_entries: int = 0
    # The stream is not the one that the cursor came from: it was deleted or rolled back.
    rewound: bool = False


def events_key(keys: Keys, feed_name: str, partition: int) -> str:
    return keys.partition(feed_name, partition, "events")


def entry_order(entry_id: str | bytes) -> tuple[int, int]:
    """Milliseconds and sequence number, which compare as Redis compares ids."""
    milliseconds, _, sequence = (entry_id if isinstance(entry_id, str) else entry_id.decode()).partition("-")
    return int(milliseconds), int(sequence)


async def append_events(
    redis: Client,
    keys: Keys,
    feed_name: str,
    feed: FeedSettings,
    events: Sequence[CheckedEvent],
    *,
    forwarded: bool = False,
) -> None:
    """Returns once Redis has them all. After an error some may be stored; sending them again is safe."""
    kind = _FORWARDED if forwarded else _CHECKED
    if feed.partitions == 1:
        return await _append(redis, events_key(keys, feed_name, 0), kind, list(events))
    by_partition = defaultdict(list)
    for event in events:
        by_partition[partition_of(event.request_id, feed.partitions)].append(event)
    writes = (
        _append(redis, events_key(keys, feed_name, at), kind, some) for at, some in by_partition.items()
    )
    for outcome in await asyncio.gather(*writes, return_exceptions=True):
        if outcome is not None:
            raise outcome
    return None


async def _append(redis: Client, key: str, kind: bytes, events: list[CheckedEvent]) -> None:
    starts = range(0, len(events), _EVENTS_PER_ENTRY)
    entries = [_EVENTS.pack(events[start : start + _EVENTS_PER_ENTRY]) for start in starts]
    if len(entries) == 1:
        await call(redis, "XADD", key, "MAXLEN", "~", EMERGENCY_ENTRIES, "*", kind, entries[0])
    elif entries:
        await _APPEND(redis, [key], EMERGENCY_ENTRIES, kind, *entries)


async def partition_counts(redis: Client, keys: Keys, feed_name: str, feed: FeedSettings) -> list[int]:
    """Every value that `partitions` has had, ascending. Readers must cover the largest."""
    return sorted(map(int, await _LAYOUTS(redis, [keys.feed(feed_name, "layouts")], feed.partitions)))


class EventStream:
    """One partition's stream, for a reader that keeps its own cursor."""

    def __init__(
        self, redis: Client, keys: Keys, feed_name: str, feed: FeedSettings, limits: Limits, partition: int
    ) -> None:
        self._redis, self._feed, self._limits = redis, feed, limits
        self._key = events_key(keys, feed_name, partition)
        self._readers_key = keys.partition(feed_name, partition, "readers")
        self._entries_per_read = 64

    async def read(self, cursor: Cursor) -> EventsRead:
        """The next events, without waiting. Reading from the same cursor again gives the same events."""
        asked = self._entries_per_read
        now, added, length, first_id, last_id, entries = await _READ(
            self._redis, [self._key], cursor.entry_id, asked
        )
        now_ms = int(now[0]) * 1000 + int(now[1]) // 1000
        step = EventsRead(cursor, now_ms, through_ms=0)
        if added < cursor.entries or entry_order(last_id) < entry_order(cursor.entry_id):
            step.cursor, step.rewound = Cursor("0-0", added - length), True
            return step
        taken = self._decode(entries, step)
        step.caught_up = taken == len(entries) < asked
        if step.caught_up:
            step.through_ms, step.lost_entries = now_ms, added - cursor.entries - taken
        elif entry_order(first_id) > entry_order(cursor.entry_id):
            step.lost_entries = added - length - cursor.entries
        reached = entries[taken - 1][0].decode() if taken else cursor.entry_id
        step.cursor = Cursor(reached, cursor.entries + taken + step.lost_entries)
        if step.lost_entries < 0:
            step.lost_entries, step.rewound = 0, True
        if not step.caught_up:
            self._entries_per_read = taken if taken < len(entries) else min(2 * asked, 4096)
        return step

    async def hold(self, reader: str, cursor: Cursor) -> None:
        """Keep what follows `cursor` for this reader, until it has not called for a day."""
        await _HOLD(self._redis, [self._readers_key], reader, cursor.entry_id)

    async def trim(self, counted: Cursor) -> None:
        """Drop what the controller has counted and no other reader holds."""
        bounds = entry_order(counted.entry_id)[0], _UNCLAIMED_MS, _FORGET_READER_MS, EMERGENCY_ENTRIES
        await _TRIM(self._redis, [self._key, self._readers_key], *bounds)

    def _decode(self, entries: list[tuple[bytes, list[bytes]]], step: EventsRead) -> int:
        """Add entries to the step until it is full, and say how many that took."""
        for taken, (entry_id, fields) in enumerate(entries, 1):
            # Whoever adds an entry may choose its id, so the id's time is not trusted beyond now.
            step.through_ms = min(int(entry_id.partition(b"-")[0]), step.now_ms)
            try:
                self._decode_entry(fields, step)
            except NewerFormatError as error:
                step.set_aside.append(Rejection(0, str(error), "newer_format"))
            except (InvalidInputError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
                step.set_aside.append(Rejection(0, f"entry {entry_id.decode()}: {error}", "unreadable"))
            if len(step.events) + len(step.set_aside) >= _EVENTS_PER_READ:
                return taken
        return len(entries)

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
    names = fields[::2]
    if len(names) > 1 and b"json" not in names:
        raise InvalidInputError("expected the events in a field named json")
    text = fields[2 * names.index(b"json") + 1] if len(names) > 1 else fields[1]
    if len(text) > most_bytes:
        raise InvalidInputError(f"more than {most_bytes} bytes (limits.body_bytes)")
    text = as_utf8(text).lstrip()
    if text.startswith(b"["):
        return b'{"events":%b}' % text
    return text if b'"events"' in text and _ENVELOPE.decode(text).events else b'{"events":[%b]}' % text
