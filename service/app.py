"""The ASGI application."""

from functools import cache
from pathlib import Path

from fastapi import FastAPI
from starlette.types import ASGIApp

import mirec
from service import operator
from service.access import Access
from service.problems import answer_with_problems
from service.routes import events, health, rank, records
from service.runtime import Runtime
from service.schema import build_schema
from service.shortcut import with_shortcut


def create_app(runtime: Runtime, *, metrics_socket: Path) -> ASGIApp:
    app = bare_app()
    app.state.runtime = runtime
    app.state.access = Access(runtime.settings)
    app.state.metrics_socket = metrics_socket
    return with_shortcut(app)


def bare_app() -> FastAPI:
    """The routes alone, which is enough for the schema."""
    # The stock documentation pages load their scripts from a CDN.
    app = FastAPI(
        title="mirec",
        version=mirec.__version__,
        description="Blends candidates from many channels into one feed, each between its floor and cap.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    for router in (rank.router, events.router, records.router, health.router, operator.router):
        app.include_router(router)
    answer_with_problems(app)
    app.openapi = cache(lambda: build_schema(app))  # type: ignore[method-assign]
    return app
