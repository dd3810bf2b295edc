"""Reads a Redis stream from a cursor that the reader keeps, and trims it behind the slowest reader."""

from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import Struct

from mirec.redis.connection import Commands, Script

# Bytes moved by one call. Redis takes about a millisecond to copy them, and a rank request may be waiting.
BYTES_PER_CALL = 2**18

# Reads the entries after an id. The limit is in bytes, because entries differ in size ten-thousandfold.
# Returns {TIME, entries ever added, length, first id, last id, the entries read, 1 if more remain else 0}.
_READ = Script("""#!lua flags=no-writes
local stream_key = KEYS[1]
local after_id = ARGV[1]
local max_bytes = ARGV[2]

local batch_length = 8
local entry_overhead_bytes = 200

local now = redis.call('TIME')
-- A stream that does not exist reads as an empty one.
if redis.call('TYPE', stream_key).ok ~= 'stream' then return {now, 0, 0, '0-0', '0-0', {}, 0} end
-- XINFO replies with a flat list: name, value, name, value.
local flat_info = redis.call('XINFO', 'STREAM', stream_key)
local info = {}
for i = 1, #flat_info, 2 do info[flat_info[i]] = flat_info[i + 1] end
local first_id = info['first-entry'] and info['first-entry'][1] or '0-0'
local last_id = info['last-generated-id']

local entries = {}
local cursor_id = after_id
local bytes_left = tonumber(max_bytes)
local more = cursor_id ~= last_id
while more and bytes_left > 0 do
  local batch = redis.call('XRANGE', stream_key, '(' .. cursor_id, '+', 'COUNT', batch_length)
  for _, entry in ipairs(batch) do
    entries[#entries + 1] = entry
    cursor_id = entry[1]
    bytes_left = bytes_left - entry_overhead_bytes
    for _, text in ipairs(entry[2]) do bytes_left = bytes_left - #text end
  end
  more = #batch == batch_length and cursor_id ~= last_id
end
return {now, info['entries-added'], info['length'], first_id, last_id, entries, more and 1 or 0}
""")

# Records a reader's cursor and the time, as "<entry id> <epoch seconds>". Returns nothing.
_REGISTER_READER = Script("""#!lua flags=allow-oom
local readers_key = KEYS[1]
local reader = ARGV[1]
local cursor_id = ARGV[2]

redis.call('HSET', readers_key, reader, cursor_id .. ' ' .. redis.call('TIME')[1])
""")

# Deletes the entries up to both `done_id` and every registered reader's cursor, and unregisters idle readers.
# Returns nothing. It may run when Redis is out of memory, since trimming is what frees memory.
_TRIM = Script("""#!lua flags=allow-oom
local stream_key = KEYS[1]
local readers_key = KEYS[2]
local done_id = ARGV[1]
local unclaimed_ms = ARGV[2]
local forget_reader_ms = ARGV[3]

local now_ms = redis.call('TIME')[1] * 1000
local min_id = done_id
-- Lowers min_id to `id` if that is earlier. Adding 0 compares the parts of the ids as numbers.
local function keep_from(id)
  local ms, sequence = string.match(id, '(%d+)-(%d+)')
  local min_ms, min_sequence = string.match(min_id, '(%d+)-(%d+)')
  if ms + 0 < min_ms + 0 or (ms == min_ms and sequence + 0 < min_sequence + 0) then min_id = id end
end

local readers = redis.call('HGETALL', readers_key)
-- With no reader registered, keep the recent entries for one that has yet to start.
if #readers == 0 then keep_from(string.format('%.0f-0', now_ms - unclaimed_ms)) end
for i = 1, #readers, 2 do
  local cursor_id, seen_seconds = string.match(readers[i + 1], '(%S+) (%d+)')
  if now_ms - seen_seconds * 1000 > tonumber(forget_reader_ms) then
    redis.call('HDEL', readers_key, readers[i])
  else
    keep_from(cursor_id)
  end
end
redis.call('XTRIM', stream_key, 'MINID', min_id)
-- The entry at min_id goes too, or a quiet stream would keep its last user's data for good.
if #redis.call('XRANGE', stream_key, min_id, min_id) == 1 then
  redis.call('XTRIM', stream_key, 'MAXLEN', redis.call('XLEN', stream_key) - 1)
end
""")


