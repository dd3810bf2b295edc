"""Runs a call's `Steps` over HTTP with httpx, either blocking or async."""

import asyncio
import ipaddress
import time
from typing import Any

import httpx

from mirec import __version__
from mirec.client.errors import DeadlineError, UnavailableError
from mirec.client.retry import HttpRequest, RawResponse, Steps, T
from mirec.errors import InvalidInputError
from mirec.wire.address import DEFAULT_URL, with_scheme


def http_options(url: str, key: str | None, connections: int) -> dict[str, Any]:
    """Validate the URL and key, and return the keyword arguments for an httpx client."""
    address = _checked_address(url)
    headers = {"Content-Type": "application/json", "User-Agent": f"mirec/{__version__}"}
    # A key read from a file often ends in a newline.
    if key := (key or "").strip():
        if not key.isprintable():
            raise InvalidInputError("holds a control character", field="key")
        headers["Authorization"] = f"Bearer {key}"
    return {
        "base_url": address,
        "headers": httpx.Headers(headers, encoding="utf-8"),
        "limits": httpx.Limits(max_connections=connections, max_keepalive_connections=connections),
        "timeout": None,
        # A proxy named in the environment cannot reach this machine's loopback, and would see the key.
        "trust_env": not _is_loopback(address.host),
    }


def run_blocking(http: httpx.Client, steps: Steps[T]) -> T:
    """Send each request that `steps` yields, pass it the outcome, and return its result."""
    try:
        request = next(steps)
        while True:
            if request.delay_seconds:
                time.sleep(request.delay_seconds)
            request = steps.send(_send_blocking(http, request))
    except StopIteration as done:
        result: T = done.value
        return result


async def run_async(http: httpx.AsyncClient, steps: Steps[T]) -> T:
    """The async form of `run_blocking`."""
    try:
        request = next(steps)
        while True:
            if request.delay_seconds:
                await asyncio.sleep(request.delay_seconds)
            request = steps.send(await _send_async(http, request))
    except StopIteration as done:
        result: T = done.value
        return result


class _TimeLeft(dict[str, float]):
    """A replacement for httpx's dict of timeouts that enforces one deadline over the whole request.

    httpx has separate timeouts for the pool, connecting, writing and reading. It looks each one up as that
    stage starts, so answering every look-up with the time left makes them one deadline.
    """

    def __init__(self, seconds: float) -> None:
        self._ends_at = time.monotonic() + seconds

    def get(self, *_: object) -> float:
        left = self._ends_at - time.monotonic()
        # Zero would make the socket non-blocking.
        return max(left, 1e-6)

    def check(self) -> None:
        if time.monotonic() > self._ends_at:
            raise TimeoutError


def _send_blocking(http: httpx.Client, request: HttpRequest) -> RawResponse | UnavailableError:
    time_left = _TimeLeft(request.timeout_seconds)
    try:
        with http.stream(
            request.method, request.path, content=request.body, extensions={"timeout": time_left}
        ) as response:
            body = bytearray()
            for chunk in response.iter_bytes():
                body += chunk
                time_left.check()
            return RawResponse(response.status_code, response.headers, bytes(body))
    except (httpx.RequestError, TimeoutError) as error:
        return _unavailable(http.base_url, request, error)


async def _send_async(http: httpx.AsyncClient, request: HttpRequest) -> RawResponse | UnavailableError:
    try:
        async with asyncio.timeout(request.timeout_seconds):
            response = await http.request(request.method, request.path, content=request.body)
            return RawResponse(response.status_code, response.headers, response.content)
    except (httpx.RequestError, TimeoutError) as error:
        return _unavailable(http.base_url, request, error)


def _unavailable(address: httpx.URL, request: HttpRequest, error: Exception) -> UnavailableError:
    server = f"{address.scheme}://{address.netloc.decode()}"
    if isinstance(error, httpx.TimeoutException | TimeoutError):
        return DeadlineError(f"{server} did not answer within {request.timeout_seconds:.3g} s")
    return UnavailableError(f"cannot reach {server}: {str(error) or type(error).__name__}")


def _checked_address(url: str) -> httpx.URL:
    try:
        address = httpx.URL(with_scheme(url))
        if address.scheme in ("http", "https") and address.host and 0 <= (address.port or 0) <= 65535:
            return address
    except httpx.InvalidURL:
        pass
    raise InvalidInputError(f"expected an address such as {DEFAULT_URL}", field="url")


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    return address.is_loopback or address.is_unspecified
