"""POST /v1/feeds/{feed}/events"""

import time

from fastapi import APIRouter, Request, Response

from mirec.redis.connection import REDIS_ERRORS
from mirec.store.events import append_events
from mirec.store.features import add_clicks
from mirec.wire.events import EventBatch, EventsReply, check_events
from service.http.auth import may_serve
from service.http.bodies import json_reply, read_body
from service.http.openapi import documented
from service.state import worker_state

router = APIRouter(tags=["feeds"])

_EXAMPLE = {
    "events": [
        {"type": "exposure", "request_id": "r-1", "item_id": "v1", "channel": "videos", "position": 0},
        {"type": "click", "request_id": "r-1", "item_id": "v1", "user_id": "u1"},
    ]
}


@router.post(
    "/v1/feeds/{feed}/events", **documented(EventBatch, EventsReply, 202, _EXAMPLE, EventsReply(2, []))
)
async def report_events(request: Request, feed: str) -> Response:
    """Report exposures and actions. Answers 202 only once Redis has them; safe to send again."""
    await may_serve(request)
    worker = worker_state(request)
    reported_feed = worker.feed(feed)
    metrics = reported_feed.metrics.events
    events, rejected = check_events(
        await read_body(request),
        reported_feed.settings,
        worker.settings.limits,
        now_ms=int(time.time() * 1000),
    )
    try:
        if events:
            await append_events(reported_feed.store, reported_feed.settings, events)
            await add_clicks(
                worker.writing_redis, worker.keys, events, ttl=worker.settings.serving.history_ttl
            )
    except REDIS_ERRORS:
        metrics["unavailable"].inc(len(events))
        raise
    metrics["accepted"].inc(len(events))
    if rejected:
        metrics["rejected"].inc(len(rejected))
    return json_reply(EventsReply(len(events), rejected), 202)
