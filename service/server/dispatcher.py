"""Accepts connections and deals them to the workers in turn.

Left to share one listening socket, workers take a burst of long-lived connections very unevenly.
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
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, backlog=_BACKLOG)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0].lower()
        raise MirecError(f"cannot listen on {host} port {port}: {reason}; choose another --port") from None
    listener.setblocking(False)
    return listener


class Dispatcher:
    """A worker joins by connecting to the handoff socket once it is warm, and leaves by closing its end."""

    def __init__(self, listener: socket.socket, handoff_socket: Path) -> None:
        self._listener = listener
        self._handoff = socket.create_server(str(handoff_socket), family=socket.AF_UNIX)
        self._handoff.setblocking(False)
        self._workers: deque[socket.socket] = deque()

    async def wait_for_workers(self, count: int) -> None:
        while len(self._workers) < count:
            await self._admit_worker()

    async def run(self) -> None:
        """Cancelling it closes the port."""
        with self._listener:
            await asyncio.gather(self._keep_admitting_workers(), self._keep_dealing())

    async def _keep_admitting_workers(self) -> None:
        while True:
            await self._admit_worker()

    async def _admit_worker(self) -> None:
        loop = asyncio.get_running_loop()
        worker, _ = await loop.sock_accept(self._handoff)
        self._workers.append(worker)
        loop.add_reader(worker, self._dismiss, worker)

    def _dismiss(self, worker: socket.socket) -> None:
        asyncio.get_running_loop().remove_reader(worker)
        self._workers.remove(worker)
        worker.close()

    async def _keep_dealing(self) -> None:
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            except OSError as error:
                logger.warning("accepting a connection failed", extra={"error": str(error)})
                await asyncio.sleep(0.1)
                continue
            with connection:
                # While every worker is restarting or stuck, later connections wait in the backlog.
                while not self._hand_over(connection):
                    await asyncio.sleep(0.01)

    def _hand_over(self, connection: socket.socket) -> bool:
        for _ in range(len(self._workers)):
            self._workers.rotate(-1)
            try:
                socket.send_fds(self._workers[-1], [b"c"], [connection.fileno()])
            except OSError:
                continue
            return True
        return False
