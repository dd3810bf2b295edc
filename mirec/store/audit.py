"""Replaces a value that operators change live, and adds to its audit log, in one step."""

from collections.abc import Iterable

from mirec.redis.connection import Commands, Script

# How many of the latest entries an audit log keeps.
AUDIT_ENTRIES = 1000

# Compare-and-set: replaces the value and adds the audit entries, provided that the stored value is still the
# one that the caller read ('' for none). Returns 1 if so, else 0.
_REPLACE = Script("""#!lua
local value_key = KEYS[1]
local audit_key = KEYS[2]
local revision_key = KEYS[3]  -- Optional. It is set to the new value's SHA-1.
local expected_value = ARGV[1]
local new_value = ARGV[2]
local max_audit_entries = ARGV[3]
local first_audit_entry = 4  -- The rest of ARGV are the audit entries.

if (redis.call('GET', value_key) or '') ~= expected_value then return 0 end
redis.call('SET', value_key, new_value)
if revision_key then redis.call('SET', revision_key, redis.sha1hex(new_value)) end
for i = first_audit_entry, #ARGV do redis.call('LPUSH', audit_key, ARGV[i]) end
redis.call('LTRIM', audit_key, 0, max_audit_entries - 1)
return 1
""")


async def replace_audited(
    redis: Commands,
    key: str,
    audit_key: str,
    *,
    read: bytes,
    value: bytes,
    entries: Iterable[bytes],
    revision_key: str | None = None,
) -> bool:
    """Return False, and write nothing, if the key no longer holds what was `read`.

    revision_key: gets a digest of the value, which readers can poll in place of a large value.
    """
    keys = [key, audit_key, *filter(None, [revision_key])]
    return bool(await _REPLACE(redis, keys, read, value, AUDIT_ENTRIES, *entries))
