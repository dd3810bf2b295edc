"""mirec's application on two plain uvicorn workers, as the baselines for its dispatch of connections."""

import argparse
import gc
import multiprocessing
import os
import socket
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp, Receive, Scope, Send

from mirec.settings import load_settings
from service.app import create_app
from service.lifespan import lifespan
from service.state import WorkerState

WORKERS = 2


def application() -> ASGIApp:
    state = WorkerState(load_settings(Path(os.environ["MIREC_CONFIG"])))
    app = create_app(state, metrics_files=[])

    async def with_lifespan(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            return await app(scope, receive, send)
        await receive()
        async with lifespan(state):
            gc.collect()
            gc.freeze()
            await send({"type": "lifespan.startup.complete"})
            await receive()
        return await send({"type": "lifespan.shutdown.complete"})

    return with_lifespan


def _serve_on_own_socket(port: int) -> None:
    listener = socket.create_server(("127.0.0.1", port), reuse_port=True)
    server = uvicorn.Server(uvicorn.Config(application, factory=True, log_level="warning"))
    server.run([listener])


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--port", type=int)
    parser.add_argument("--reuse-port", action="store_true", help="give each worker an SO_REUSEPORT socket")
    arguments = parser.parse_args()
    if arguments.reuse_port:
        with multiprocessing.get_context("spawn").Pool(WORKERS) as pool:
            pool.map(_serve_on_own_socket, [arguments.port] * WORKERS, chunksize=1)
    else:
        factory = f"{__spec__.name}:application"
        uvicorn.run(factory, factory=True, workers=WORKERS, port=arguments.port, log_level="warning")


if __name__ == "__main__":
    main()
