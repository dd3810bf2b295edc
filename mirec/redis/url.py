"""Parses `redis_url`. Error messages never repeat any part of it that could be a password."""

import ssl
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from mirec.errors import SettingsError

_SCHEMES = ("redis", "rediss", "redis+cluster", "rediss+cluster", "redis+sentinel", "rediss+sentinel", "unix")
_LOGIN_OPTIONS = {"username", "password", "db"}
_TLS_FILE_OPTIONS = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
_TLS_FLAG_OPTIONS = ("ssl_include_verify_flags", "ssl_exclude_verify_flags")
_TLS_OPTIONS = {*_TLS_FILE_OPTIONS, *_TLS_FLAG_OPTIONS, "ssl_cert_reqs", "ssl_check_hostname"}
_SENTINEL_OPTIONS = {"sentinel_username", "sentinel_password"}


@dataclass(frozen=True)
class RedisAddress:
    """A parsed `redis_url`.

    `name` is the path of a Unix socket, or the name under which the Sentinels know the primary. `options` are
    keyword arguments for redis-py. `names_database` is whether the path or `db=` has a number other than 0.
    """

    kind: Literal["unix", "server", "cluster", "sentinel"]
    hosts: list[tuple[str, int]]
    name: str
    options: dict[str, Any]
    names_database: bool = False


def parse_redis_url(url: str) -> RedisAddress:
    """Parse a standalone, Sentinel, cluster or Unix socket URL. Raises SettingsError if it is invalid."""
    parts = _split(url)
    options = _url_options(parts)
    if parts.scheme == "unix":
        return RedisAddress("unix", [], unquote(parts.path), options)
    sentinel = parts.scheme.endswith("sentinel")
    database = parts.path.strip("/")
    name, _, database = database.partition("/") if sentinel else ("", "", database)
    names_database = bool(options.get("db") or (database and _parse_database(database)))
    if database:
        options["db"] = _parse_database(database)
    hosts = _parse_hosts(parts, default_port=26379 if sentinel else 6379)
    if sentinel:
        if not name:
            raise _url_error("name the monitored primary, as in redis+sentinel://host:26379/mymaster")
        return RedisAddress("sentinel", hosts, unquote(name), options)
    if not parts.scheme.endswith("cluster") and len(hosts) == 1:
        return RedisAddress("server", hosts, "", options, names_database)
    address = RedisAddress("cluster", hosts, "", options, names_database)
    require_database_zero(address)
    return address


def require_database_zero(cluster: RedisAddress) -> None:
    """Raise SettingsError if a cluster's URL names another database, whose keys would end up in 0."""
    if cluster.names_database:
        raise _url_error("a cluster has only database 0; use `namespace` to keep deployments apart")


def _url_error(reason: str) -> SettingsError:
    return SettingsError(reason, field="redis_url")


def _split(url: str) -> SplitResult:
    scheme, _, rest = url.strip().partition("://")
    if scheme.lower() not in _SCHEMES:
        raise _url_error("must start with one of " + ", ".join(f"{known}://" for known in _SCHEMES))
    if scheme.lower() == "unix":
        return urlsplit(url.strip())
    # urlsplit rejects a list of IPv6 hosts, so the URL is split by hand.
    location, _, query = rest.partition("?")
    netloc, slash, path = location.partition("/")
    if "@" in path:
        raise _url_error("percent-encode any / ? or @ in the password")
    return SplitResult(scheme.lower(), netloc, slash + path, query, "")


def _url_options(parts: SplitResult) -> dict[str, Any]:
    options: dict[str, Any] = dict(parse_qsl(parts.query.replace("+", "%2B")))
    tls = parts.scheme.startswith("rediss")
    allowed = _LOGIN_OPTIONS | (_TLS_OPTIONS if tls else set())
    allowed |= _SENTINEL_OPTIONS if parts.scheme.endswith("sentinel") else set()
    if not options.keys() <= allowed:
        # The unknown option is not named, since it may be the end of a password.
        raise _url_error(f"{parts.scheme}:// takes only these options: {', '.join(sorted(allowed))}")
    username, _, password = parts.netloc.rpartition("@")[0].partition(":")
    options |= {key: unquote(text) for key, text in (("username", username), ("password", password)) if text}
    if "db" in options:
        options["db"] = _parse_database(options["db"])
    if tls:
        if options.get("ssl_cert_reqs", "required") not in ("none", "optional", "required"):
            raise _url_error("ssl_cert_reqs must be none, optional or required")
        for name in _TLS_FILE_OPTIONS:
            if name in options and not Path(options[name]).is_file():
                raise _url_error(f"{name} names no file: {options[name]}")
        options |= {
            name: _parse_verify_flags(name, options[name]) for name in _TLS_FLAG_OPTIONS if name in options
        }
        check_hostname = options.get("ssl_check_hostname", "true").lower() not in ("false", "no", "0")
        options |= {"ssl": True, "ssl_check_hostname": check_hostname}
    return options


def _parse_verify_flags(option: str, text: str) -> list[ssl.VerifyFlags]:
    """Parse names of `ssl.VerifyFlags` as redis-py does: with commas between, and optionally in brackets."""
    known = ssl.VerifyFlags.__members__
    # A URL encoder may have written the space after a comma as a plus sign.
    names = [name.strip("[] +") for name in text.split(",")]
    if not all(name in known for name in names):
        raise _url_error(f"{option} takes these names, with commas between: {', '.join(sorted(known))}")
    return [known[name] for name in names]


def _parse_database(text: str) -> int:
    if not text.isdecimal():
        raise _url_error("the database must be a number")
    return int(text)


def _parse_hosts(parts: SplitResult, *, default_port: int) -> list[tuple[str, int]]:
    try:
        addresses = [urlsplit(f"//{host.strip()}") for host in parts.netloc.rpartition("@")[2].split(",")]
        return [(address.hostname or "localhost", address.port or default_port) for address in addresses]
    except ValueError:
        raise _url_error("expected host:port, or several with commas between") from None
