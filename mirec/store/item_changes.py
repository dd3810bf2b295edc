"""A short stream of the ids of changed items, which every ranker follows to invalidate its item cache."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Client, Commands, Script
from mirec.redis.keys import Keys

_IDS_PER_ENTRY = 500
_ENTRIES_KEPT = 2000
_IDS = VersionedCodec("the stream of changed items", list[str])

# Defines append(), which adds one entry of changed ids to the stream, numbered from a counter.
_APPEND = f"""
local stream_key = KEYS[1]
local counter_key = KEYS[2]

local function append(packed_ids)
  local number = redis.call('INCR', counter_key)
  redis.call('XADD', stream_key, 'MAXLEN', '~', {_ENTRIES_KEPT}, '*', 'number', number, 'ids', packed_ids)
end
"""

# Appends one entry, whose packed ids are the only argument. Returns nothing.
_ANNOUNCE = Script(f"#!lua{_APPEND}append(ARGV[1])")

# Notes when items will expire, by this shard's clock. Returns nothing.
_SCHEDULE = Script("""#!lua flags=allow-oom
local expiries_key = KEYS[1]
-- ARGV is a flat list: id, lifetime in milliseconds, id, lifetime.

local now = redis.call('TIME')
local now_ms = now[1] * 1000 + math.ceil(now[2] / 1000)
for i = 1, #ARGV, 2 do
  redis.call('ZADD', expiries_key, string.format('%.0f', now_ms + ARGV[i + 1] + 1), ARGV[i])
end
""")

# Appends one entry with some of the items whose time has passed. Returns their number.
_ANNOUNCE_EXPIRED = Script(f"""#!lua flags=allow-oom{_APPEND}
local expiries_key = KEYS[3]
local max_ids = ARGV[1]
local format_version = ARGV[2]

local now = redis.call('TIME')
local now_ms = string.format('%.0f', now[1] * 1000 + math.floor(now[2] / 1000))
local ids = redis.call('ZRANGE', expiries_key, 0, now_ms, 'BYSCORE', 'LIMIT', 0, max_ids)
if #ids == 0 then return 0 end
redis.call('ZREM', expiries_key, unpack(ids))
append(format_version .. cmsgpack.pack(ids))
return #ids
""")


@dataclass(frozen=True, slots=True)
class ItemChange:
    """One entry of the stream: a batch of changed item ids.

    Entries are numbered consecutively, so a gap shows that some were trimmed, flushed or rolled back.
    """

    entry_id: bytes
    number: int
    ids: list[str]


async def announce_changes(redis: Client, keys: Keys, ids: Sequence[str]) -> None:
    """Tell every ranker that these items' features have changed."""
    script_keys = [keys.shared("item-changes"), keys.shared("item-change-count")]
    for start in range(0, len(ids), _IDS_PER_ENTRY):
        await _ANNOUNCE(redis, script_keys, _IDS.pack(list(ids[start : start + _IDS_PER_ENTRY])))


async def schedule_expiries(redis: Commands, keys: Keys, ttls: Mapping[str, float]) -> None:
    """Note the lifetimes, in seconds, of items that have just been written. Redis tells nobody of expiry."""
    flat = [part for item_id, ttl in ttls.items() for part in (item_id, round(ttl * 1000))]
    for start in range(0, len(flat), 2 * _IDS_PER_ENTRY):
        await _SCHEDULE(redis, [keys.shared("item-expiries")], *flat[start : start + 2 * _IDS_PER_ENTRY])


async def announce_expired(redis: Commands, keys: Keys) -> int:
    """Tell every ranker of some items that have expired, and return how many. Any ranker may call it."""
    script_keys = [keys.shared(name) for name in ("item-changes", "item-change-count", "item-expiries")]
    return int(await _ANNOUNCE_EXPIRED(redis, script_keys, _IDS_PER_ENTRY, _IDS.pack([])[:1]))


async def latest_change(redis: Client, keys: Keys) -> ItemChange:
    """Return the newest entry, or an empty one numbered 0 if there is none."""
    entries: Any = await redis.xrevrange(keys.shared("item-changes"), count=1)
    return _decode(*entries[0]) if entries else ItemChange(b"0-0", 0, [])


async def changes_after(redis: Client, keys: Keys, last: ItemChange, *, wait_ms: int) -> list[ItemChange]:
    """Return the next few entries after `last`, blocking for up to `wait_ms` if there are none yet."""
    streams: Any = await redis.xread({keys.shared("item-changes"): last.entry_id}, count=4, block=wait_ms)
    return [_decode(*entry) for _, entries in streams for entry in entries]


def _decode(entry_id: bytes, fields: dict[bytes, bytes]) -> ItemChange:
    return ItemChange(entry_id, int(fields[b"number"]), _IDS.unpack(fields[b"ids"]))
