"""Accepts connections in the parent process and passes them to the workers, round robin.

If the workers shared one listening socket, a burst of long-lived connections would be spread very unevenly.
"""

import asyncio
import logging
import socket
from collections import deque
from pathlib import Path

from mirec.errors import MirecError

logger = logging.getLogger(__name__)

_BACKLOG = 4096


def listen(host: str, port: int) -> socket.socket:
    """Open a non-blocking listening socket, or raise a `MirecError` that says why it cannot be opened."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0].lower()
        raise MirecError(f"cannot listen on {host} port {port}: {reason}; choose another --port") from None
    listener.setblocking(False)
    return listener


class Dispatcher:
    """Sends each accepted connection's file descriptor to a worker over a Unix socket.

    A worker joins by connecting to the handoff socket once it is ready, and leaves by closing its end.
    """

    def __init__(self, listener: socket.socket, handoff_socket: Path) -> None:
        self._listener = listener
        self._handoff_listener = socket.create_server(str(handoff_socket), family=socket.AF_UNIX)
        self._handoff_listener.setblocking(False)
        self._workers: deque[socket.socket] = deque()

    async def wait_for_workers(self, count: int) -> None:
        while len(self._workers) < count:
            await self._accept_worker()

    async def run(self) -> None:
        """Accept workers and dispatch connections until cancelled, then close the port."""
        with self._listener:
            await asyncio.gather(self._accept_workers(), self._dispatch_connections())

    async def _accept_workers(self) -> None:
        while True:
            await self._accept_worker()

    async def _accept_worker(self) -> None:
        loop = asyncio.get_running_loop()
        worker, _ = await loop.sock_accept(self._handoff_listener)
        self._workers.append(worker)
        # Workers never write to this socket, so it becomes readable only when the worker closes it.
        loop.add_reader(worker, self._remove_worker, worker)

    def _remove_worker(self, worker: socket.socket) -> None:
        asyncio.get_running_loop().remove_reader(worker)
        self._workers.remove(worker)
        worker.close()

    async def _dispatch_connections(self) -> None:
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            except OSError as error:
                logger.warning("accepting a connection failed", extra={"error": str(error)})
                await asyncio.sleep(0.1)
                continue
            with connection:
                # While every worker is restarting or stuck, later connections wait in the backlog.
                while not self._send_to_next_worker(connection):
                    await asyncio.sleep(0.01)

    def _send_to_next_worker(self, connection: socket.socket) -> bool:
        """Try each worker in rotation. Return False if none can take the connection."""
        for _ in range(len(self._workers)):
            self._workers.rotate(-1)
            try:
                socket.send_fds(self._workers[-1], [b"c"], [connection.fileno()])
            except OSError:
                continue
            return True
        return False