class Cursor(Struct, frozen=True):
    """A reader's position: the last entry it read, and how many entries had been added up to that one."""

    entry_id: str = "0-0"
    entries: int = 0


@dataclass
class StreamRead:
    """The result of one read of a stream. Times are by Redis's clock."""

    cursor: Cursor = field(default_factory=Cursor)
    now_ms: int = 0
    # Every entry that arrived before this time has been read.
    through_ms: int = 0
    caught_up: bool = False
    # How many entries were removed before this reader reached them.
    lost_entries: int = 0
    # When the oldest entry still in the stream arrived.
    oldest_ms: int = 0
    # How many entries the stream holds, read or not.
    length: int = 0
    # True if the stream was deleted or rolled back after the cursor was taken.
    rewound: bool = False


def entry_order(entry_id: str | bytes) -> tuple[int, int]:
    """Split an entry id into milliseconds and sequence number, which sort as Redis sorts ids."""
    milliseconds, _, sequence = (entry_id if isinstance(entry_id, str) else entry_id.decode()).partition("-")
    return int(milliseconds), int(sequence)


async def advance(
    redis: Commands, key: str, result: StreamRead, consume: Callable[[list[bytes]], bool]
) -> None:
    """Read the entries after `result.cursor`, and update `result` in place.

    `consume` is given each entry's fields, and returns True to end the read after that entry.
    """
    cursor = result.cursor
    now, added, length, first_id, last_id, entries, more = await _READ(
        redis, [key], cursor.entry_id, BYTES_PER_CALL
    )
    result.now_ms = int(now[0]) * 1000 + int(now[1]) // 1000
    result.oldest_ms = entry_order(first_id)[0] if length else result.now_ms
    result.length = length
    if added < cursor.entries or entry_order(last_id) < entry_order(cursor.entry_id):
        result.cursor = Cursor("0-0", added - length)
        result.rewound = True
        return
    consumed = 0
    for entry_id, fields in entries:
        # A writer may choose an entry's id, so a time in the future is clamped to now.
        result.through_ms = min(int(entry_id.partition(b"-")[0]), result.now_ms)
        consumed += 1
        if consume(fields):
            break
    result.caught_up = consumed == len(entries) and not more
    # An entry that was added but can no longer be read is lost. A negative count means a rollback.
    if result.caught_up:
        result.through_ms = result.now_ms
        result.lost_entries = added - cursor.entries - consumed
    elif entry_order(first_id) > entry_order(cursor.entry_id):
        result.lost_entries = added - length - cursor.entries
    reached_id = entries[consumed - 1][0].decode() if consumed else cursor.entry_id
    result.cursor = Cursor(reached_id, cursor.entries + consumed + result.lost_entries)
    if result.lost_entries < 0:
        result.lost_entries = 0
        result.rewound = True


class Stream:
    """The base of the event and page streams. `readers_key` is the hash of registered readers' cursors."""

    def __init__(self, redis: Commands, key: str, readers_key: str) -> None:
        self._redis = redis
        self._key = key
        self._readers_key = readers_key

    async def register_reader(self, reader: str, cursor: Cursor) -> None:
        """Register the reader's cursor. Later entries are not trimmed unless it stops calling this."""
        await _REGISTER_READER(self._redis, [self._readers_key], reader, cursor.entry_id)

    async def _trim(self, done: Cursor, *, unclaimed_ms: int, forget_reader_ms: int) -> None:
        """Delete the entries up to `done` that no registered reader still needs.

        With no reader registered, the last `unclaimed_ms` of entries are kept too. A reader that has been
        idle for `forget_reader_ms` is unregistered.
        """
        arguments = done.entry_id, unclaimed_ms, forget_reader_ms
        await _TRIM(self._redis, [self._key, self._readers_key], *arguments)
