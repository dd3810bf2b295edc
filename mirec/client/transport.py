"""Carries out a call's steps over HTTP, blocking or not."""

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
    try:
        send = next(steps)
        while True:
            if send.after:
                time.sleep(send.after)
            send = steps.send(_send_blocking(http, send))
    except StopIteration as done:
        result: T = done.value
        return result


async def run_async(http: httpx.AsyncClient, steps: Steps[T]) -> T:
    try:
        send = next(steps)
        while True:
            if send.after:
                await asyncio.sleep(send.after)
            send = steps.send(await _send_async(http, send))
    except StopIteration as done:
        result: T = done.value
        return result


class _TimeLeft(dict[str, float]):
    """httpx gives the pool, connecting, writing and reading a timeout each. It looks each one up as that
    stage starts, so answering with the time left makes them one deadline."""

    def __init__(self, seconds: float) -> None:
        self._ends_at = time.monotonic() + seconds

    def get(self, *_: object) -> float:
        left = self._ends_at - time.monotonic()
        # Zero would make the socket non-blocking.
        return max(left, 1e-6)

    def check(self) -> None:
        if time.monotonic() > self._ends_at:
            raise TimeoutError


def _send_blocking(http: httpx.Client, send: HttpRequest) -> RawResponse | UnavailableError:
    time_left = _TimeLeft(send.within)
    try:
        with http.stream(
            send.method, send.path, content=send.body, extensions={"timeout": time_left}
        ) as reply:
            body = bytearray()
            for chunk in reply.iter_bytes():
                body += chunk
                time_left.check()
            return RawResponse(reply.status_code, reply.headers, bytes(body))
    except (httpx.RequestError, TimeoutError) as error:
        return _unavailable(http.base_url, send, error)


async def _send_async(http: httpx.AsyncClient, send: HttpRequest) -> RawResponse | UnavailableError:
    try:
        async with asyncio.timeout(send.within):
            reply = await http.request(send.method, send.path, content=send.body)
            return RawResponse(reply.status_code, reply.headers, reply.content)
    except (httpx.RequestError, TimeoutError) as error:
        return _unavailable(http.base_url, send, error)


def _unavailable(address: httpx.URL, send: HttpRequest, error: Exception) -> UnavailableError:
    server = f"{address.scheme}://{address.netloc.decode()}"
    if isinstance(error, httpx.TimeoutException | TimeoutError):
        return DeadlineError(f"{server} did not answer within {send.within:.3g} s")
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
