"""Where a running mirec is found."""

DEFAULT_URL = "http://127.0.0.1:8000"


def with_scheme(url: str) -> str:
    return url if "://" in url else f"http://{url}"
