"""The ranking pipeline, which turns the body of a rank request into its reply."""

import asyncio
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mirec.errors import InvalidInputError
from mirec.experiments.assignment import Assignment
from mirec.wire.rank import RankedItem, RankReply
from service.metrics.worker import Stopwatch
from service.ranking.baselines import with_incumbent_offered
from service.ranking.blend import blend
from service.ranking.inputs import RankInputs, gather_inputs
from service.ranking.page_log import log_page, send_receipt
from service.ranking.request import ParsedRequest, parse_request
from service.ranking.saving import save_page
from service.ranking.skipping import without_bad_input
from service.state import FeedState, WorkerState

# Concurrent requests of one session or user race to save their page, and at least one wins each attempt.
_MAX_SAVE_ATTEMPTS = 8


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
    if feed.view_limits and request.user_id is not None:
        # One user's requests take turns on a worker, or all but one of them would have to be ranked again.
        async with feed.user_locks.setdefault(request.user_id, asyncio.Lock()):
            page = await _serve(worker, feed, request, assignment, stopwatch)
    else:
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
    """Load the request's inputs, score, fill the page, save it and queue a receipt.

    If another request changed the session or the user's views in the meantime, the page is discarded and
    ranked again, so that the two pages do not overlap.
    """
    for attempts_left in reversed(range(_MAX_SAVE_ATTEMPTS)):
        inputs = await gather_inputs(worker, feed, request)
        stopwatch.lap("features")
        if previous_reply := _reply_for_retry(feed, request, inputs):
            return RankedPage(previous_reply)
        if inputs.views:
            inputs.views.is_contended = not attempts_left
        await worker.admission.wait_turn()
        stopwatch.lap("queue")
        page = await blend(feed, request, inputs, stopwatch, light=worker.admission.is_behind)
        slots, served, reply, _ = page
        stopwatch.lap("car")
        if served is None:
            return RankedPage(reply)
        if not (page.limited_ids or (inputs.session and reply.items)):
            break
        worker.admission.saving += 1
        try:
            if await save_page(worker, feed, inputs, page, is_last_attempt=not attempts_left):
                break
        finally:
            worker.admission.saving -= 1
            stopwatch.lap("session")
        feed.allocator.take_back(served)
    assert served is not None
    served.assignment = assignment
    send_receipt(feed, served, request)
    stopwatch.lap("log")
    return RankedPage(reply, partial(log_page, feed, request, inputs, slots, reply, served))


def _reply_for_retry(feed: FeedState, request: ParsedRequest, inputs: RankInputs) -> RankReply | None:
    """Return the session's page with this request id, if there is one.

    A retry gets the same page as the first try, since the caller may or may not have received that reply.
    Only items that have been blocked since are left out.
    """
    for page in inputs.session_pages:
        if page.request_id == request.request_id:
            blocked = feed.blocklist.among(page.ids)
            slots = [
                slot
                for slot in zip(page.ids, page.channels, page.scores, strict=True)
                if slot[0] not in blocked
            ]
            items = [
                RankedItem(item_id, channel, position, score)
                for position, (item_id, channel, score) in enumerate(slots)
            ]
            if blocked and "short_page" not in page.degraded:
                page.degraded.append("short_page")
            return RankReply(request.request_id, page.model, page.degraded, items, page.scoring)
    return None
