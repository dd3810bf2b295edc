"""The URL of a running mirec server."""

DEFAULT_URL = "http://127.0.0.1:8000"


def with_scheme(url: str) -> str:
    """Prefix `http://` to a URL that has no scheme."""
    return url if "://" in url else f"http://{url}"
