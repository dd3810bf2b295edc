"""The one place where a Redis client is made, whatever the topology."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

import redis as blocking
from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError, RedisClusterException, RedisError

from mirec.errors import NewerFormatError, SettingsError

Client = Redis | RedisCluster
Argument = bytes | str | int | float

# After any of these, a write may or may not have been applied.
REDIS_ERRORS: tuple[type[Exception], ...] = (RedisError, RedisClusterException, OSError)
# A read also fails on what a later release stored.
READ_ERRORS: tuple[type[Exception], ...] = (*REDIS_ERRORS, NewerFormatError)

_SCHEMES = ("redis", "rediss", "redis+cluster", "rediss+cluster", "redis+sentinel", "rediss+sentinel", "unix")
_LOGIN_OPTIONS = {"username", "password", "db"}
_TLS_OPTIONS = {"ssl_ca_certs", "ssl_certfile", "ssl_keyfile", "ssl_cert_reqs", "ssl_check_hostname"}
_SENTINEL_OPTIONS = {"sentinel_username", "sentinel_password"}
_PROBE_SECONDS = 0.3


def connect(url: str, *, timeout: float = 1.0) -> Client:
    """A client that connects on first use. Call at start-up: it briefly asks if the host is a cluster."""
    parts = _split(url)
    topology = parts.scheme.partition("+")[2]
    options = _url_options(parts)
    # Retries would repeat writes, and the protocol decides the shape of replies.
    fixed: dict[str, Any] = {
        "socket_timeout": timeout,
        "socket_connect_timeout": timeout,
        "retry": Retry(NoBackoff(), 0),
        "protocol": 2,
        "driver_info": None,
        "max_connections": 4096,
    }
    if parts.scheme == "unix":
        return Redis(unix_socket_path=unquote(parts.path), **options, **fixed)
    if topology == "sentinel":
        return _through_sentinels(parts, options, fixed)
    hosts = _hosts(parts, default_port=6379)
    if database := parts.path.strip("/"):
        options["db"] = _database(database)
    if topology == "cluster" or len(hosts) > 1 or _is_cluster_node(*hosts[0], options):
        if options.pop("db", 0):
            raise _refused("a cluster has only database 0")
        nodes = [ClusterNode(*host) for host in hosts]
        # With one shard down, the partitions on the others go on working.
        return RedisCluster(
            startup_nodes=nodes, require_full_coverage=False, dynamic_startup_nodes=False, **options, **fixed
        )
    return Redis(host=hosts[0][0], port=hosts[0][1], **options, **fixed)


def describe(url: str) -> str:
    """The URL without its login and options, fit for a log."""
    scheme, found, rest = url.partition("://")
    if not found or "@" in rest.partition("?")[2]:
        return "the server at redis_url"
    return f"{scheme}://{rest.partition('?')[0].rpartition('@')[2]}"


async def mget(redis: Client, keys: Sequence[str]) -> list[bytes | None]:
    """One round trip, whichever slots the keys are in."""
    if not keys:
        return []
    read = redis.mget_nonatomic if isinstance(redis, RedisCluster) else redis.mget
    return cast("list[bytes | None]", await read(keys))


async def call(redis: Client, *command: Argument) -> Any:
    """Any command. redis-py types replies as text or bytes, though ours are always bytes."""
    return await cast("Any", redis).execute_command(*command)


class Script:
    """A Lua script that is sent again to any server that has not seen it, such as a promoted replica."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._digest = hashlib.sha1(source.encode(), usedforsecurity=False).hexdigest()

    async def __call__(self, redis: Client, keys: Sequence[str], *arguments: Argument) -> Any:
        try:
            return await call(redis, "EVALSHA", self._digest, len(keys), *keys, *arguments)
        except NoScriptError:
            # Not SCRIPT LOAD, which on a cluster needs every shard to be up.
            return await call(redis, "EVAL", self._source, len(keys), *keys, *arguments)


