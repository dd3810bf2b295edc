"""Health probes: /healthz succeeds while the event loop runs, and /readyz while the controller can work."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from mirec.listener import listen

ReadinessCheck = Callable[[], Awaitable[bool]]

_MAX_HEAD_BYTES = 64 * 2**10
# The time that a client has to send its head, and again to close the connection after the reply.
_CLIENT_SECONDS = 5
# Beyond this many the oldest is closed, so that idle ones cannot use up the controller's file descriptors.
_MAX_CONNECTIONS = 100


async def serve_probes(is_ready: ReadinessCheck, host: str, port: int) -> asyncio.Server:
    """Start the probes' HTTP server. Its replies have no body, so they suit GET and HEAD alike."""
    connections: list[asyncio.StreamWriter] = []

    async def handle(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connections.append(writer)
        if len(connections) > _MAX_CONNECTIONS:
            connections[-_MAX_CONNECTIONS - 1].close()
        with contextlib.closing(writer), contextlib.suppress(OSError, EOFError):
            try:
                await _reply(await _status(is_ready, reader), reader, writer)
            finally:
                connections.remove(writer)

    listener = listen(host, port, flag="--probe-port")
    return await asyncio.start_server(handle, sock=listener, limit=_MAX_HEAD_BYTES)


async def _status(is_ready: ReadinessCheck, reader: asyncio.StreamReader) -> HTTPStatus:
    try:
        head = await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), _CLIENT_SECONDS)
    except TimeoutError:
        return HTTPStatus.REQUEST_TIMEOUT
    except asyncio.LimitOverrunError:
        has_whole_url = b"\n" in await reader.read(_MAX_HEAD_BYTES)
        return HTTPStatus(431 if has_whole_url else 414)
    path = head.partition(b" ")[2].partition(b" ")[0].partition(b"?")[0]
    if path == b"/readyz" and not await asyncio.wait_for(is_ready(), _CLIENT_SECONDS):
        return HTTPStatus.SERVICE_UNAVAILABLE
    return HTTPStatus.OK if path in (b"/healthz", b"/readyz") else HTTPStatus.NOT_FOUND


async def _reply(status: HTTPStatus, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    if writer.is_closing():
        return
    writer.write(f"HTTP/1.1 {status.value} {status.phrase}\r\n".encode())
    writer.write(b"Content-Length: 0\r\nConnection: close\r\n\r\n")
    writer.write_eof()
    # Closing with input unread would reset the connection, and the client could lose the reply.
    async with asyncio.timeout(_CLIENT_SECONDS):
        while await reader.read(_MAX_HEAD_BYTES):
            pass
