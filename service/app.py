"""Builds the ASGI application that each ranker worker serves."""

from collections.abc import Sequence
from functools import cache

from fastapi import FastAPI
from starlette.types import ASGIApp

import mirec
from service.http.auth import Authoriser
from service.http.cors import with_cors
from service.http.fast_path import with_fast_path
from service.http.methods import install_method_handling
from service.http.openapi import build_schema
from service.http.problems import install_error_handlers
from service.routes import (
    blocks,
    bounds,
    costs,
    dashboard,
    events,
    experiments,
    features,
    health,
    rank,
    status,
)
from service.state import WorkerState


def create_app(worker: WorkerState, *, metrics_files: Sequence[int]) -> ASGIApp:
    """Build a worker's application. `metrics_files` has the file descriptor of every worker's metrics."""
    app = bare_app()
    app.state.worker = worker
    app.state.authoriser = Authoriser(worker.settings)
    app.state.max_body_bytes = worker.settings.limits.body_bytes
    app.state.metrics_files = metrics_files
    return with_cors(with_fast_path(app, rank=rank.rank_page, events=events.report_events), worker.settings)


def bare_app() -> FastAPI:
    """Build the application with its routes but no worker state, which is enough for the OpenAPI schema."""
    # FastAPI's documentation pages load their scripts from a CDN, so `dashboard` serves /docs instead.
    app = FastAPI(
        title="mirec",
        version=mirec.__version__,
        description="Blends candidates from many channels into one feed, each between its floor and cap.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    for routes in (rank, events, features, health, status, bounds, blocks, costs, experiments, dashboard):
        app.include_router(routes.router)
    install_error_handlers(app)
    install_method_handling(app)
    app.openapi = cache(lambda: build_schema(app))  # type: ignore[method-assign]
    return app
