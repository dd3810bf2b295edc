"""Accepts connections in the parent process and passes them to the workers, round robin.

uvicorn's own workers share one socket, and one of two then does 93% to 99% of the work for a pool of kept
connections, against 53% to 57% here. docs/performance.md has the method, and the figures for SO_REUSEPORT.
"""

import asyncio
import errno
import logging
import os
import socket
import time
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field

from mirec.structured_log import FailureLog
from service.server import handover

logger = logging.getLogger(__name__)

# A worker that has not acknowledged this many connections is busy or stuck, and is passed over.
_MAX_UNACKNOWLEDGED = 32
# The pause after this process or a worker has run out of file descriptors.
_RETRY_SECONDS = 0.1
# Refusals count as over after this long without one, so that a worker at its limit does not flood the log.
_RECOVERED_SECONDS = 5


@dataclass(eq=False)
class _Worker:
    """The dispatcher's end of a worker's socket, and the connections that are on their way through it."""

    channel: socket.socket
    unacknowledged: deque[socket.socket] = field(default_factory=deque)
    paused_until: float = 0

    def send(self, connection: socket.socket) -> bool:
        """Pass the connection's file descriptor. Return False if the worker cannot take it now."""
        if len(self.unacknowledged) >= _MAX_UNACKNOWLEDGED or time.monotonic() < self.paused_until:
            return False
        try:
            socket.send_fds(self.channel, [handover.CONNECTION], [connection.fileno()])
        except OSError:
            return False
        self.unacknowledged.append(connection)
        return True


class Dispatcher:
    """Sends each accepted connection's file descriptor to a worker over a Unix socket.

    A connection stays open here until the worker acknowledges it. So it can go to another worker if that one
    dies first, and macOS, which may discard a socket that is open only in transit, keeps it.
    """

    def __init__(self, listener: socket.socket) -> None:
        self._listener = listener
        # The workers that are ready, in the order of their turns.
        self._rotation: deque[_Worker] = deque()
        # Connections that no worker has been able to take yet.
        self._waiting: deque[socket.socket] = deque()
        self._loop = asyncio.get_running_loop()
        self._running = False
        self._accepting = False
        self._draining = False
        self._refused_at = 0.0
        self._accept_failures = FailureLog(logger, "accepting a connection")
        self._handover_failures = FailureLog(logger, "passing a connection to a worker")

    def add_worker(self) -> socket.socket:
        """Return the socket for a new worker to inherit. It joins the rotation when it reports ready."""
        ours, theirs = socket.socketpair()
        ours.setblocking(False)
        self._loop.add_reader(ours, self._read_messages, _Worker(ours))
        return theirs

    async def wait_for_workers(self, count: int) -> None:
        while len(self._rotation) < count:
            await asyncio.sleep(0.01)

    def start(self) -> None:
        self._running = True
        self._retry_regularly()

    def stop(self) -> None:
        """Close the port, and tell the workers to stop once they have the connections that were sent."""
        # Closing the port resets the connections in its backlog, so they are taken first.
        while self._accepting and self._accept_connection():
            pass
        self._running = self._draining = False
        self._set_accepting(False)
        self._listener.close()
        while self._waiting:
            self._waiting.pop().close()
        for worker in self._rotation:
            with suppress(OSError):
                worker.channel.shutdown(socket.SHUT_WR)

    def drain(self) -> None:
        """Have the workers fail the readiness probe, on every connection that is dispatched from now on."""
        self._draining = True
        for worker in self._rotation:
            with suppress(OSError):
                worker.channel.send(handover.DRAIN)

    def _retry_regularly(self) -> None:
        """No event announces that this process or a worker has file descriptors to spare again."""
        if self._running:
            self._send_waiting()
            self._loop.call_later(_RETRY_SECONDS, self._retry_regularly)

    def _set_accepting(self, accepting: bool) -> None:
        if accepting and not self._accepting:
            self._loop.add_reader(self._listener, self._accept_connection)
        elif self._accepting and not accepting:
            self._loop.remove_reader(self._listener)
        self._accepting = accepting

    def _accept_connection(self) -> bool:
        """Accept one connection and pass it on. Return False if there was none to accept."""
        try:
            connection, _ = self._listener.accept()
        except (BlockingIOError, ConnectionAbortedError):
            return False
        except OSError as error:
            self._accept_failures.failed(error)
            self._set_accepting(False)
            return False
        self._accept_failures.succeeded()
        connection.setblocking(False)
        self._waiting.append(connection)
        self._send_waiting()
        return True

    def _send_waiting(self) -> None:
        while self._waiting and self._send_to_next_worker(self._waiting[0]):
            self._waiting.popleft()
        # While every worker is restarting or stuck, later connections wait in the backlog.
        self._set_accepting(self._running and not self._waiting)

    def _send_to_next_worker(self, connection: socket.socket) -> bool:
        """Try each worker in rotation. Return False if none can take the connection."""
        for _ in range(len(self._rotation)):
            self._rotation.rotate(-1)
            if self._rotation[-1].send(connection):
                return True
        return False

    def _read_messages(self, worker: _Worker) -> None:
        try:
            messages = worker.channel.recv(_MAX_UNACKNOWLEDGED)
        except BlockingIOError:
            return
        except OSError:
            messages = b""
        for message in messages:
            self._handle_message(worker, bytes([message]))
        if not messages:
            self._remove_worker(worker)
        self._send_waiting()

    def _handle_message(self, worker: _Worker, message: bytes) -> None:
        match message:
            case handover.READY:
                self._rotation.append(worker)
                if self._draining:
                    self.drain()
            case handover.TAKEN:
                worker.unacknowledged.popleft().close()
                if time.monotonic() > self._refused_at + _RECOVERED_SECONDS:
                    self._handover_failures.succeeded()
            case handover.REFUSED:
                self._waiting.append(worker.unacknowledged.popleft())
                self._refused_at = time.monotonic()
                worker.paused_until = self._refused_at + _RETRY_SECONDS
                self._handover_failures.failed(OSError(errno.EMFILE, os.strerror(errno.EMFILE)))

    def _remove_worker(self, worker: _Worker) -> None:
        """Forget a worker that has left or died. It has read nothing from what it did not acknowledge."""
        self._loop.remove_reader(worker.channel)
        worker.channel.close()
        if worker in self._rotation:
            self._rotation.remove(worker)
        self._waiting.extend(worker.unacknowledged)
