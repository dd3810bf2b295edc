"""A ranker worker process: a uvicorn server for the connections that the dispatcher passes to it."""

import asyncio
import gc
import pickle
import socket
import sys
from collections.abc import Generator
from contextlib import contextmanager, suppress
from typing import cast

import uvicorn
import uvloop

from mirec.errors import MirecError
from mirec.signals import on_stop_signal
from mirec.structured_log import start_logging
from service.app import create_app
from service.http.problems import Problem
from service.lifespan import lifespan
from service.metrics.files import record_metrics_in
from service.server import handover
from service.server.http_protocol import LINGER_SECONDS, HttpProtocol
from service.server.memory import ConnectionMemory
from service.server.worker_config import WorkerConfig
from service.state import WorkerState

# How long a worker that gets a stop signal waits to hear that the whole server is draining.
_DRAIN_NOTICE_SECONDS = 0.2
# At shutdown: how long open connections may still send a request, then how long running ones may take.
_LAST_REQUEST_SECONDS = 0.3
_GRACE_SECONDS = 10


async def run_worker(config: WorkerConfig, dispatcher: socket.socket) -> None:
    """Serve requests until a stop signal comes or the parent exits, then flush the logs."""
    settings = config.settings
    stopped_while_starting = asyncio.Event()
    on_stop_signal(stopped_while_starting.set)
    state = WorkerState(settings)
    async with lifespan(state):
        if stopped_while_starting.is_set():
            return
        server_config = uvicorn.Config(
            create_app(state, metrics_files=config.metrics_files),
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            # The first reply after this age, less up to a tenth at random, says `Connection: close`.
            limit_connection_max_age=settings.serving.connection_age,  # type: ignore[arg-type]
            # By then `_refuse_unanswered` has closed every connection.
            timeout_graceful_shutdown=_GRACE_SECONDS + LINGER_SECONDS + 1,
        )
        await _HandoverServer(server_config, state, dispatcher).serve(sockets=[])


class _HandoverServer(uvicorn.Server):
    """A server with no listening port. It receives accepted connections over a Unix socket."""

    def __init__(self, config: uvicorn.Config, state: WorkerState, dispatcher: socket.socket) -> None:
        super().__init__(config)
        self._state = state
        self._dispatcher = dispatcher
        self._memory = ConnectionMemory(state.settings.limits.body_bytes)
        self._loop = asyncio.get_running_loop()
        self._opening: set[asyncio.Task[None]] = set()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        # Exempt start-up objects from garbage collection, which would stall a request for about 50 ms.
        gc.collect()
        gc.freeze()
        self._dispatcher.setblocking(False)
        self._loop.add_reader(self._dispatcher, self._read_message)
        self._send(handover.READY)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # The dispatcher gives the other workers whatever this one has not acknowledged.
        self._loop.remove_reader(self._dispatcher)
        self._dispatcher.close()
        self._drain()
        await asyncio.sleep(_LAST_REQUEST_SECONDS)
        self._loop.call_later(_GRACE_SECONDS, self._refuse_unanswered)
        await super().shutdown(sockets)

    def _refuse_unanswered(self) -> None:
        """uvicorn would answer a request whose sender has stalled with a 500, and log a traceback."""
        for connection in list(self.server_state.connections):
            cast(HttpProtocol, connection).refuse(Problem(503, "shutting down"))

    @contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        """Replaces uvicorn's handling, which re-raises the signal before the logs are flushed."""
        on_stop_signal(lambda: self._loop.call_later(_DRAIN_NOTICE_SECONDS, self._exit_unless_draining))
        yield

    def _exit_unless_draining(self) -> None:
        """A service manager may signal the parent too. Its dispatcher then says when to stop."""
        if not self._state.draining:
            self.should_exit = True

    def _drain(self) -> None:
        """Fail the readiness probe, and close each connection after its next reply."""
        self._state.draining = True
        self.server_state.lame_duck = True
        for connection in self.server_state.connections:
            connection.retire(within=0)

    def _read_message(self) -> None:
        try:
            message, descriptors, _, _ = socket.recv_fds(self._dispatcher, 1, 1)
        except ConnectionError:
            message = b""
        # With no room for a descriptor, macOS fails this read and gives the next one the message alone.
        except OSError:
            return
        if message == handover.DRAIN:
            self._drain()
        elif message == handover.CONNECTION:
            # The kernel leaves out a descriptor that would exceed the limit of open files.
            self._send(handover.TAKEN if descriptors else handover.REFUSED)
            for descriptor in descriptors:
                task = asyncio.create_task(self._serve_connection(socket.socket(fileno=descriptor)))
                self._opening.add(task)
                task.add_done_callback(self._opening.discard)
        else:
            # The dispatcher has closed the socket.
            self._loop.remove_reader(self._dispatcher)
            self.should_exit = True

    def _send(self, message: bytes) -> None:
        # If the dispatcher is gone, the next read finds the socket closed.
        with suppress(ConnectionError):
            self._dispatcher.send(message)

    async def _serve_connection(self, connection: socket.socket) -> None:
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await self._loop.connect_accepted_socket(
                lambda: HttpProtocol(self.config, self.server_state, self._memory), connection
            )
        except OSError:
            connection.close()


def main() -> None:
    """Run a worker for `mirec serve`.

    Standard input has the pickled WorkerConfig. The argument is the descriptor of the dispatcher's socket.
    """
    config: WorkerConfig = pickle.load(sys.stdin.buffer)
    dispatcher = socket.socket(fileno=int(sys.argv[1]))
    start_logging(config.settings.log_level)
    record_metrics_in(config.own_metrics_file)
    try:
        uvloop.run(run_worker(config, dispatcher))
    except MirecError as error:
        sys.exit(f"mirec: {error}")
