"""The ranking pipeline, which turns the body of a rank request into its reply."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mirec.errors import InvalidInputError
from mirec.experiments.assignment import Assignment
from mirec.store.sessions import SessionPage, replace_session
from mirec.wire.rank import RankedItem, RankReply
from service.metrics.worker import Stopwatch
from service.ranking.baselines import with_incumbent_offered
from service.ranking.blend import blend
from service.ranking.circuit_breaker import RedisUnavailableError
from service.ranking.inputs import RankInputs, Session, gather_inputs
from service.ranking.page_log import log_page, send_receipt
from service.ranking.request import ParsedRequest, parse_request
from service.ranking.skipping import without_bad_input
from service.state import FeedState, WorkerState

# Concurrent requests of one session race to save their page, and at least one of them wins each attempt.
_MAX_SESSION_ATTEMPTS = 8


class RankedPage(NamedTuple):
    """The reply to a rank request, and the work that can wait until it has been sent."""

    reply: RankReply
    # Queues the page for the training log. None for a shadow page, and for a retry, which has been logged.
    log: Callable[[], None] | None = None


async def rank(worker: WorkerState, feed: FeedState, body: bytes, stopwatch: Stopwatch) -> RankedPage:
    """Answer a rank request. If it is invalid and the feed allows it, try again without its bad parts."""
    try:
        return await _rank_whole(worker, feed, body, stopwatch)
    except InvalidInputError:
        if feed.settings.on_bad_input == "refuse":
            raise
    cleaned = await without_bad_input(body, feed.settings, worker.settings.limits)
    page = await _rank_whole(worker, feed, cleaned.body, stopwatch)
    page.reply.warnings = cleaned.warnings
    feed.metrics.record_skipped(cleaned.skipped)
    return page


async def _rank_whole(worker: WorkerState, feed: FeedState, body: bytes, stopwatch: Stopwatch) -> RankedPage:
    """Parse the request, and serve it as the feed does or as the user's arm of its experiment does."""
    request = await parse_request(body, feed.settings, worker.settings.limits, now=time.time())
    assignment = _assign(feed, request)
    if assignment:
        feed = feed.arms[assignment.arm]
        if feed.blend == "incumbent":
            request = with_incumbent_offered(request)
    stopwatch.lap("parse")
    page = await _serve(worker, feed, request, assignment, stopwatch)
    if assignment and assignment.unit:
        page.reply.experiment = assignment.experiment
        page.reply.arm = assignment.arm
    return page


def _assign(feed: FeedState, request: ParsedRequest) -> Assignment | None:
    """A shadow request with no incumbent page asks for mirec's, even if its user is in an incumbent arm."""
    if feed.assigner is None:
        return None
    assignment = feed.assigner.assign(request.user_id, request.session_id, request.request_id)
    if assignment and request.shadow and request.incumbent is None:
        return None if feed.arms[assignment.arm].blend == "incumbent" else assignment
    return assignment


async def _serve(
    worker: WorkerState,
    feed: FeedState,
    request: ParsedRequest,
    assignment: Assignment | None,
    stopwatch: Stopwatch,
) -> RankedPage:
    """Load the request's inputs, score, fill the page, save it to the session and queue a receipt.

    If another request changed the session in the meantime, the page is discarded and ranked again, so that
    the two pages do not overlap.
    """
    for attempts_left in reversed(range(_MAX_SESSION_ATTEMPTS)):
        inputs = await gather_inputs(worker, feed, request)
        stopwatch.lap("features")
        if previous_reply := _reply_for_retry(request, inputs):
            return RankedPage(previous_reply)
        await worker.admission.wait_turn()
        stopwatch.lap("queue")
        slots, served, reply = await blend(feed, request, inputs, stopwatch, light=worker.admission.is_behind)
        stopwatch.lap("car")
        if served is None:
            return RankedPage(reply)
        if inputs.session is None or not reply.items:
            break
        worker.admission.saving += 1
        try:
            if await _save_to_session(worker, feed, inputs.session, reply):
                break
        except RedisUnavailableError:
            reply.degraded.append("session_unavailable")
            break
        finally:
            worker.admission.saving -= 1
            stopwatch.lap("session")
        # Another request saved its page first. Undo this page's counts and try again, or on the last attempt
        # serve it unsaved.
        if attempts_left:
            feed.allocator.take_back(served)
        else:
            reply.degraded.append("session_unavailable")
    assert served is not None
    served.assignment = assignment
    send_receipt(feed, served, request.user_id)
    stopwatch.lap("log")
    return RankedPage(reply, partial(log_page, feed, request, inputs, slots, reply, served.served_at))


def _reply_for_retry(request: ParsedRequest, inputs: RankInputs) -> RankReply | None:
    """Return the session's page with this request id, if there is one.

    A retry gets the same page as the first try, since the caller may or may not have received that reply.
    """
    for page in inputs.session_pages:
        if page.request_id == request.request_id:
            slots = enumerate(zip(page.ids, page.channels, page.scores, strict=True))
            items = [
                RankedItem(item_id, channel, position, score) for position, (item_id, channel, score) in slots
            ]
            return RankReply(request.request_id, page.model, page.degraded, items, page.scoring)
    return None


async def _save_to_session(worker: WorkerState, feed: FeedState, session: Session, reply: RankReply) -> int:
    """Append the page to the session. Return 0 if another request has changed it since it was read."""
    page = SessionPage(
        reply.request_id,
        reply.model,
        reply.degraded,
        [item.id for item in reply.items],
        [item.channel for item in reply.items],
        [item.score for item in reply.items],
        reply.scoring,
    )
    pages = [*session.pages, page]
    # Drop the oldest pages, as long as at least `session_items` items remain.
    excess_items = sum(len(page.ids) for page in pages) - worker.settings.serving.session_items
    while len(pages) > 1 and excess_items >= len(pages[0].ids):
        excess_items -= len(pages.pop(0).ids)
    return await worker.circuit_breaker.call(
        lambda: replace_session(
            worker.ranking_redis,
            session.key,
            read=session.stored,
            pages=pages,
            ttl=feed.settings.session_ttl,
        )
    )
