"""The route that receives exposures and user actions: POST /v1/feeds/{feed}/events."""

import time
from http import HTTPStatus

from fastapi import APIRouter, Request, Response

from mirec.redis.connection import REDIS_ERRORS
from mirec.store.events import append_events, append_uncounted
from mirec.store.histories import add_clicks
from mirec.wire.event_checks import CheckedBatch
from mirec.wire.events import EventBatch, EventsReply
from service.http.auth import authoriser_of
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.http.time_slices import in_slices
from service.routes.dependencies import FeedName
from service.routes.event_matching import match_to_served_slots, reject_if_channel_unknown
from service.state import FeedState, WorkerState, worker_state

router = APIRouter(tags=["feeds"])

# Anybody can read a client key, so its bodies are kept small.
_MAX_CLIENT_BYTES = 2**18
_EXAMPLE = {
    "events": [
        {"type": "exposure", "request_id": "r-1", "item_id": "v1", "channel": "videos", "position": 0},
        {"type": "click", "request_id": "r-1", "item_id": "v1", "user_id": "u1"},
    ]
}


@router.post(
    "/v1/feeds/{feed}/events", **openapi_args(EventBatch, EventsReply, 202, _EXAMPLE, EventsReply(2, []))
)
async def report_events(request: Request, feed: FeedName) -> Response:
    """Report exposures and user actions.

    The reply is 202 only after Redis has stored the accepted events. Sending them again is safe. A client key
    may also be sent in the URL, as `?key=`.
    """
    is_trusted = authoriser_of(request).is_trusted_reporter(request)
    worker = worker_state(request)
    feed_state = worker.get_feed(feed)
    await worker.admission.give_way()
    if is_trusted:
        batch = await _check(await read_body(request), worker, feed_state)
    else:
        batch = await _check_within_rate(request, worker, feed_state)
    counters = feed_state.metrics.events
    try:
        await (reject_if_channel_unknown if is_trusted else match_to_served_slots)(batch, feed_state)
        reply = await _store(batch, worker, feed_state)
    except REDIS_ERRORS:
        counters["unavailable"].inc(len(batch.results) - len(batch.split().rejected))
        raise
    counters["accepted"].inc(reply.accepted)
    if reply.rejected:
        counters["rejected"].inc(len(reply.rejected))
    if batch.unknown_fields:
        feed_state.metrics.record_unknown_fields(batch.unknown_fields)
    return JsonReply(reply, 202)


async def _check(body: bytes, worker: WorkerState, feed: FeedState) -> CheckedBatch:
    batch = CheckedBatch(feed.settings, worker.settings.limits, now_ms=int(time.time() * 1000))
    await in_slices(batch.check(body))
    return batch


async def _check_within_rate(request: Request, worker: WorkerState, feed: FeedState) -> CheckedBatch:
    """Read a batch, and charge its sender one for the request and one for each event after the first."""
    limiter = worker.client_limiter
    sender = limiter.sender_of(request)
    try:
        limiter.charge(sender, 1)
        batch = await _check(await read_body(request, _MAX_CLIENT_BYTES), worker, feed)
        limiter.charge(sender, max(len(batch.results) - 1, 0))
    except Problem as problem:
        if problem.status == HTTPStatus.TOO_MANY_REQUESTS:
            feed.metrics.rate_limited.inc()
        raise
    return batch


async def _store(batch: CheckedBatch, worker: WorkerState, feed: FeedState) -> EventsReply:
    countable, uncounted, rejected = batch.split()
    if countable:
        await append_events(feed.store, feed.settings, countable)
    if uncounted:
        await append_uncounted(feed.store, feed.settings, uncounted)
    accepted = countable + uncounted
    await add_clicks(worker.writing_redis, worker.keys, accepted, ttl=worker.settings.serving.history_ttl)
    return EventsReply(len(accepted), rejected)
