"""Checks that the Redis at `redis_url` keeps what it is given, and lets mirec do its work."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from redis.exceptions import AuthenticationError

from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, Client, connect, redacted_url
from mirec.redis.inspection import Denied, find_denied, primaries_info, require_writable
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.bounds import feed_in_force, read_overrides
from mirec.store.data_loss import RESTARTS_UNDETECTED
from mirec.store.feed import FeedStore
from mirec.store.status import read_published
from mirec_cli.preflight.finding import Finding

_TIMEOUT_SECONDS = 3
_OLDEST_VERSION = 7


async def check_redis(settings: Settings) -> list[Finding]:
    """Return the findings, or none if the Redis is the embedded Valkey, which mirec sets up itself."""
    if not settings.redis_url:
        return []
    address = redacted_url(settings.redis_address)
    try:
        redis = connect(settings.redis_address, timeout=_TIMEOUT_SECONDS)
    except MirecError as error:
        return [Finding("failed", "Redis", str(error))]
    findings: list[Finding] = []
    try:
        if problem := await _why_unusable(redis, settings):
            return [Finding("failed", "Redis", f"Redis at {address} {problem}")]
        findings += _check_durability(await primaries_info(redis), settings)
        await require_writable(redis, Keys(settings.namespace))
        findings += [await _check_stored_state(redis, settings, name) for name in settings.feeds]
    except REDIS_ERRORS as error:
        is_login_refused = any(isinstance(each, AuthenticationError) for each in (error, error.__cause__))
        detail = f"cannot use Redis at {address}: {error}"
        return [Finding("failed", "Redis", detail, is_transient=not is_login_refused), *findings]
    finally:
        with suppress(*REDIS_ERRORS):
            await redis.aclose()
    detail = f"{address} answers, takes writes and allows every command that mirec needs"
    return [Finding("ok", "Redis", detail), *findings]


async def _why_unusable(redis: Client, settings: Settings) -> str | None:
    """Say if Redis is too old, or forbids a command or key that mirec needs."""
    keys = Keys(settings.namespace)
    # A key under each kind of hash tag, for each feed.
    sample_keys = [
        keys.shared("probe"),
        keys.record("item", "probe"),
        *(keys.feed(name, "probe") for name in settings.feeds),
        *(keys.partition(name, 0, "probe") for name in settings.feeds),
    ]
    try:
        denied = await find_denied(redis, sample_keys)
    except REDIS_ERRORS:
        for server in await primaries_info(redis) or ():
            if int(str(server["redis_version"]).partition(".")[0]) < _OLDEST_VERSION:
                return f"is version {server['redis_version']}, and mirec needs {_OLDEST_VERSION}.0 or later"
        raise
    return _describe_denied(denied, settings) if denied.commands or denied.keys else None


def _describe_denied(denied: Denied, settings: Settings) -> str:
    faults = []
    if denied.commands:
        faults.append(f"may not run {', '.join(sorted(denied.commands))}")
    if denied.keys:
        faults.append(f"needs the key pattern ~{settings.namespace}:* to use keys such as {min(denied.keys)}")
    return f"does not let this user read and write as mirec does: it {', and '.join(faults)}"


def _check_durability(servers: list[dict[str, Any]] | None, settings: Settings) -> Iterator[Finding]:
    """Check the INFO of each primary, which is None if this user may not read it."""

    def lossy(check: str, detail: str) -> Finding:
        if settings.allow_lossy_redis:
            return Finding("warning", check, detail)
        return Finding("failed", check, f"{detail}, or accept the risk with allow_lossy_redis = true")

    if servers is None or not all(server.get("run_id") for server in servers):
        yield Finding("warning", "restarts", RESTARTS_UNDETECTED)
    if servers is None:
        yield lossy("eviction", "without INFO, mirec cannot tell if Redis evicts or keeps data: allow INFO")
        return

    policies = {server.get("maxmemory_policy") or "unknown" for server in servers}
    if evicting := policies - {"noeviction"}:
        detail = f"Redis's maxmemory-policy is {min(evicting)}, which can delete counts, blocks and features"
        yield lossy("eviction", f"{detail}: set it to noeviction")
    else:
        yield Finding("ok", "eviction", "maxmemory-policy is noeviction")

    if any(server.get("aof_last_write_status", "ok") != "ok" for server in servers):
        detail = "Redis cannot write its append-only file; is the disk full?"
        yield Finding("failed", "persistence", detail, is_transient=True)
    elif all(server.get("aof_enabled") for server in servers):
        yield Finding("ok", "persistence", "the append-only file is on")
    elif all(server.get("aof_enabled") or server.get("connected_slaves") for server in servers):
        yield Finding("ok", "persistence", "there is a replica in place of an append-only file")
    else:
        detail = (
            "Redis has no append-only file and no replica, so a restart loses counts, blocks and features"
        )
        yield lossy("persistence", f"{detail}: set appendonly yes")


async def _check_stored_state(redis: Client, settings: Settings, name: str) -> Finding:
    check = f"state of {name}"
    store = FeedStore(redis, Keys(settings.namespace), name)
    try:
        await read_published(store)
        overrides = await read_overrides(store)
    except MirecError as error:
        return Finding("failed", check, str(error))
    _, conflict = feed_in_force(settings.feeds[name], overrides)
    if conflict:
        # Live bounds can be changed only through a ranker, so one has to start.
        detail = f"the live bounds of {name} cannot hold beside this file: {conflict}"
        return Finding("failed", check, detail, is_transient=True)
    if overridden := [each for each in settings.feeds[name].bounded if each in overrides]:
        return Finding("warning", check, f"live bounds override this file for {', '.join(overridden)}")
    return Finding("ok", check, "readable, and no live bound overrides this file")
