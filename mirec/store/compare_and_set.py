"""Replaces string values that have not changed since they were read."""

import hashlib
from collections.abc import Mapping
from typing import NamedTuple

from mirec.redis.connection import Commands, Script
from mirec.store.features import batches_by_hash_tag

# Replaces each value if the SHA-1 of it and its guard's value, with '' for none, is the expected one. Returns
# the positions, from 0, of the values that it left as they were.
_REPLACE = Script("""#!lua
-- For each value, KEYS has its key and that of its guard. ARGV has the expected SHA-1, the new value, and its
-- lifetime in milliseconds or 0 to keep the present one.
local keys_per_value = 2
local arguments_per_value = 3

local conflicts = {}
for position = 0, #KEYS / keys_per_value - 1 do
  local first_key = position * keys_per_value + 1
  local first_argument = position * arguments_per_value + 1
  local value_key, guard_key = unpack(KEYS, first_key, first_key + 1)
  local expected_sha1, value, ttl_ms = unpack(ARGV, first_argument, first_argument + 2)
  local guard = guard_key ~= value_key and redis.call('GET', guard_key) or ''
  if redis.sha1hex((redis.call('GET', value_key) or '') .. guard) ~= expected_sha1 then
    conflicts[#conflicts + 1] = position
  elseif ttl_ms == '0' then
    redis.call('SET', value_key, value, 'KEEPTTL')
  else
    redis.call('SET', value_key, value, 'PX', ttl_ms)
  end
end
return conflicts
""")


class Replacement(NamedTuple):
    """A new value for a key. `read` is what the key held, followed by what `guard_key` held."""

    read: bytes
    value: bytes
    # 0 keeps the key's present lifetime.
    ttl_ms: int = 0
    # Another key with the same hash tag, which must be unchanged too.
    guard_key: str | None = None


async def replace_unchanged(redis: Commands, replacements: Mapping[str, Replacement]) -> set[str]:
    """Write the replacements, by key. Return the keys that were left, since another writer came first."""
    conflicts: set[str] = set()
    for batch in batches_by_hash_tag(replacements):
        keys: list[str] = []
        arguments: list[bytes | str | int] = []
        for key, each in batch.items():
            keys += key, each.guard_key or key
            arguments += hashlib.sha1(each.read, usedforsecurity=False).hexdigest(), each.value, each.ttl_ms
        value_keys = list(batch)
        conflicts.update(value_keys[position] for position in await _REPLACE(redis, keys, *arguments))
    return conflicts
