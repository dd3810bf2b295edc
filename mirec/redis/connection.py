"""The one place where a Redis client is made, whatever the topology."""

import asyncio
import hashlib
from collections.abc import Awaitable, Sequence
from typing import Any, cast

import redis as blocking
from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException, RedisError

from mirec.errors import NewerFormatError
from mirec.redis.multiplexer import Argument, MultiplexedConnection
from mirec.redis.url import RedisAddress, parse_redis_url

Client = Redis | RedisCluster
# Enough for `call`, `mget` and scripts.
Commands = Client | MultiplexedConnection

# After any of these, a write may or may not have been applied.
REDIS_ERRORS: tuple[type[Exception], ...] = (RedisError, RedisClusterException, OSError)
# A read also fails on what a later release stored.
READ_ERRORS: tuple[type[Exception], ...] = (*REDIS_ERRORS, NewerFormatError)

_PROBE_SECONDS = 0.3


def connect(url: str, *, timeout: float = 1.0) -> Client:
    """A client that connects on first use. Call at start-up: it briefly asks if the host is a cluster."""
    address = parse_redis_url(url)
    client = _client(address, timeout)
    if address.options.get("ssl"):
        _share_tls_context(client)
    return client


def multiplexed(redis: Client) -> Commands:
    """The cheapest way to send many small commands. On a cluster redis-py has to route each one."""
    return redis if isinstance(redis, RedisCluster) else MultiplexedConnection(redis)


def describe(url: str) -> str:
    """The URL without its login and options, fit for a log."""
    scheme, found, rest = url.partition("://")
    if not found or "@" in rest.partition("?")[2]:
        return "the server at redis_url"
    return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"


def mget(redis: Commands, keys: Sequence[str]) -> Awaitable[list[bytes | None]]:
    """One round trip, whichever slots the keys are in. There must be at least one."""
    if isinstance(redis, RedisCluster):
        return cast("Awaitable[list[bytes | None]]", redis.mget_nonatomic(keys))
    return call(redis, "MGET", *keys)


def call(redis: Commands, *command: Argument) -> Awaitable[Any]:
    """Any command. redis-py types replies as text or bytes, though ours are always bytes."""
    reply: Awaitable[Any] = cast("Any", redis).execute_command(*command)
    return reply


async def pause(seconds: float) -> None:
    """Sleep between Redis calls. One that ends just as its task is cancelled swallows the cancellation."""
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
    await asyncio.sleep(seconds)


class Script:
    """A Lua script that is sent again to any server that has not seen it, such as a promoted replica."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._digest = hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()

    async def __call__(self, redis: Commands, keys: Sequence[str], *arguments: Argument) -> Any:
        try:
            return await call(redis, "EVALSHA", self._digest, len(keys), *keys, *arguments)
        except NoScriptError:
            # Not SCRIPT LOAD, which on a cluster needs every shard to be up.
            return await self.send_whole(redis, keys, *arguments)

    def send_whole(self, redis: Commands, keys: Sequence[str], *arguments: Argument) -> Awaitable[Any]:
        """Needs no second try, and so no task of its own to wait in."""
        return call(redis, "EVAL", self._source, len(keys), *keys, *arguments)


def _client(address: RedisAddress, timeout: float) -> Client:
    # Retries would repeat writes, and the protocol decides the shape of replies.
    fixed: dict[str, Any] = {
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
        "driver_info": None,
        "max_connections": 4096,
    }
    options = address.options | fixed
    if address.kind == "unix":
        return Redis(unix_socket_path=address.name, **options)
    if address.kind == "sentinel":
        login = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
        tls = {key: value for key, value in options.items() if key.startswith("ssl")}
        sentinels = Sentinel(address.hosts, sentinel_kwargs=login | tls | fixed)
        return cast("Redis", sentinels.master_for(address.name, **options))
    host, port = address.hosts[0]
    if address.kind == "server" and not _is_cluster_node(host, port, address.options):
        return Redis(host=host, port=port, **options)
    nodes = [ClusterNode(*node) for node in address.hosts]
    # With one shard down, the partitions on the others go on working.
    options |= {"db": 0, "require_full_coverage": False, "dynamic_startup_nodes": False}
    return RedisCluster(startup_nodes=nodes, **options)


def _share_tls_context(client: Client) -> None:
    """redis-py loads the certificates anew for each connection, which stops the loop for about 40 ms."""
    makers: list[Any] = (
        [*client.startup_nodes] if isinstance(client, RedisCluster) else [client.connection_pool]
    )
    contexts: dict[str, object] = {}

    class Sharing(makers[0].connection_class):  # type: ignore[misc]
        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            self.ssl_context: object = contexts.setdefault("first", self.ssl_context)

    for maker in makers:
        maker.connection_class = Sharing
    if isinstance(client, RedisCluster):
        client.connection_kwargs["connection_class"] = Sharing


def _is_cluster_node(host: str, port: int, options: dict[str, Any]) -> bool:
    quick: dict[str, Any] = {"socket_timeout": _PROBE_SECONDS, "socket_connect_timeout": _PROBE_SECONDS}
    once = blocking.retry.Retry(NoBackoff(), 0)
    try:
        with blocking.Redis(host, port, retry=once, protocol=2, **{**options, "db": 0}, **quick) as probe:
            return bool(probe.info("cluster").get("cluster_enabled"))
    except REDIS_ERRORS:
        return False
