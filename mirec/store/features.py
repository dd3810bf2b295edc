"""The feature store: items' and users' features as JSON.

They are stored as Redis strings, like histories and sessions, so that one MGET fetches all a request needs.
"""

import hashlib
from collections.abc import AsyncIterator, Iterator, Mapping
from typing import NamedTuple, TypeVar

from mirec.redis.connection import Client, Commands, Script
from mirec.redis.keys import Keys, grouped_by_hash_tag

T = TypeVar("T")

_KEYS_PER_CALL = 200

# Stores each record's features, or deletes the record if it has none. Returns the positions, from 0, of the
# records that were not written because they no longer had the expected value.
_WRITE = Script("""#!lua
local record_keys = KEYS
-- For each record, ARGV has: its JSON; its lifetime in milliseconds, 0 for none; "keep" if a record that
-- exists is to keep its own lifetime; and the SHA-1 that its value (or '') must have, if any.
local arguments_per_record = 4

local conflicts = {}
for i, record_key in ipairs(record_keys) do
  local first = (i - 1) * arguments_per_record + 1
  local features, ttl_ms, keep, expected_sha1 = unpack(ARGV, first, first + 3)
  if expected_sha1 ~= '' and redis.sha1hex(redis.call('GET', record_key) or '') ~= expected_sha1 then
    conflicts[#conflicts + 1] = i - 1
  elseif features == '{}' then
    redis.call('DEL', record_key)
  elseif keep == 'keep' and redis.call('EXISTS', record_key) == 1 then
    redis.call('SET', record_key, features, 'KEEPTTL')
  elseif ttl_ms ~= '0' then
    redis.call('SET', record_key, features, 'PX', ttl_ms)
  else
    redis.call('SET', record_key, features)
  end
end
return conflicts
""")

# Returns {a record's value or nil, the milliseconds that it has left or a negative number}.
_READ = Script("""#!lua flags=no-writes
local record_key = KEYS[1]

return {redis.call('GET', record_key), redis.call('PTTL', record_key)}
""")


class FeatureWrite(NamedTuple):
    """One record to store. `features` is JSON, and an empty object deletes the record."""

    features: bytes
    # The record's lifetime in seconds, or None to keep it for good.
    ttl: float | None = None
    # Whether `ttl` applies only if the record is new.
    keeps_ttl: bool = False
    # If set, the write happens only while this is the stored value, with b"" for none.
    replaces: bytes | None = None

    @property
    def new_ttl(self) -> float | None:
        """The lifetime that this write begins, if any."""
        return None if self.keeps_ttl and self.replaces else self.ttl


def item_key(keys: Keys, item_id: str) -> str:
    return keys.record("item", item_id)


def user_key(keys: Keys, user_id: str) -> str:
    return keys.record("user", user_id)


async def write_features(redis: Commands, writes: Mapping[str, FeatureWrite]) -> list[str]:
    """Store each key's record. Return the keys that were not written, since `replaces` did not match."""
    conflicts = []
    for batch in batches_by_hash_tag(writes):
        keys = list(batch)
        arguments = [argument for write in batch.values() for argument in _write_arguments(write)]
        conflicts += [keys[position] for position in await _WRITE(redis, keys, *arguments)]
    return conflicts


def _write_arguments(write: FeatureWrite) -> tuple[bytes, int, str, str]:
    replaces = write.replaces
    return (
        write.features,
        0 if write.ttl is None else max(1, round(write.ttl * 1000)),
        "keep" if write.keeps_ttl else "",
        "" if replaces is None else hashlib.sha1(replaces, usedforsecurity=False).hexdigest(),
    )


async def read_features(redis: Commands, key: str) -> tuple[bytes | None, float | None]:
    """Return a record's JSON, or None if there is none, and the seconds that it has left if it expires."""
    features, left_ms = await _READ(redis, [key])
    return features, left_ms / 1000 if left_ms >= 0 else None


async def stored_item_ids(redis: Client, keys: Keys) -> AsyncIterator[str]:
    """Yield the id of every item that has stored features."""
    async for key in redis.scan_iter(match=keys.record_pattern("item"), count=_KEYS_PER_CALL):
        kind, _, record_id = key.decode().partition("}:")[2].partition(":")
        if kind == "item":
            yield record_id


def batches_by_hash_tag(values: Mapping[str, T]) -> Iterator[dict[str, T]]:
    """Split into batches for one script call each: a single hash tag, and too few keys to hold Redis up."""
    for group in grouped_by_hash_tag(values):
        for start in range(0, len(group), _KEYS_PER_CALL):
            yield {key: values[key] for key in group[start : start + _KEYS_PER_CALL]}
