"""The keys of each model's item table, and the list of models that limits how many tables a feed has."""

from typing import NamedTuple

from mirec.redis.connection import Script, call
from mirec.store.feed import FeedStore

# As many as a model folder keeps, so that a rollback finds its model's table.
KEPT_TABLES = 5

# Puts a model first in the list. Returns the models that no longer fit in it.
_PUT_FIRST = Script("""#!lua
local models_key = KEYS[1]
local model = ARGV[1]
local max_length = ARGV[2]
local ttl_ms = ARGV[3]

redis.call('LREM', models_key, 0, model)
redis.call('LPUSH', models_key, model)
local dropped = redis.call('LRANGE', models_key, max_length, -1)
redis.call('LTRIM', models_key, 0, max_length - 1)
redis.call('PEXPIRE', models_key, ttl_ms)
return dropped
""")


class TableKeys(NamedTuple):
    """The keys of one model's table. They share the feed's hash tag."""

    increments: str
    snapshot: str
    snapshot_lock: str


def table_keys(store: FeedStore, model: str) -> TableKeys:
    return TableKeys(*(store.key(f"live/{model}/{name}") for name in ("increments", "snapshot", "lock")))


async def drop_older_tables(store: FeedStore, model: str, *, ttl_ms: int) -> None:
    """Note that `model` is learning, and delete the tables of all but the `KEPT_TABLES` that last did."""
    for dropped in await _PUT_FIRST(store.redis, [store.key("live/models")], model, KEPT_TABLES, ttl_ms):
        await call(store.redis, "DEL", *table_keys(store, dropped.decode()))
