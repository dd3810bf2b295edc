"""The route that receives exposures and user actions: POST /v1/feeds/{feed}/events."""

import time

from fastapi import APIRouter, Request, Response

from mirec.redis.connection import REDIS_ERRORS
from mirec.store.events import append_events
from mirec.store.features import add_clicks
from mirec.store.receipts import unknown_requests
from mirec.wire.events import (
    EventBatch,
    EventsReply,
    check_each_event,
    needing_pages,
    reject_unknown_pages,
    split_rejections,
)
from service.http.auth import require_api_role
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.time_slices import in_slices
from service.state import worker_state

router = APIRouter(tags=["feeds"])

_EXAMPLE = {
    "events": [
        {"type": "exposure", "request_id": "r-1", "item_id": "v1", "channel": "videos", "position": 0},
        {"type": "click", "request_id": "r-1", "item_id": "v1", "user_id": "u1"},
    ]
}


@router.post(
    "/v1/feeds/{feed}/events", **openapi_args(EventBatch, EventsReply, 202, _EXAMPLE, EventsReply(2, []))
)
async def report_events(request: Request, feed: str) -> Response:
    """Report exposures and user actions.

    The reply is 202 only after Redis has stored the accepted events. Sending them again is safe.
    """
    await require_api_role(request)
    worker = worker_state(request)
    feed_state = worker.get_feed(feed)
    event_counters = feed_state.metrics.events
    body = await read_body(request)
    checking = check_each_event(
        body, feed_state.settings, worker.settings.limits, now_ms=int(time.time() * 1000)
    )
    events, rejected = split_rejections((await in_slices(checking))[0])
    try:
        if request_ids := needing_pages(events):
            unknown = await unknown_requests(feed_state.store, feed_state.settings, request_ids)
            events, rejected = reject_unknown_pages(events, rejected, unknown)
        if events:
            await append_events(feed_state.store, feed_state.settings, events)
            await add_clicks(
                worker.writing_redis, worker.keys, events, ttl=worker.settings.serving.history_ttl
            )
    except REDIS_ERRORS:
        event_counters["unavailable"].inc(len(events))
        raise
    event_counters["accepted"].inc(len(events))
    if rejected:
        event_counters["rejected"].inc(len(rejected))
    return JsonReply(EventsReply(len(events), rejected), 202)