def _refused(reason: str) -> SettingsError:
    return SettingsError(reason, field="redis_url")


def _split(url: str) -> SplitResult:
    scheme, _, rest = url.strip().partition("://")
    if scheme.lower() not in _SCHEMES:
        raise _refused("must start with one of " + ", ".join(f"{known}://" for known in _SCHEMES))
    if scheme.lower() == "unix":
        return urlsplit(url.strip())
    # urlsplit refuses a list of IPv6 hosts, so the hosts are cut out by hand.
    location, _, query = rest.partition("?")
    netloc, slash, path = location.partition("/")
    if "@" in path:
        raise _refused("percent-encode any / ? or @ in the password")
    return SplitResult(scheme.lower(), netloc, slash + path, query, "")


def _url_options(parts: SplitResult) -> dict[str, Any]:
    options: dict[str, Any] = dict(parse_qsl(parts.query.replace("+", "%2B")))
    tls = parts.scheme.startswith("rediss")
    allowed = _LOGIN_OPTIONS | (_TLS_OPTIONS if tls else set())
    allowed |= _SENTINEL_OPTIONS if parts.scheme.endswith("sentinel") else set()
    if not options.keys() <= allowed:
        # The unknown one is not named, since it may be the tail of a password.
        raise _refused(f"{parts.scheme}:// takes only these options: {', '.join(sorted(allowed))}")
    username, _, password = parts.netloc.rpartition("@")[0].partition(":")
    options |= {key: unquote(text) for key, text in (("username", username), ("password", password)) if text}
    if "db" in options:
        options["db"] = _database(options["db"])
    if tls:
        if options.get("ssl_cert_reqs", "required") not in ("none", "optional", "required"):
            raise _refused("ssl_cert_reqs must be none, optional or required")
        for name in ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile"):
            if name in options and not Path(options[name]).is_file():
                raise _refused(f"{name} names no file: {options[name]}")
        checked = options.get("ssl_check_hostname", "true").lower() not in ("false", "no", "0")
        options |= {"ssl": True, "ssl_check_hostname": checked}
    return options


def _database(text: str) -> int:
    if not text.isdecimal():
        raise _refused("the database must be a number")
    return int(text)


def _hosts(parts: SplitResult, *, default_port: int) -> list[tuple[str, int]]:
    try:
        addresses = [urlsplit(f"//{host.strip()}") for host in parts.netloc.rpartition("@")[2].split(",")]
        return [(address.hostname or "localhost", address.port or default_port) for address in addresses]
    except ValueError:
        raise _refused("expected host:port, or several with commas between") from None


def _through_sentinels(parts: SplitResult, options: dict[str, Any], fixed: dict[str, Any]) -> Redis:
    service, _, database = parts.path.strip("/").partition("/")
    if not service:
        raise _refused("name the monitored primary, as in redis+sentinel://host:26379/mymaster")
    if database:
        options["db"] = _database(database)
    login = {key.removeprefix("sentinel_"): options.pop(key) for key in _SENTINEL_OPTIONS & options.keys()}
    tls = {key: value for key, value in options.items() if key.startswith("ssl")}
    sentinels = Sentinel(_hosts(parts, default_port=26379), sentinel_kwargs=login | tls | fixed)
    return cast("Redis", sentinels.master_for(unquote(service), **options, **fixed))


def _is_cluster_node(host: str, port: int, options: dict[str, Any]) -> bool:
    quick: dict[str, Any] = {"socket_timeout": _PROBE_SECONDS, "socket_connect_timeout": _PROBE_SECONDS}
    once = blocking.retry.Retry(NoBackoff(), 0)
    try:
        with blocking.Redis(host, port, retry=once, protocol=2, **{**options, "db": 0}, **quick) as probe:
            return bool(probe.info("cluster").get("cluster_enabled"))
    except REDIS_ERRORS:
        return False
