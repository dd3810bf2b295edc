"""Checks how the Redis servers are set up, and what they let this user do. Nothing is written.

It uses INFO and scripts, because hosted services often forbid CONFIG and ACL.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from redis import exceptions
from redis.asyncio import RedisCluster

from mirec.redis.commands import required_commands
from mirec.redis.connection import REDIS_ERRORS, Client, Script
from mirec.redis.keys import Keys

# Redis refuses a script with a `#!lua` line, which needs 7.0, wherever it would refuse a write: on a replica,
# after a disk error, with too few replicas and, without `allow-oom`, when full. The key picks a shard.
_TRY_WRITE = Script("#!lua\nreturn 1")
_TRY_WRITE_EVEN_IF_FULL = Script("#!lua flags=allow-oom\nreturn 1")

# Returns {the keys that the user may not both read and write, the names of the commands that it may not run}.
_FIND_DENIED = """#!lua flags=no-writes
local keys = cjson.decode(ARGV[1])  -- Not in KEYS, where a forbidden one would stop the script from running.
local calls_by_name = cjson.decode(ARGV[2])

-- The check raises an error for a command that the server has renamed or removed.
local function is_allowed(...)
  local is_known, allowed = pcall(redis.acl_check_cmd, ...)
  return is_known and allowed
end

local denied_keys = {}
local allowed_key
for _, key in ipairs(keys) do
  if is_allowed('EVAL', 'source', '1', key) then allowed_key = key else table.insert(denied_keys, key) end
end

local denied_commands = {}
for name, words in pairs(calls_by_name) do
  -- A command that takes a key can only be judged with a key that is allowed.
  local can_judge = true
  for i, word in ipairs(words) do
    if word == 'KEY' then
      words[i] = allowed_key
      can_judge = allowed_key ~= nil
    end
  end
  if can_judge and not is_allowed(unpack(words)) then table.insert(denied_commands, name) end
end
return {denied_keys, denied_commands}
"""


@dataclass
class Denied:
    """The keys and the commands that the user's ACL forbids on at least one server."""

    keys: set[str] = field(default_factory=set)
    commands: set[str] = field(default_factory=set)


async def primaries_info(redis: Client) -> list[dict[str, Any]] | None:
    """Return the INFO of each primary, one for each shard of a cluster, or None if INFO is not allowed."""
    primaries = await _primaries(redis)
    try:
        if isinstance(redis, RedisCluster):
            return [await redis.info(target_nodes=node) for node in primaries]
        return [await redis.info()]
    except exceptions.ResponseError:
        return None


async def find_denied(redis: Client, keys: Sequence[str]) -> Denied:
    """Ask each primary which of these keys, and of the commands that mirec needs, this user may not use."""
    denied = Denied()
    try:
        primaries = await _primaries(redis)
    except REDIS_ERRORS:
        # The cause may be that the user may not list the shards, so ask the nodes that the URL names.
        for node in redis.startup_nodes if isinstance(redis, RedisCluster) else ():
            with suppress(*REDIS_ERRORS):
                await _add_denied(denied, node, keys, required_commands(cluster=True))
            await node.disconnect()
        if denied.commands:
            return denied
        raise
    database = redis.get_connection_kwargs().get("db") or 0
    commands = required_commands(cluster=isinstance(redis, RedisCluster), database=database)
    for primary in primaries:
        await _add_denied(denied, primary, keys, commands)
    return denied


async def require_writable(redis: Client, keys: Keys, *, even_if_full: bool = False) -> None:
    """Raise the error that a write would get, for example on a replica.

    With `even_if_full`, lack of memory is no error, as it is none for the controller's own writes.
    """
    await (_TRY_WRITE_EVEN_IF_FULL if even_if_full else _TRY_WRITE)(redis, [keys.shared("probe")])


async def _primaries(redis: Client) -> list[Any]:
    if not isinstance(redis, RedisCluster):
        return [redis]
    await redis.initialize()
    return redis.get_primaries()


async def _add_denied(
    denied: Denied, server: Any, keys: Sequence[str], commands: dict[str, list[str]]
) -> None:
    try:
        denied_keys, denied_commands = await server.execute_command(
            "EVAL", _FIND_DENIED, 0, json.dumps(keys), json.dumps(commands)
        )
    except exceptions.NoPermissionError as error:
        # Nothing else can be judged without these two. SELECT is sent when the connection opens.
        denied.commands.add("SELECT" if "'select'" in str(error) else "EVAL")
    else:
        denied.keys.update(map(bytes.decode, denied_keys))
        denied.commands.update(map(bytes.decode, denied_commands))
