"""Creates Redis clients for every topology (standalone, Sentinel, cluster), and runs commands and scripts."""

import asyncio
import hashlib
from collections.abc import Awaitable, Sequence
from typing import Any, cast

import redis as blocking
from redis.asyncio import Connection, Redis, RedisCluster, SSLConnection, UnixDomainSocketConnection
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import BusyLoadingError, NoScriptError, RedisClusterException, RedisError, ResponseError

from mirec.errors import NewerFormatError
from mirec.redis.cluster_multiplexer import MultiplexedCluster
from mirec.redis.demotion import PrimaryClient, RoleCheckingPool, parse_hello
from mirec.redis.multiplexer import Argument, MultiplexedConnection
from mirec.redis.sentinel import SentinelPool, SentinelWatcher
from mirec.redis.url import RedisAddress, parse_redis_url, require_database_zero

Client = Redis | RedisCluster
# Any connection that `call`, `mget` and `Script` can use.
Commands = Client | MultiplexedConnection | MultiplexedCluster

# After any of these, a write may or may not have been applied.
REDIS_ERRORS: tuple[type[Exception], ...] = (RedisError, RedisClusterException, OSError)
# A read can also fail because a later release wrote the value.
READ_ERRORS: tuple[type[Exception], ...] = (*REDIS_ERRORS, NewerFormatError)
# Those of the errors above that come from a reply, and so show that Redis answers.
REPLY_ERRORS: tuple[type[Exception], ...] = (ResponseError, BusyLoadingError, NewerFormatError)

# Timeout of the start-up check for whether a host is a cluster node.
_PROBE_SECONDS = 0.3


def connect(url: str, *, timeout: float = 1.0) -> Client:
    """Create a client, which connects on first use.

    Call this at start-up: it may block briefly to ask whether the host is a cluster node.
    """
    address = parse_redis_url(url)
    client = _create_client(address, timeout)
    if address.options.get("ssl"):
        _share_tls_context(client)
    return client


def multiplexed(redis: Client) -> Commands:
    """Return the cheapest connection for sending many small commands. Closing it closes `redis` too."""
    if isinstance(redis, RedisCluster):
        return MultiplexedCluster(redis)
    return MultiplexedConnection(redis.connection_pool.make_connection, redis.aclose)


def redacted_url(url: str) -> str:
    """Return the URL without its credentials and options, so that it is safe to log."""
    scheme, found, rest = url.partition("://")
    if not found or "@" in rest.partition("?")[2]:
        return "the server at redis_url"
    return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"


def mget(redis: Commands, keys: Sequence[str]) -> Awaitable[list[bytes | None]]:
    """Fetch one or more keys in one round trip, even if they are in different cluster slots."""
    if isinstance(redis, MultiplexedCluster):
        return redis.mget(keys)
    if isinstance(redis, RedisCluster):
        return cast("Awaitable[list[bytes | None]]", redis.mget_nonatomic(keys))
    return call(redis, "MGET", *keys)


def call(redis: Commands, *command: Argument) -> Awaitable[Any]:
    """Send any command. The reply is typed Any, as redis-py says text or bytes and ours are never text."""
    reply: Awaitable[Any] = cast("Any", redis).execute_command(*command)
    return reply


async def all_or_first_error(calls: Sequence[Awaitable[None]]) -> None:
    """Make the calls at once. If any fail, raise the first error once all have ended."""
    if len(calls) == 1:
        await calls[0]
        return
    for outcome in await asyncio.gather(*calls, return_exceptions=True):
        if outcome is not None:
            raise outcome


async def pause(seconds: float) -> None:
    """Sleep between Redis calls, or raise CancelledError if the task has been cancelled.

    A Redis call that completes just as its task is cancelled swallows the cancellation, so a polling loop has
    to check for it.
    """
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError
    await asyncio.sleep(seconds)


class Script:
    """A Lua script, called by its digest.

    The source is sent to any server that does not have it cached, such as a newly promoted replica.
    """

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
        """Run the script by sending its source.

        This never needs a second attempt, so the caller gets the command's own awaitable and needs no extra
        task to wait in.
        """
        return call(redis, "EVAL", self._source, len(keys), *keys, *arguments)


def _create_client(address: RedisAddress, timeout: float) -> Client:
    # Retries are off because they would repeat writes. The protocol is pinned because it decides the shape
    # of replies.
    fixed_options: dict[str, Any] = {
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
        "driver_info": None,
        "max_connections": 4096,
    }
    options = address.options | fixed_options
    if address.kind == "unix":
        pool = RoleCheckingPool(connection_class=UnixDomainSocketConnection, path=address.name, **options)
        return PrimaryClient.from_pool(pool)
    if address.kind == "sentinel":
        login = {key: options.pop(f"sentinel_{key}", None) for key in ("username", "password")}
        tls = {key: value for key, value in options.items() if key.startswith("ssl")}
        watcher = SentinelWatcher(address.hosts, address.name, login | tls | fixed_options)
        return PrimaryClient.from_pool(SentinelPool(watcher, **options))
    host, port = address.hosts[0]
    if address.kind == "server" and not _is_cluster_node(host, port, address.options):
        connection_class = SSLConnection if options.pop("ssl", False) else Connection
        pool = RoleCheckingPool(connection_class=connection_class, host=host, port=port, **options)
        return PrimaryClient.from_pool(pool)
    require_database_zero(address)
    nodes = [ClusterNode(*node) for node in address.hosts]
    # With one shard down, the partitions on the others go on working.
    options |= {"db": 0, "require_full_coverage": False, "dynamic_startup_nodes": False}
    return RedisCluster(startup_nodes=nodes, **options)


def _share_tls_context(client: Client) -> None:
    """Make all of the client's connections use one TLS context.

    Otherwise redis-py loads the certificates for each connection, blocking the event loop for about 40 ms.
    """
    factories: list[Any] = (
        [*client.startup_nodes] if isinstance(client, RedisCluster) else [client.connection_pool]
    )
    contexts: dict[str, object] = {}

    class SharedTlsConnection(factories[0].connection_class):  # type: ignore[misc]
        """A connection that reuses the TLS context of the first one created."""

        def __init__(self, **options: Any) -> None:
            super().__init__(**options)
            self.ssl_context: object = contexts.setdefault("first", self.ssl_context)

    for factory in factories:
        factory.connection_class = SharedTlsConnection
    if isinstance(client, RedisCluster):
        client.connection_kwargs["connection_class"] = SharedTlsConnection


def _is_cluster_node(host: str, port: int, options: dict[str, Any]) -> bool:
    """Ask the server whether it is part of a cluster. A server that does not answer counts as standalone."""
    timeouts: dict[str, Any] = {"socket_timeout": _PROBE_SECONDS, "socket_connect_timeout": _PROBE_SECONDS}
    no_retry = blocking.retry.Retry(NoBackoff(), 0)
    try:
        with blocking.Redis(
            host, port, retry=no_retry, protocol=2, driver_info=None, **{**options, "db": 0}, **timeouts
        ) as probe:
            return parse_hello(cast("Any", probe).execute_command("HELLO")).get(b"mode") == b"cluster"
    except REDIS_ERRORS:
        return False
