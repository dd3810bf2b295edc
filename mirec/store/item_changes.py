"""A short stream of which items changed, so that every ranker can keep its cache true."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Client, Script
from mirec.redis.keys import Keys

_IDS_PER_ENTRY = 500
_ENTRIES_KEPT = 2000
_IDS = VersionedCodec("the stream of changed items", list[str])

_ANNOUNCE = Script("""#!lua
local number = redis.call('INCR', KEYS[2])
redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[2], '*', 'number', number, 'ids', ARGV[1])
""")


@dataclass(frozen=True, slots=True)
class ItemChange:
    """Changes are numbered, so that a gap shows that some were trimmed, flushed or rolled back."""

    entry_id: bytes
    number: int
    ids: list[str]


async def announce_changes(redis: Client, keys: Keys, ids: Sequence[str]) -> None:
    stored_at = [keys.shared("item-changes"), keys.shared("item-change-count")]
    for start in range(0, len(ids), _IDS_PER_ENTRY):
        await _ANNOUNCE(redis, stored_at, _IDS.pack(list(ids[start : start + _IDS_PER_ENTRY])), _ENTRIES_KEPT)


async def latest_change(redis: Client, keys: Keys) -> ItemChange:
    entries: Any = await redis.xrevrange(keys.shared("item-changes"), count=1)
    return _decode(*entries[0]) if entries else ItemChange(b"0-0", 0, [])


async def changes_after(redis: Client, keys: Keys, last: ItemChange, *, wait_ms: int) -> list[ItemChange]:
    streams: Any = await redis.xread({keys.shared("item-changes"): last.entry_id}, count=4, block=wait_ms)
    return [_decode(*entry) for _, entries in streams for entry in entries]


def _decode(entry_id: bytes, fields: dict[bytes, bytes]) -> ItemChange:
    return ItemChange(entry_id, int(fields[b"number"]), _IDS.unpack(fields[b"ids"]))
