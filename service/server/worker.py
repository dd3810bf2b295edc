"""A ranker worker process: a uvicorn server for the connections that the dispatcher passes to it."""

import asyncio
import gc
import pickle
import socket
import sys
from contextlib import suppress
from pathlib import Path
from types import FrameType

import uvicorn
import uvloop

from mirec.errors import MirecError
from mirec.structured_log import start_logging
from service.app import create_app
from service.lifespan import lifespan
from service.server.worker_config import WorkerConfig
from service.state import WorkerState

# Longer than the idle timeout of common proxies, so that they never reuse a connection that we are closing.
_KEEP_ALIVE_SECONDS = 620
# At shutdown: how long new requests are still answered, then how long running ones may take to finish.
_DRAIN_SECONDS = 0.3
_GRACE_SECONDS = 10


async def run_worker(config: WorkerConfig) -> None:
    """Serve requests until a stop signal comes or the parent exits, then flush the logs."""
    state = WorkerState(config.settings)
    server_config = uvicorn.Config(
        create_app(state, metrics_socket=config.metrics_socket),
        http="httptools",
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )
    async with lifespan(state):
        await _HandoffServer(server_config, state, config.handoff_socket).serve(sockets=[])


class _HandoffServer(uvicorn.Server):
    """A server with no listening port. It receives accepted connections over a Unix socket."""

    def __init__(self, config: uvicorn.Config, state: WorkerState, handoff_socket: Path) -> None:
        super().__init__(config)
        self._state = state
        self._handoff_socket = handoff_socket
        self._dispatcher = socket.socket(socket.AF_UNIX)
        self._opening: set[asyncio.Task[None]] = set()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        # Exempt start-up objects from garbage collection, which would stall a request for about 50 ms.
        gc.collect()
        gc.freeze()
        self._dispatcher.connect(str(self._handoff_socket))
        self._dispatcher.setblocking(False)
        asyncio.get_running_loop().add_reader(self._dispatcher, self._take_connection)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # Send `Connection: close` with the next replies, so that busy clients are not cut off mid-request.
        self._state.draining = True
        self.server_state.default_headers.append((b"connection", b"close"))
        with suppress(OSError):
            self._dispatcher.shutdown(socket.SHUT_WR)
        await asyncio.sleep(_DRAIN_SECONDS)
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Begin the shutdown. uvicorn's own handler re-raises the signal before the logs are flushed."""
        self.should_exit = True

    def _take_connection(self) -> None:
        try:
            message, descriptors, _, _ = socket.recv_fds(self._dispatcher, 1, 1)
        except BlockingIOError:
            return
        except OSError:
            message = b""
            descriptors = []
        # An empty message means that the dispatcher has closed the socket.
        if not message:
            asyncio.get_running_loop().remove_reader(self._dispatcher)
            self.should_exit = True
        for descriptor in descriptors:
            task = asyncio.create_task(self._serve_connection(socket.socket(fileno=descriptor)))
            self._opening.add(task)
            task.add_done_callback(self._opening.discard)

    async def _serve_connection(self, connection: socket.socket) -> None:
        def protocol() -> asyncio.Protocol:
            return self.config.http_protocol_class(  # type: ignore[call-arg]
                config=self.config, server_state=self.server_state, app_state={}
            )

        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(protocol, connection)
        except OSError:
            connection.close()


def main() -> None:
    """Run a worker from the pickled WorkerConfig that `mirec serve` writes to standard input."""
    config: WorkerConfig = pickle.load(sys.stdin.buffer)
    start_logging(config.settings.log_level)
    try:
        uvloop.run(run_worker(config))
    except MirecError as error:
        sys.exit(f"mirec: {error}")
