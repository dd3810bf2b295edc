"""Health probes: /healthz succeeds while the event loop runs, and /readyz while Redis also responds."""

import asyncio
import contextlib
from functools import partial
from http import HTTPStatus

from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, Client, call

_REQUEST_TIMEOUT_SECONDS = 5


async def serve_probes(redis: Client, any_key: str, host: str, port: int) -> asyncio.Server:
    """Start the probes' HTTP server. /readyz checks Redis by looking up `any_key`, which need not exist."""
    try:
        return await asyncio.start_server(partial(_handle_request, redis, any_key), host, port)
    except OSError as error:
        raise MirecError(f"cannot listen on {host}:{port} for probes: {error.strerror}") from None


async def _handle_request(
    redis: Client, any_key: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
        async with asyncio.timeout(_REQUEST_TIMEOUT_SECONDS):
            request = await reader.readuntil(b"\r\n\r\n")
            status = await _status(redis, any_key, request.partition(b" ")[2].partition(b" ")[0])
            writer.write(f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode())
            writer.write(b"Content-Length: 0\r\nConnection: close\r\n\r\n")
            await writer.drain()


async def _status(redis: Client, any_key: str, path: bytes) -> HTTPStatus:
    if path == b"/readyz":
        try:
            await call(redis, "EXISTS", any_key)
        except REDIS_ERRORS:
            return HTTPStatus.SERVICE_UNAVAILABLE
    return HTTPStatus.OK if path in (b"/healthz", b"/readyz") else HTTPStatus.NOT_FOUND
