"""Carries scrapes of /metrics from a worker to its parent, which renders them, over a pair of sockets.

A request is one byte. A reply is the text's length and then the text, which is empty if rendering failed.
"""

import asyncio
import logging
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress

logger = logging.getLogger(__name__)

# Returns the rendered metrics.
Scrape = Callable[[], Awaitable[bytes]]

_LENGTH = struct.Struct("!I")


async def answer_scrapes(worker: socket.socket, render: Scrape) -> None:
    """Answer a worker's requests until it closes its socket. A slow one does not hold up the next."""
    reader, writer = await asyncio.open_unix_connection(sock=worker)

    async def answer() -> None:
        try:
            text = await render()
        # The worker waits for one reply to each request, whatever went wrong.
        except Exception:
            logger.exception("rendering the metrics failed")
            text = b""
        writer.write(_LENGTH.pack(len(text)) + text)

    with closing(writer):
        async with asyncio.TaskGroup() as answers:
            with suppress(ConnectionError):
                while await reader.read(1):
                    answers.create_task(answer())


@asynccontextmanager
async def scrape_client(parent: socket.socket) -> AsyncIterator[Scrape]:
    """Yield a function that fetches the metrics. It returns no text if the parent cannot give any."""
    reader, writer = await asyncio.open_unix_connection(sock=parent)
    reading = asyncio.Lock()

    async def scrape() -> bytes:
        if writer.is_closing():
            return b""
        writer.write(b"?")
        try:
            async with reading:
                (length,) = _LENGTH.unpack(await reader.readexactly(_LENGTH.size))
                return await reader.readexactly(length)
        except (EOFError, ConnectionError):
            return b""

    with closing(writer):
        yield scrape
