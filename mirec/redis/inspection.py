"""How the Redis servers are set up. INFO is used throughout, as hosted services often forbid CONFIG."""

from typing import Any, cast

from redis.asyncio import RedisCluster

from mirec.redis.connection import Client, Script
from mirec.redis.keys import Keys

# The first line needs Redis 7.0. With no flags after it, a replica or a full server refuses the script
# as it would any of ours, although this one changes nothing.
_AS_IF_WRITING = Script("""#!lua
return redis.acl_check_cmd('XADD', KEYS[1], '*', 'field', 'value') and 1 or 0
""")


async def primaries_info(redis: Client) -> list[dict[str, Any]]:
    if not isinstance(redis, RedisCluster):
        return [await redis.info()]
    await redis.initialize()
    return [await cast("Any", redis).info(target_nodes=node) for node in redis.get_primaries()]


async def may_write(redis: Client, keys: Keys) -> bool:
    return bool(await _AS_IF_WRITING(redis, [keys.shared("probe")]))
