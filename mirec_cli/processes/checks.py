"""Checks that `serve` and `up` make before starting any child, so that a mistake is reported only once."""

import ipaddress
from concurrent.futures import Future, wait
from functools import partial

from mirec.daemon_thread import in_daemon_thread
from mirec.errors import SettingsError
from mirec.redis.connection import connect
from mirec.settings import Settings

# A bundle that takes longer to load is left to the workers, which serve without it while its volume hangs.
_BUNDLE_SECONDS = 3


def require_servable(settings: Settings) -> None:
    """Raise MirecError for an unsafe address, a malformed Redis URL or an unusable bundle."""
    require_safe_address(settings)
    connect(settings.redis_address)
    if any(feed.model or feed.arms_with_own_model for feed in settings.feeds.values()):
        _require_usable_bundles(settings)


def _require_usable_bundles(settings: Settings) -> None:
    # Imported here because ONNX Runtime is slow to load, and is needed only if there is a model.
    from mirec.bundle import bundle_stamp
    from mirec.bundle.compatibility import check_arms, load_for_feed

    def check(name: str) -> None:
        feed = settings.feeds[name]
        if feed.model is not None and bundle_stamp(feed.model) is not None:
            load_for_feed(name, feed, feed.model)
        check_arms(name, feed)

    checks = [in_daemon_thread(partial(check, name)) for name in settings.feeds]
    wait(checks, _BUNDLE_SECONDS)
    for finished in filter(Future.done, checks):
        finished.result()


def require_safe_address(settings: Settings) -> None:
    """Refuse to listen on a non-loopback address without keys, unless `insecure` is set."""
    if settings.api_keys or settings.viewer_keys or settings.admin_keys or settings.insecure:
        return
    try:
        loopback = ipaddress.ip_address(settings.host).is_loopback
    except ValueError:
        loopback = settings.host == "localhost"
    if not loopback:
        raise SettingsError(
            f"{settings.host} is beyond loopback, with no keys: set MIREC_API_KEYS, or pass --insecure",
            field="host",
        )


def url_of(settings: Settings) -> str:
    """The URL at which this machine reaches the server."""
    host = {"0.0.0.0": "127.0.0.1", "::": "127.0.0.1"}.get(settings.host, settings.host)
    return f"http://[{host}]:{settings.port}" if ":" in host else f"http://{host}:{settings.port}"
