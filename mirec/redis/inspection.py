"""Checks how the Redis servers are set up. It uses INFO, because hosted services often forbid CONFIG."""

from typing import Any, cast

from redis.asyncio import RedisCluster

from mirec.redis.connection import Client, Script
from mirec.redis.keys import Keys

# Returns 1 if the user's ACL allows XADD on the key, else 0. It writes nothing. The `#!lua` line needs
# Redis 7.0, and with no flags on it a replica or a full server refuses the script as it would a real write.
_CHECK_WRITE_ACCESS = Script("""#!lua
local probe_key = KEYS[1]

return redis.acl_check_cmd('XADD', probe_key, '*', 'field', 'value') and 1 or 0
""")


async def primaries_info(redis: Client) -> list[dict[str, Any]]:
    """Return the INFO of each primary: one for each shard of a cluster, otherwise just one."""
    if not isinstance(redis, RedisCluster):
        return [await redis.info()]
    await redis.initialize()
    return [await cast("Any", redis).info(target_nodes=node) for node in redis.get_primaries()]


async def may_write(redis: Client, keys: Keys) -> bool:
    """Whether the Redis user may write in this namespace. Raises if the server is a replica or full."""
    return bool(await _CHECK_WRITE_ACCESS(redis, [keys.shared("probe")]))
