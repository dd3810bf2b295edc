"""A short stream of the ids of changed items, which every ranker follows to invalidate its item cache."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Client, Script
from mirec.redis.keys import Keys

_IDS_PER_ENTRY = 500
_ENTRIES_KEPT = 2000
_IDS = VersionedCodec("the stream of changed items", list[str])

# Appends one entry of changed ids, numbered from a counter. Returns nothing.
_ANNOUNCE = Script("""#!lua
local stream_key = KEYS[1]
local counter_key = KEYS[2]
local packed_ids = ARGV[1]
local max_entries = ARGV[2]

local number = redis.call('INCR', counter_key)
redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*', 'number', number, 'ids', packed_ids)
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
        await _ANNOUNCE(
            redis, script_keys, _IDS.pack(list(ids[start : start + _IDS_PER_ENTRY])), _ENTRIES_KEPT
        )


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
