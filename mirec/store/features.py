"""The feature store: items' and users' features as JSON, and each user's latest clicks.

All are stored as Redis strings, so that one MGET fetches whatever a request needs.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from typing import TypeVar

import msgspec

from mirec.logs.records import HISTORY_LENGTH
from mirec.redis.connection import Client, Commands, Script
from mirec.redis.keys import Keys, grouped_by_hash_tag
from mirec.wire.events import CLICK, CheckedEvent

T = TypeVar("T")

_KEYS_PER_CALL = 200

# Stores each record's features, or deletes the record if it has none. Returns nothing.
_WRITE = Script("""#!lua
-- One key and one JSON object for each record, in the same order.
local record_keys = KEYS
local features = ARGV

for i, record_key in ipairs(record_keys) do
  if features[i] == '{}' then
    redis.call('DEL', record_key)
  else
    redis.call('SET', record_key, features[i])
  end
end
""")

# Merges new clicks into users' histories. Returns nothing. A history is the JSON [[item, milliseconds], ...],
# oldest first, with each item once at its latest click. Merging the same clicks twice changes nothing.
_MERGE_CLICKS = Script("""#!lua
local history_keys = KEYS
local max_length = tonumber(ARGV[1])
local ttl_ms = ARGV[2]
local first_clicks = 3  -- The rest of ARGV are the new clicks for each key, in the same form as a history.

for key_index, history_key in ipairs(history_keys) do
  local history = cjson.decode(redis.call('GET', history_key) or '[]')
  for _, click in ipairs(cjson.decode(ARGV[first_clicks + key_index - 1])) do
    -- If the item is in the history already, keep only the later of the two clicks.
    local is_newer = true
    for i = #history, 1, -1 do
      if history[i][1] == click[1] then
        is_newer = click[2] > history[i][2]
        if is_newer then table.remove(history, i) end
        break
      end
    end
    if is_newer then
      -- Insert it in order of time, and drop the oldest click if the history is then too long.
      local previous = #history
      while previous > 0 and history[previous][2] > click[2] do previous = previous - 1 end
      table.insert(history, previous + 1, click)
      if #history > max_length then table.remove(history, 1) end
    end
  end
  redis.call('SET', history_key, cjson.encode(history), 'PX', ttl_ms)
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
    """Store each key's features, given as JSON. A record with no features is deleted instead."""
    for batch in _batches_by_hash_tag(features_by_key):
        await _WRITE(redis, list(batch), *batch.values())


async def add_clicks(redis: Commands, keys: Keys, events: Iterable[CheckedEvent], *, ttl: float) -> None:
    """Add the clicks that name a user to that user's history, which expires after `ttl` idle seconds."""
    clicks_by_user = defaultdict(list)
    for event in events:
        if event.type == CLICK and event.user_id is not None:
            clicks_by_user[event.user_id].append((event.item_id, event.timestamp_ms))
    encoded = {
        history_key(keys, user): msgspec.json.encode(clicks) for user, clicks in clicks_by_user.items()
    }
    for batch in _batches_by_hash_tag(encoded):
        await _MERGE_CLICKS(redis, list(batch), HISTORY_LENGTH, max(1, round(ttl * 1000)), *batch.values())


def decode_history(stored: bytes | None) -> list[str]:
    """Return the item ids of a stored history, oldest click first."""
    return [item_id for item_id, _ in _decode_clicks(stored)] if stored else []


async def erase_user(redis: Client, keys: Keys, user_id: str) -> None:
    """Delete a user's features and click history."""
    await redis.delete(user_key(keys, user_id), history_key(keys, user_id))


async def stored_item_ids(redis: Client, keys: Keys) -> AsyncIterator[str]:
    """Yield the id of every item that has stored features."""
    async for key in redis.scan_iter(match=keys.record_pattern("item"), count=_KEYS_PER_CALL):
        kind, _, record_id = key.decode().partition("}:")[2].partition(":")
        if kind == "item":
            yield record_id


def _batches_by_hash_tag(values: Mapping[str, T]) -> Iterator[dict[str, T]]:
    """Split into batches for one script call each: a single hash tag, and too few keys to hold Redis up."""
    for group in grouped_by_hash_tag(values):
        for start in range(0, len(group), _KEYS_PER_CALL):
            yield {key: values[key] for key in group[start : start + _KEYS_PER_CALL]}
