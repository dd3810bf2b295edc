"""One ranker process: uvicorn, serving the connections that the parent hands it."""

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

# Above the idle limit of common proxies, so that they close first and never send into a closing connection.
_KEEP_ALIVE_SECONDS = 620
_DRAIN_SECONDS = 0.3
_GRACE_SECONDS = 10


async def run_worker(config: WorkerConfig) -> None:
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
    def __init__(self, config: uvicorn.Config, state: WorkerState, handoff_socket: Path) -> None:
        super().__init__(config)
        self._state, self._handoff_socket = state, handoff_socket
        self._channel = socket.socket(socket.AF_UNIX)
        self._opening: set[asyncio.Task[None]] = set()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        # A full collection over everything imported takes about 50 ms, which no request should wait for.
        gc.collect()
        gc.freeze()
        self._channel.connect(str(self._handoff_socket))
        self._channel.setblocking(False)
        asyncio.get_running_loop().add_reader(self._channel, self._take_connection)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # Busy clients are told to leave with their next reply, rather than cut off as they send a request.
        self._state.draining = True
        self.server_state.default_headers.append((b"connection", b"close"))
        with suppress(OSError):
            self._channel.shutdown(socket.SHUT_WR)
        await asyncio.sleep(_DRAIN_SECONDS)
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """uvicorn's own would raise the signal again as `serve` returns, before the logs are flushed."""
        self.should_exit = True

    def _take_connection(self) -> None:
        try:
            message, descriptors, _, _ = socket.recv_fds(self._channel, 1, 1)
        except BlockingIOError:
            return
        except OSError:
            message, descriptors = b"", []
        if not message:
            asyncio.get_running_loop().remove_reader(self._channel)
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
    config: WorkerConfig = pickle.load(sys.stdin.buffer)
    start_logging(config.settings.log_level)
    try:
        uvloop.run(run_worker(config))
    except MirecError as error:
        sys.exit(f"mirec: {error}")


if __name__ == "__main__":
    main()
