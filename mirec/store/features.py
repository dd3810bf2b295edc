"""The feature store: items' and users' features as JSON, and each user's latest clicks.

All are plain strings, so that one MGET fetches whatever a request needs.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from typing import TypeVar

import msgspec

from mirec.logs.records import HISTORY_LENGTH
from mirec.redis.connection import Client, Commands, Script
from mirec.redis.keys import Keys
from mirec.wire.events import CLICK, CheckedEvent

T = TypeVar("T")

_KEYS_PER_CALL = 200

_WRITE = Script("""#!lua
for index, key in ipairs(KEYS) do
  if ARGV[index] == '{}' then redis.call('DEL', key) else redis.call('SET', key, ARGV[index]) end
end
""")

# A history is [[item, milliseconds], ...], oldest first. Merging the same clicks twice changes nothing.
_MERGE_CLICKS = Script("""#!lua
local longest, ttl = tonumber(ARGV[1]), ARGV[2]
for index, key in ipairs(KEYS) do
  local history = cjson.decode(redis.call('GET', key) or '[]')
  for _, click in ipairs(cjson.decode(ARGV[index + 2])) do
    local newer = true
    for at = #history, 1, -1 do
      if history[at][1] == click[1] then
        newer = click[2] > history[at][2]
        if newer then table.remove(history, at) end
        break
      end
    end
    if newer then
      local at = #history
      while at > 0 and history[at][2] > click[2] do at = at - 1 end
      table.insert(history, at + 1, click)
      if #history > longest then table.remove(history, 1) end
    end
  end
  redis.call('SET', key, cjson.encode(history), 'PX', ttl)
end
""")

_decode_clicks = msgspec.json.Decoder(list[tuple[str, int]]).decode


def item_key(keys: Keys, item_id: str) -> str:
    return keys.record("item", item_id)


def user_key(keys: Keys, user_id: str) -> str:
    return keys.record("user", user_id)


def history_key(keys: Keys, user_id: str) -> str:
    return keys.record("clicks", user_id)


async def write_features(redis: Client, features_by_key: Mapping[str, bytes]) -> None:
    """A record with no features is the same as none, so it is deleted."""
    for batch in _by_shard(features_by_key):
        await _WRITE(redis, list(batch), *batch.values())


async def add_clicks(redis: Commands, keys: Keys, events: Iterable[CheckedEvent], *, ttl: float) -> None:
    """Of the events, the clicks that name a user go into that user's history."""
    clicks_by_user = defaultdict(list)
    for event in events:
        if event.type == CLICK and event.user_id is not None:
            clicks_by_user[event.user_id].append((event.item_id, event.timestamp_ms))
    encoded = {
        history_key(keys, user): msgspec.json.encode(clicks) for user, clicks in clicks_by_user.items()
    }
    for batch in _by_shard(encoded):
        await _MERGE_CLICKS(redis, list(batch), HISTORY_LENGTH, max(1, round(ttl * 1000)), *batch.values())


def decode_history(stored: bytes | None) -> list[str]:
    return [item_id for item_id, _ in _decode_clicks(stored)] if stored else []


async def erase_user(redis: Client, keys: Keys, user_id: str) -> None:
    await redis.delete(user_key(keys, user_id), history_key(keys, user_id))


async def stored_item_ids(redis: Client, keys: Keys) -> AsyncIterator[str]:
    async for key in redis.scan_iter(match=keys.record_pattern("item"), count=_KEYS_PER_CALL):
        kind, _, record_id = key.decode().partition("}:")[2].partition(":")
        if kind == "item":
            yield record_id


def _by_shard(values: Mapping[str, T]) -> Iterator[dict[str, T]]:
    """Batches that one script may touch: a single hash tag, and few enough not to hold Redis up."""
    by_tag: dict[str, list[tuple[str, T]]] = defaultdict(list)
    for key, value in values.items():
        by_tag[key.partition("}")[0]].append((key, value))
    for pairs in by_tag.values():
        for start in range(0, len(pairs), _KEYS_PER_CALL):
            yield dict(pairs[start : start + _KEYS_PER_CALL])
