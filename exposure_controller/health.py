"""Health probes: /healthz succeeds while the event loop runs, and /readyz while the controller can work."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from functools import partial
from http import HTTPStatus

from mirec.listener import listen

ReadinessCheck = Callable[[], Awaitable[bool]]

_REQUEST_TIMEOUT_SECONDS = 5


async def serve_probes(is_ready: ReadinessCheck, host: str, port: int) -> asyncio.Server:
    """Start the probes' HTTP server. Its replies have no body, so they suit GET and HEAD alike."""
    listener = listen(host, port, flag="--probe-port")
    return await asyncio.start_server(partial(_handle_request, is_ready), sock=listener)


async def _handle_request(
    is_ready: ReadinessCheck, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, EOFError, asyncio.LimitOverrunError):
        async with asyncio.timeout(_REQUEST_TIMEOUT_SECONDS):
            request = await reader.readuntil(b"\r\n\r\n")
            target = request.partition(b" ")[2].partition(b" ")[0]
            status = await _status(is_ready, target.partition(b"?")[0])
            writer.write(f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode())
            writer.write(b"Content-Length: 0\r\nConnection: close\r\n\r\n")
            await writer.drain()


async def _status(is_ready: ReadinessCheck, path: bytes) -> HTTPStatus:
    if path == b"/readyz" and not await is_ready():
        return HTTPStatus.SERVICE_UNAVAILABLE
    return HTTPStatus.OK if path in (b"/healthz", b"/readyz") else HTTPStatus.NOT_FOUND
