"""The checks of a set-up. They write nothing, on disk or in Redis.

`mirec check` prints them, and `up`, `serve` and `controller` start only if they pass.
"""

import asyncio
import ipaddress
import os
import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from mirec.errors import MirecError
from mirec.kernels import import_error
from mirec.settings import Settings, load_settings
from mirec_cli.preflight.finding import Finding
from mirec_cli.preflight.idle_settings import idle_settings
from mirec_cli.preflight.models import check_models
from mirec_cli.preflight.redis_server import check_redis
from mirec_cli.retraining.requirements import missing_extra

Command = Literal["up", "serve", "controller"]

# How long the models may take to load. At a start, slower ones are left to the workers, which serve without
# a model while its volume hangs.
_CHECK_MODEL_SECONDS = 20
_START_MODEL_SECONDS = 3
_ASK_REDIS_AGAIN_SECONDS = 1


def preflight(config: Path) -> list[Finding]:
    """Run every check on a settings file."""
    try:
        settings = load_settings(config)
    except MirecError as error:
        return [Finding("failed", "settings", str(error))]
    return [*_check_locally(settings, "up", _CHECK_MODEL_SECONDS), *asyncio.run(check_redis(settings))]


@contextmanager
def checked_start(settings: Settings, command: Command) -> Iterator[None]:
    """Run the block, or raise MirecError if a check of what `command` uses fails.

    If Redis cannot be checked yet, the block runs meanwhile, and is stopped should the check then fail.
    """
    _require(_check_locally(settings, command, _START_MODEL_SECONDS))
    if _is_redis_checked(settings):
        yield
        return
    ended = threading.Event()
    refusals: list[MirecError] = []

    def check_once_redis_is_back() -> None:
        try:
            while not (ended.wait(_ASK_REDIS_AGAIN_SECONDS) or _is_redis_checked(settings)):
                pass
        except MirecError as error:
            refusals.append(error)
            if not ended.is_set():
                os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=check_once_redis_is_back, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
    if refusals:
        raise refusals[0]


def _is_redis_checked(settings: Settings) -> bool:
    """Return False if Redis is away, and raise MirecError if it is set up wrongly."""
    findings = asyncio.run(check_redis(settings))
    _require(findings)
    return not any(finding.is_transient and finding.check == "Redis" for finding in findings)


def _require(findings: Iterable[Finding]) -> None:
    if faults := [each.detail for each in findings if each.result == "failed" and not each.is_transient]:
        raise MirecError("; ".join(faults))


def _check_locally(settings: Settings, command: Command, model_seconds: float) -> Iterator[Finding]:
    """Run the checks that need no Redis. A controller has no keys or models, and rankers no data folder."""
    yield _check_settings(settings)
    if command != "controller":
        yield _check_access(settings)
        yield _check_kernels()
        yield from check_models(settings, model_seconds)
    if command == "up":
        yield from (
            _check_retraining(name, settings) for name, feed in settings.feeds.items() if feed.retrain
        )
        if not settings.redis_url:
            yield _check_embedded_valkey(settings)


def _check_settings(settings: Settings) -> Finding:
    if idle := [each for name, feed in settings.feeds.items() for each in idle_settings(name, feed)]:
        return Finding("failed", "settings", "; ".join(idle))
    feeds = ", ".join(f"{name} ({', '.join(feed.channels)})" for name, feed in settings.feeds.items())
    return Finding("ok", "settings", f"the bounds and rules can hold for {feeds}")


def _check_access(settings: Settings) -> Finding:
    api, viewer, admin = map(len, (settings.api_keys, settings.viewer_keys, settings.admin_keys))
    if viewer or admin:
        client = f", {len(settings.client_keys)} client" if settings.client_keys else ""
        return Finding("ok", "access", f"keys: {api} API, {viewer} viewer, {admin} admin{client}")
    if api:
        return Finding("warning", "access", "with no viewer or admin key, nobody can read shares or metrics")
    if settings.insecure:
        return Finding("warning", "access", f"no keys: anyone who reaches {settings.host} can change bounds")
    if _is_loopback(settings.host):
        return Finding("ok", "access", "no keys, and open to this machine only")
    detail = f"host: {settings.host} is beyond loopback, with no keys: set MIREC_API_KEYS, or pass --insecure"
    return Finding("failed", "access", detail)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _check_kernels() -> Finding:
    if import_error is None:
        return Finding("ok", "kernels", "the compiled ones run")
    advice = "install a C compiler and Python's headers, and then mirec again"
    return Finding("warning", "kernels", f"NumPy's run, which are slower ({import_error}): {advice}")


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
