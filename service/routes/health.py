"""Routes for the liveness probe, the readiness probe and Prometheus metrics."""

from typing import Any

import msgspec
from fastapi import APIRouter, Depends, Request, Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from service.http.auth import require_viewer_role
from service.http.bodies import JsonReply
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.http.time_slices import in_slices
from service.metrics.exporter import scrape
from service.state import worker_state

router = APIRouter(tags=["health"])


class Health(msgspec.Struct):
    """The reply to the liveness probe."""

    status: str


class Readiness(msgspec.Struct):
    """The reply to the readiness probe.

    `models` has each feed's bundle id, or null for a feed that blends by the callers' scores.
    """

    status: str
    redis: bool
    models: dict[str, str | None]


_READINESS_EXAMPLE = Readiness("ready", True, {"home": "3f9a1c2e"})
_TEXT_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/plain": {"schema": {"type": "string"}}}}
}


@router.get("/healthz", **openapi_args(reply=Health, reply_example=Health("ok"), needs_key=False))
async def health() -> Response:
    """Check that the worker is running."""
    return JsonReply(Health("ok"))


@router.get("/readyz", **openapi_args(reply=Readiness, reply_example=_READINESS_EXAMPLE, needs_key=False))
async def readiness(request: Request) -> Response:
    """Check that the worker can serve pages.

    Pages can be served without Redis, so during a Redis outage the reply is still 200, with the status
    `degraded`.
    """
    worker = worker_state(request)
    if worker.draining:
        raise Problem(503, "shutting down")
    redis = all(feed.prices_readable for feed in worker.feeds.values())
    models = {name: feed.model().id for name, feed in worker.feeds.items()}
    return JsonReply(Readiness("ready" if redis else "degraded", redis, models))


@router.get(
    "/metrics", dependencies=[Depends(require_viewer_role)], responses=_TEXT_RESPONSES, **openapi_args()
)
async def metrics(request: Request) -> Response:
    """Get the Prometheus metrics of all this server's workers and of each feed."""
    worker = worker_state(request)
    pieces, _ = await in_slices(
        await scrape(request.app.state["metrics_files"], worker.redis, worker.settings)
    )
    return Response(b"".join(pieces), media_type=CONTENT_TYPE_PLAIN_0_0_4)
