"""The route that receives exposures and user actions: POST /v1/feeds/{feed}/events."""

import logging
import time
from collections import Counter

from fastapi import APIRouter, Request, Response

from mirec.errors import InvalidInputError
from mirec.redis.connection import REDIS_ERRORS
from mirec.store.events import append_events, append_late_exposures
from mirec.store.histories import add_clicks
from mirec.wire.decoding import clipped
from mirec.wire.event_checks import CheckedBatch
from mirec.wire.events import EventBatch, EventsReply
from service.http.auth import authoriser_of
from service.http.bodies import JsonReply, read_body
from service.http.openapi import openapi_args
from service.http.problems import Problem
from service.http.rate_limit import TokenBuckets
from service.http.time_slices import in_slices
from service.resources import FeedResources
from service.routes.dependencies import FeedName
from service.routes.event_matching import match_trusted, match_untrusted
from service.state import WorkerState, worker_state
from service.store.receipts import FoundPages

router = APIRouter(tags=["feeds"])
logger = logging.getLogger(__name__)
# Each kind of refusal is logged at most once a minute.
_refusal_lines = TokenBuckets(1 / 60)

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
    try:
        return JsonReply(await _receive(request, feed), 202)
    except (Problem, InvalidInputError) as error:
        _log_refusal(request, feed, error)
        raise


async def _receive(request: Request, feed_name: str) -> EventsReply:
    is_trusted = authoriser_of(request).is_trusted_reporter(request)
    worker = worker_state(request)
    feed = worker.get_feed(feed_name)
    await worker.admission.give_way()
    body = await read_body(request, None if is_trusted else _MAX_CLIENT_BYTES)
    batch = CheckedBatch(
        worker.configs[feed.name].settings, worker.settings.limits, now_ms=int(time.time() * 1000)
    )
    await in_slices(batch.check(body))
    counters = feed.metrics.events
    try:
        if is_trusted:
            pages = await match_trusted(batch, feed)
        else:
            pages = await _admit_untrusted(request, batch, worker, feed)
        reply = await _store(batch, pages, worker, feed)
    except REDIS_ERRORS:
        counters["unavailable"].inc(len(batch.accepted))
        raise
    if pages.pending:
        counters["unavailable"].inc(len(batch.results))
        detail = "some pages' receipts have not reached Redis yet; send the batch again"
        raise Problem(503, detail, headers={"Retry-After": "1"})
    counters["accepted"].inc(reply.accepted)
    if reply.rejected:
        counters["rejected"].inc(len(reply.rejected))
    if batch.unknown_fields:
        feed.metrics.record_unknown_fields(batch.unknown_fields)
    return reply


async def _admit_untrusted(
    request: Request, batch: CheckedBatch, worker: WorkerState, feed: FeedResources
) -> FoundPages:
    """Match the events to their pages, and charge each to its page or else to the sender's address.

    If the address is over its limit, store the events that their pages allow, and raise a 429 `Problem`.
    """
    limiter = worker.client_limiter
    if len(batch.results) > limiter.max_batch:
        detail = f"more than {limiter.max_batch} events at once (limits.client_events); split the batch"
        raise Problem(413, detail, "events")
    pages = await match_untrusted(batch, feed, worker.configs[feed.name].settings)
    events = batch.accepted
    allowed_pages = {
        request_id
        for request_id, count in Counter(event.request_id for event in events).items()
        if (page := pages.markers.get(request_id))
        and limiter.page_allows(feed.name, request_id, slots=page.slots, events=count)
    }
    allowed = [event for event in events if event.request_id in allowed_pages]
    try:
        if not events:
            limiter.charge_rejected(request, len(batch.results))
        elif len(allowed) < len(events):
            limiter.charge_stored(request, len(events) - len(allowed))
    except Problem:
        feed.metrics.rate_limited.inc()
        batch.results = [*allowed]
        batch.late_exposures.clear()
        await _store(batch, pages, worker, feed)
        feed.metrics.events["accepted"].inc(len(allowed))
        raise
    return pages


async def _store(
    batch: CheckedBatch, pages: FoundPages, worker: WorkerState, feed: FeedResources
) -> EventsReply:
    if accepted := batch.accepted:
        await append_events(feed.store, worker.configs[feed.name].settings, accepted)
    if batch.late_exposures:
        await append_late_exposures(feed.store, batch.late_exposures)
    ttl = worker.settings.serving.history_ttl
    await add_clicks(worker.writing_redis, worker.keys, accepted, pages.markers, ttl=ttl)
    return EventsReply(len(accepted), batch.rejected if len(accepted) < len(batch.results) else [])


def _log_refusal(request: Request, feed_name: str, error: Problem | InvalidInputError) -> None:
    """Log the refusal of a whole batch, since a sender that is a web page tells nobody."""
    kind = error.status if isinstance(error, Problem) else "malformed"
    if not _refusal_lines.take(kind, 1, capacity=1):
        origin = clipped(request.headers.get("origin", ""))
        fields = {"feed": clipped(feed_name), "origin": origin, "reason": str(error)}
        logger.warning("a batch of events was refused", extra=fields)
