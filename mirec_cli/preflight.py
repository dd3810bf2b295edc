"""The checks of `mirec check`: faults that would stop a deploy from starting, or lose its counts later."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Literal

from msgspec import Struct

from mirec.bundle.compatibility import check_arms, load_for_feed
from mirec.bundle.folder import RUNS_FILE
from mirec.daemon_thread import in_daemon_thread
from mirec.errors import MirecError
from mirec.experiments.caps import arms_over_caps
from mirec.kernels import compiled
from mirec.redis.connection import REDIS_ERRORS, Client, connect, redacted_url
from mirec.redis.inspection import Denied, find_denied, primaries_info, require_writable
from mirec.redis.keys import Keys
from mirec.settings import FeedSettings, Settings, load_settings
from mirec.store.bounds import feed_in_force, read_overrides
from mirec.store.data_loss import RESTARTS_UNDETECTED
from mirec.store.feed import FeedStore
from mirec.store.status import read_published
from mirec_cli.processes.checks import require_safe_address
from mirec_cli.retraining.requirements import missing_extra

_REDIS_TIMEOUT_SECONDS = 3
_MODEL_TIMEOUT_SECONDS = 20


class Finding(Struct):
    """The result of one check. A warning does not make the command fail."""

    result: Literal["ok", "warning", "failed"]
    check: str
    detail: str


async def preflight(config: Path) -> list[Finding]:
    """Run every check on a settings file. Nothing is written, on disk or in Redis."""
    try:
        settings = load_settings(config)
    except MirecError as error:
        return [Finding("failed", "settings", str(error))]
    feeds = ", ".join(f"{name} ({', '.join(feed.channels)})" for name, feed in settings.feeds.items())
    return [
        Finding("ok", "settings", f"the bounds and rules can hold for {feeds}"),
        _check_access(settings),
        _check_kernels(),
        *(_check_model_in_time(name, feed) for name, feed in settings.feeds.items()),
        *(_check_experiment(name, feed) for name, feed in settings.feeds.items() if feed.experiments),
        *(_check_retraining(name, settings) for name, feed in settings.feeds.items() if feed.retrain),
        *(await _check_redis(settings) if settings.redis_url else [_check_embedded_valkey(settings)]),
    ]


def _check_access(settings: Settings) -> Finding:
    try:
        require_safe_address(settings)
    except MirecError as error:
        return Finding("failed", "access", str(error))
    api, viewer, admin = map(len, (settings.api_keys, settings.viewer_keys, settings.admin_keys))
    if viewer or admin:
        client = f", {len(settings.client_keys)} client" if settings.client_keys else ""
        return Finding("ok", "access", f"keys: {api} API, {viewer} viewer, {admin} admin{client}")
    if api:
        return Finding("warning", "access", "with no viewer or admin key, nobody can read shares or metrics")
    if settings.insecure:
        return Finding("warning", "access", f"no keys: anyone who reaches {settings.host} can change bounds")
    return Finding("ok", "access", "no keys, and open to this machine only")


def _check_kernels() -> Finding:
    if compiled:
        return Finding("ok", "kernels", "the compiled ones run")
    detail = "NumPy's run, which are slower: install a C compiler and Python's headers, and then mirec again"
    return Finding("warning", "kernels", detail)


def _check_model_in_time(name: str, feed: FeedSettings) -> Finding:
    try:
        return in_daemon_thread(partial(_check_model, name, feed)).result(_MODEL_TIMEOUT_SECONDS)
    except TimeoutError:
        detail = f"reading {feed.model} took over {_MODEL_TIMEOUT_SECONDS} s; does its volume hang?"
        return Finding("failed", f"model of {name}", detail)


def _check_model(name: str, feed: FeedSettings) -> Finding:
    check = f"model of {name}"
    path = feed.model
    if path is None:
        return Finding("ok", check, "none: pages are blended by the callers' scores")
    try:
        holds_no_model = not path.is_file() and {entry.name for entry in path.glob("[!.]*")} <= {RUNS_FILE}
        if feed.retrain and holds_no_model:
            return Finding(
                "ok", check, f"none yet: callers' scores stand in until one is trained into {path}"
            )
        if not path.exists():
            return Finding(
                "failed", check, f"{path} does not exist; if a model is to come, make it an empty folder"
            )
        if holds_no_model:
            return Finding(
                "warning", check, f"{path} is empty: callers' scores stand in until it holds a bundle"
            )
        bundle = load_for_feed(name, feed, path)
    except (MirecError, OSError) as error:
        return Finding("failed", check, str(error))
    if unknown := [action for action in feed.weights if action not in bundle.actions]:
        return Finding(
            "warning", check, f"{bundle.id} does not predict {', '.join(unknown)}, which has a weight"
        )
    return Finding("ok", check, f"{bundle.id} loads, and predicts {', '.join(bundle.actions)}")


def _check_experiment(name: str, feed: FeedSettings) -> Finding:
    check = f"experiment on {name}"
    try:
        in_daemon_thread(partial(check_arms, name, feed)).result(_MODEL_TIMEOUT_SECONDS)
    except TimeoutError:
        return Finding("failed", check, f"reading its models took over {_MODEL_TIMEOUT_SECONDS} s")
    except (MirecError, OSError) as error:
        return Finding("failed", check, str(error))
    if over_cap := next(arms_over_caps(feed, feed.arms), None):
        return Finding("warning", check, over_cap.detail)
    return Finding("ok", check, f"{feed.experiment} has the arms {', '.join(feed.arms)}")


def _check_retraining(name: str, settings: Settings) -> Finding:
    check = f"retraining of {name}"
    feed = settings.feeds[name]
    if problem := missing_extra():
        # With a Redis of its own, the deployment may run `mirec retrain` from another installation.
        return Finding("warning" if settings.redis_url else "failed", check, problem)
    needed = f"{feed.retrain_min_pages:,} pages and {feed.retrain_min_actions:,} actions"
    return Finding("ok", check, f"torch is installed; a run needs {needed} in the logs")


def _check_embedded_valkey(settings: Settings) -> Finding:
    folder = settings.data_dir
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        return Finding("failed", "Redis", f"data_dir: {nearest} is not a folder that this user can write to")
    return Finding("ok", "Redis", f"no redis_url: `mirec up` runs its own Valkey in {folder}")


async def _check_redis(settings: Settings) -> list[Finding]:
    address = redacted_url(settings.redis_address)
    try:
        redis = connect(settings.redis_address, timeout=_REDIS_TIMEOUT_SECONDS)
    except MirecError as error:
        return [Finding("failed", "Redis", str(error))]
    try:
        denied = await find_denied(redis, _sample_keys(settings))
        if denied.commands or denied.keys:
            return [Finding("failed", "Redis", f"Redis at {address} {_describe_denied(denied, settings)}")]
        await require_writable(redis, Keys(settings.namespace))
        return [
            Finding(
                "ok", "Redis", f"{address} answers, takes writes and allows every command that mirec needs"
            ),
            *_check_server_settings(await primaries_info(redis)),
            *[await _check_stored_state(redis, settings, name) for name in settings.feeds],
        ]
    except REDIS_ERRORS as error:
        return [Finding("failed", "Redis", f"cannot use Redis (7.0 or later) at {address}: {error}")]
    finally:
        with suppress(*REDIS_ERRORS):
            await redis.aclose()


def _sample_keys(settings: Settings) -> list[str]:
    """A key under each kind of hash tag, for each feed."""
    keys = Keys(settings.namespace)
    return [
        keys.shared("probe"),
        keys.record("item", "probe"),
        *(keys.feed(name, "probe") for name in settings.feeds),
        *(keys.partition(name, 0, "probe") for name in settings.feeds),
    ]


def _describe_denied(denied: Denied, settings: Settings) -> str:
    faults = []
    if denied.commands:
        faults.append(f"may not run {', '.join(sorted(denied.commands))}")
    if denied.keys:
        faults.append(f"needs the key pattern ~{settings.namespace}:* to use keys such as {min(denied.keys)}")
    return f"does not let this user read and write as mirec does: it {', and '.join(faults)}"


def _check_server_settings(servers: list[dict[str, Any]] | None) -> Iterator[Finding]:
    if servers is None or not all(server.get("run_id") for server in servers):
        yield Finding("warning", "restarts", RESTARTS_UNDETECTED)
    if servers is None:
        yield Finding(
            "warning", "eviction", "maxmemory-policy is unknown without INFO; it must be noeviction"
        )
        yield Finding("warning", "persistence", "appendonly is unknown without INFO; it should be yes")
        return

    policies = {server.get("maxmemory_policy") for server in servers} - {"noeviction"}
    if named := sorted(filter(None, policies)):
        detail = f"Redis's maxmemory-policy is {named[0]}, which can delete counts: set noeviction"
        yield Finding("failed", "eviction", detail)
    elif policies:
        yield Finding(
            "warning", "eviction", "Redis does not tell its maxmemory-policy; it must be noeviction"
        )
    else:
        yield Finding("ok", "eviction", "maxmemory-policy is noeviction")

    if any(server.get("aof_last_write_status", "ok") != "ok" for server in servers):
        yield Finding("failed", "persistence", "Redis cannot write its append-only file; is the disk full?")
    elif all(server.get("aof_enabled") for server in servers):
        yield Finding("ok", "persistence", "the append-only file is on")
    else:
        detail = "a restart of Redis loses the counts since its last snapshot: set appendonly yes"
        yield Finding("warning", "persistence", detail)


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
        return Finding("failed", check, f"the live bounds of {name} cannot hold beside this file: {conflict}")
    if overridden := [each for each in settings.feeds[name].bounded if each in overrides]:
        return Finding("warning", check, f"live bounds override this file for {', '.join(overridden)}")
    return Finding("ok", check, "readable, and no live bound overrides this file")
