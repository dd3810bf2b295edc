"""A shared connection to each shard of a Redis Cluster, for a worker's many small commands."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from redis import exceptions
from redis.asyncio import RedisCluster

from mirec.redis.keys import grouped_by_hash_tag
from mirec.redis.multiplexer import Argument, MultiplexedConnection

# With these replies a shard has not run the command, so it is safe to send it elsewhere.
_REDIRECTS = (exceptions.AskError, exceptions.TryAgainError, exceptions.ClusterDownError)
_SHARD_FAILURES = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.ReadOnlyError)


class MultiplexedCluster:
    """Sends a command straight to the shard that last served its key's hash tag.

    Any other goes through redis-py, which finds the shards and follows failovers and moved slots. So does the
    next command after an error. Replies may be raw or converted, as with `mirec.redis.connection.Commands`.
    """

    def __init__(self, cluster: RedisCluster) -> None:
        self._cluster = cluster
        self._by_node: dict[str, MultiplexedConnection] = {}
        self._by_tag: dict[str, MultiplexedConnection] = {}

    async def execute_command(self, *command: Argument) -> Any:
        key = _first_key(command)
        tag, has_tag, _ = key.partition("}")
        if shard := self._by_tag.get(tag):
            try:
                return await shard.execute_command(*command)
            except _REDIRECTS:
                self._by_tag.pop(tag, None)
            except _SHARD_FAILURES:
                self._by_tag = {tag: other for tag, other in self._by_tag.items() if other is not shard}
                raise
        reply = await self._cluster.execute_command(*command)
        if has_tag:
            with suppress(exceptions.RedisClusterException):
                self._by_tag[tag] = self._connection_for(key)
        return reply

    async def mget(self, keys: Sequence[str]) -> list[bytes | None]:
        """Fetch keys with one MGET for each hash tag, all at once."""
        groups = grouped_by_hash_tag(keys)
        if len(groups) == 1:
            return list(await self.execute_command("MGET", *keys))
        replies = await asyncio.gather(*(self.execute_command("MGET", *group) for group in groups))
        values: dict[str, bytes | None] = {}
        for group, reply in zip(groups, replies, strict=True):
            values.update(zip(group, reply, strict=True))
        return [values[key] for key in keys]

    async def aclose(self) -> None:
        await asyncio.gather(*(connection.aclose() for connection in self._by_node.values()))
        await self._cluster.aclose()

    def _connection_for(self, key: str) -> MultiplexedConnection:
        node: Any = self._cluster.get_node_from_key(key)
        if node.name not in self._by_node:
            self._by_node[node.name] = MultiplexedConnection(
                partial(node.connection_class, **node.connection_kwargs)
            )
        return self._by_node[node.name]


def _first_key(command: Sequence[Argument]) -> str:
    """The argument that is a key in most commands, or "". One with no hash tag is left to redis-py."""
    position = 3 if command[0] in ("EVAL", "EVALSHA") else 1
    key = command[position] if position < len(command) else ""
    return key if isinstance(key, str) else ""
