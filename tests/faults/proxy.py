"""A TCP proxy on loopback, standing in for a DNS name or a Kubernetes Service in front of Redis."""

import asyncio
import contextlib
import threading

from tests.support.waiting import free_port


class TcpProxy:
    """Forwards each new connection to `target_port`. Changing that leaves open connections where they are."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.port = free_port()
        listening = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(listening)], daemon=True)
        self._thread.start()
        assert listening.wait(20)

    def stop(self):
        self._loop.call_soon_threadsafe(self._stopping.set)
        self._thread.join()

    async def _serve(self, listening):
        self._loop = asyncio.get_running_loop()
        self._stopping = asyncio.Event()
        with contextlib.closing(await asyncio.start_server(self._forward, "127.0.0.1", self.port)):
            listening.set()
            await self._stopping.wait()

    async def _forward(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.CancelledError):
            target_reader, target_writer = await asyncio.open_connection("127.0.0.1", self.target_port)
            await asyncio.gather(_copy(reader, target_writer), _copy(target_reader, writer))


async def _copy(reader, writer):
    with contextlib.closing(writer), contextlib.suppress(OSError):
        while data := await reader.read(2**16):
            writer.write(data)
            await writer.drain()
