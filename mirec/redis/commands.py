"""The Redis commands that mirec sends, directly or from a script. `mirec check` tests a user against them."""

# Each is a valid call, with KEY for a key: Redis needs the arguments to judge whether a user may send it.
_ON_EVERY_SERVER = (
    "DEL KEY",
    "EVAL source 1 KEY",
    "EVALSHA digest 1 KEY",
    "EXISTS KEY",
    "EXPIRE KEY 1",
    "GET KEY",
    "GETDEL KEY",
    "HDEL KEY field",
    "HGET KEY field",
    "HGETALL KEY",
    "HMGET KEY field",
    "HSET KEY field value",
    "HVALS KEY",
    "INCR KEY",
    "LINDEX KEY 0",
    "LLEN KEY",
    "LPOP KEY",
    "LPUSH KEY value",
    "LRANGE KEY 0 0",
    "LREM KEY 1 value",
    "LTRIM KEY 0 0",
    "MGET KEY",
    "PEXPIRE KEY 1",
    "PTTL KEY",
    "RPUSH KEY value",
    "SADD KEY member",
    "SCAN 0",
    "SET KEY value",
    "SMEMBERS KEY",
    "TIME",
    "TYPE KEY",
    "XADD KEY * field value",
    "XINFO|STREAM KEY",
    "XLEN KEY",
    "XRANGE KEY - +",
    "XREAD STREAMS KEY 0",
    "XREVRANGE KEY + -",
    "XTRIM KEY MINID 0",
    "ZADD KEY 0 member",
    "ZRANGE KEY 0 0",
    "ZREM KEY member",
    "ZREMRANGEBYSCORE KEY 0 0",
)
# redis-py sends these to find a command's shard, and to follow a slot that is being moved.
_ON_A_CLUSTER = ("ASKING", "CLUSTER|SLOTS", "COMMAND", "COMMAND|GETKEYS GET key")


def required_commands(*, cluster: bool = False, database: int = 0) -> dict[str, list[str]]:
    """Map the name of each command that mirec needs, as an ACL spells it, to the words of a valid call.

    AUTH and HELLO need no permission. INFO is left out because mirec runs without it.
    """
    calls = [*_ON_EVERY_SERVER, *(_ON_A_CLUSTER if cluster else ()), *(["SELECT 1"] if database else ())]
    return {call.split()[0]: call.replace("|", " ").split() for call in calls}
