"""Liveness, readiness and metrics."""

import asyncio
from typing import Any

import msgspec
from fastapi import APIRouter, Depends, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from service.http.auth import may_read
from service.http.bodies import json_reply
from service.http.openapi import documented
from service.http.problems import Problem
from service.state import worker_state

router = APIRouter(tags=["health"])


class Health(msgspec.Struct):
    status: str


class Readiness(msgspec.Struct):
    """`models` has each feed's bundle id, or null where it blends by the callers' scores."""

    status: str
    redis: bool
    models: dict[str, str | None]


_READY = Readiness("ready", True, {"home": "3f9a1c2e"})
_AS_TEXT: dict[int | str, dict[str, Any]] = {200: {"content": {"text/plain": {"schema": {"type": "string"}}}}}


@router.get("/healthz", **documented(reply=Health, reply_example=Health("ok"), needs_key=False))
async def health() -> Response:
    """The worker is running."""
    return json_reply(Health("ok"))


@router.get("/readyz", **documented(reply=Readiness, reply_example=_READY, needs_key=False))
async def readiness(request: Request) -> Response:
    """The worker can fill pages. It can without Redis, so an outage leaves the rankers in service."""
    worker = worker_state(request)
    if worker.draining:
        raise Problem(503, "shutting down")
    redis = all(feed.prices_readable for feed in worker.feeds.values())
    models = {name: feed.model_id for name, feed in worker.feeds.items()}
    return json_reply(Readiness("ready" if redis else "degraded", redis, models))


@router.get("/metrics", dependencies=[Depends(may_read)], responses=_AS_TEXT, **documented())
async def metrics(request: Request) -> Response:
    """Prometheus metrics of all this server's workers, and of each feed."""
    # The parent process renders them, so that a scrape takes nothing from ranking.
    try:
        reader, writer = await asyncio.open_unix_connection(request.app.state.metrics_socket)
    except OSError:
        raise Problem(503, "shutting down") from None
    try:
        return Response(await reader.read(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
    finally:
        writer.close()
