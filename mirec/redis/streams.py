"""Reading a Redis stream from a cursor that the reader keeps, and trimming it behind the slowest reader."""

from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import Struct

from mirec.redis.connection import Commands, Script

# Redis does nothing else while it copies these, and a page may be waiting for it: about a millisecond.
BYTES_PER_CALL = 2**18

# Entries differ in size ten-thousandfold, so a read is bounded in bytes, with 200 for each one's overhead.
_READ = Script("""#!lua flags=no-writes
local now = redis.call('TIME')
if redis.call('TYPE', KEYS[1]).ok ~= 'stream' then return {now, 0, 0, '0-0', '0-0', {}, 0} end
local listed, info = redis.call('XINFO', 'STREAM', KEYS[1]), {}
for i = 1, #listed, 2 do info[listed[i]] = listed[i + 1] end
local first = info['first-entry'] and info['first-entry'][1] or '0-0'
local last = info['last-generated-id']
local entries, reached, room = {}, ARGV[1], tonumber(ARGV[2])
local more = reached ~= last
while more and room > 0 do
  local some = redis.call('XRANGE', KEYS[1], '(' .. reached, '+', 'COUNT', 8)
  for _, entry in ipairs(some) do
    entries[#entries + 1], reached, room = entry, entry[1], room - 200
    for _, text in ipairs(entry[2]) do room = room - #text end
  end
  more = #some == 8 and reached ~= last
end
return {now, info['entries-added'], info['length'], first, last, entries, more and 1 or 0}
""")

_HOLD = Script("""#!lua flags=allow-oom
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2] .. ' ' .. redis.call('TIME')[1])
""")

# Allowed when Redis is out of memory, since this is what frees it.
_TRIM = Script("""#!lua flags=allow-oom
local now = redis.call('TIME')[1] * 1000
local keep_from = ARGV[1]
local function keep(id)
  local ms, sequence = string.match(id, '(%d+)-(%d+)')
  local kept_ms, kept_sequence = string.match(keep_from, '(%d+)-(%d+)')
  if ms + 0 < kept_ms + 0 or (ms == kept_ms and sequence + 0 < kept_sequence + 0) then keep_from = id end
end
local readers = redis.call('HGETALL', KEYS[2])
if #readers == 0 then keep(string.format('%.0f-0', now - ARGV[2])) end
for i = 1, #readers, 2 do
  local reached, seen = string.match(readers[i + 1], '(%S+) (%d+)')
  if now - seen * 1000 > tonumber(ARGV[3]) then redis.call('HDEL', KEYS[2], readers[i]) else keep(reached) end
end
redis.call('XTRIM', KEYS[1], 'MINID', keep_from)
""")


class Cursor(Struct, frozen=True):
    """A reader's place: the last entry it read, and how many the stream had been given up to there."""

    entry_id: str = "0-0"
    entries: int = 0


@dataclass
class StreamRead:
    """One step along a stream. Times are Redis's; all that arrived before `through_ms` has been read."""

    cursor: Cursor = field(default_factory=Cursor)
    now_ms: int = 0
    through_ms: int = 0
    caught_up: bool = False
    # Entries that were removed before this reader came to them, and when the oldest one left arrived.
    lost_entries: int = 0
    oldest_ms: int = 0
    # How many entries the stream holds, read or not.
    length: int = 0
    # The stream is not the one that the cursor came from: it was deleted or rolled back.
    rewound: bool = False


def entry_order(entry_id: str | bytes) -> tuple[int, int]:
    """Milliseconds and sequence number, which compare as Redis compares ids."""
    milliseconds, _, sequence = (entry_id if isinstance(entry_id, str) else entry_id.decode()).partition("-")
    return int(milliseconds), int(sequence)


class Stream:
    def __init__(self, redis: Commands, key: str, readers_key: str) -> None:
        self._redis, self._key, self._readers_key = redis, key, readers_key

    async def hold(self, reader: str, cursor: Cursor) -> None:
        """Keep what follows `cursor` for this reader, until it falls silent."""
        await _HOLD(self._redis, [self._readers_key], reader, cursor.entry_id)

    async def _advance(self, step: StreamRead, take: Callable[[list[bytes]], bool]) -> None:
        """Move the step past its cursor, giving `take` each entry's fields until it says that it is full."""
        cursor = step.cursor
        now, added, length, first_id, last_id, entries, more = await _READ(
            self._redis, [self._key], cursor.entry_id, BYTES_PER_CALL
        )
        step.now_ms = int(now[0]) * 1000 + int(now[1]) // 1000
        step.oldest_ms, step.length = entry_order(first_id)[0] if length else step.now_ms, length
        if added < cursor.entries or entry_order(last_id) < entry_order(cursor.entry_id):
            step.cursor, step.rewound = Cursor("0-0", added - length), True
            return
        taken = 0
        for entry_id, fields in entries:
            # Whoever adds an entry may choose its id, so the id's time is not trusted beyond now.
            step.through_ms, taken = min(int(entry_id.partition(b"-")[0]), step.now_ms), taken + 1
            if take(fields):
                break
        step.caught_up = taken == len(entries) and not more
        if step.caught_up:
            step.through_ms, step.lost_entries = step.now_ms, added - cursor.entries - taken
        elif entry_order(first_id) > entry_order(cursor.entry_id):
            step.lost_entries = added - length - cursor.entries
        reached = entries[taken - 1][0].decode() if taken else cursor.entry_id
        step.cursor = Cursor(reached, cursor.entries + taken + step.lost_entries)
        if step.lost_entries < 0:
            step.lost_entries, step.rewound = 0, True

    async def _trim(self, done: Cursor, *, unclaimed_ms: int, forget_reader_ms: int) -> None:
        """Drop what lies before `done` and no reader holds. With no readers, keep `unclaimed_ms` too."""
        bounds = done.entry_id, unclaimed_ms, forget_reader_ms
        await _TRIM(self._redis, [self._key, self._readers_key], *bounds)
