"""What `serve` and `up` check before they start anything, so that a mistake is refused once."""

import ipaddress

from mirec.errors import SettingsError
from mirec.redis.connection import connect
from mirec.settings import Settings


def require_servable(settings: Settings) -> None:
    require_safe_address(settings)
    connect(settings.redis_address)
    for name, feed in settings.feeds.items():
        if feed.model is not None:
            # ONNX Runtime is slow to import, and a supervisor has no other use for it.
            from mirec.bundle import bundle_stamp
            from mirec.bundle.compatibility import load_for_feed

            if bundle_stamp(feed.model) is not None:
                load_for_feed(name, feed, feed.model)


def require_safe_address(settings: Settings) -> None:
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
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    return f"http://[{host}]:{settings.port}" if ":" in host else f"http://{host}:{settings.port}"
