"""Turns the body of a rank request into its reply."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mirec.wire.rank import RankReply
from service.metrics.worker import Stopwatch
from service.ranking.experiments import assign
from service.ranking.filling import fill
from service.ranking.filtering import filter_candidates
from service.ranking.inputs import load_inputs
from service.ranking.page_log import log_page
from service.ranking.quote import Quote
from service.ranking.receipt import commit, predict
from service.ranking.reply import build_reply, describe, explain
from service.ranking.saving import save
from service.ranking.scoring import score
from service.ranking.view_limits import turn_of_user
from service.request.parser import parse_request
from service.resources import FeedResources
from service.state import WorkerState

# Concurrent requests of one session or user race to save their page, and at least one wins each attempt.
_IS_LAST_ATTEMPT = (False,) * 7 + (True,)


class RankedPage(NamedTuple):
    """The reply to a rank request, and the step that waits until it has been sent."""

    reply: RankReply
    # None for a shadow page, and for a retry, which has been recorded.
    record: Callable[[], None] | None = None


async def rank(worker: WorkerState, feed: FeedResources, body: bytes, stopwatch: Stopwatch) -> RankedPage:
    """Parse, assign, load, filter, price, score, fill, reserve, save, commit, reply, and then record.

    If another request saves a page to the same session or record of views first, this page is released and
    made again, so that the two do not overlap.
    """
    config, limits = worker.configs[feed.name], worker.settings.limits
    request = await parse_request(body, config.settings, limits, worker.valid_features, now=time.time())
    request, config, assignment = assign(request, config)
    feed.metrics.record_skipped(request.skipped)
    stopwatch.lap("parse")
    async with turn_of_user(feed, config, request):
        for is_last in _IS_LAST_ATTEMPT:
            inputs = await load_inputs(worker, feed, config, request)
            stopwatch.lap("features")
            if inputs.session and (earlier := inputs.session.page_of(request.request_id, feed.blocklist)):
                return RankedPage(build_reply(request, assignment, earlier))
            await worker.admission.wait_turn()
            stopwatch.lap("queue")
            candidates = await filter_candidates(feed, config, request, inputs, is_contended=is_last)
            # The prices and quotas. From here until `reserve`, pause only through `quote.in_slices`.
            quote = Quote(feed.allocator(config.arm), request, candidates)
            scores = await score(config, inputs, quote, stopwatch, light=worker.admission.is_behind)
            page, scores = await fill(config, inputs, quote, scores, stopwatch)
            served = None if request.shadow else quote.reserve(page, scores.sampled_utility)
            prediction = predict(config, request, inputs, page, scores, stopwatch)
            content = describe(feed, config, inputs, quote, page, scores)
            stopwatch.lap("car")
            saved = await save(worker, config, inputs, quote, page, content, stopwatch, is_last=is_last)
            if not saved.lost_race:
                break
            quote.release(served)
    if served:
        commit(feed, served, request, assignment, prediction, saved.viewer)
        stopwatch.lap("log")
    reply = build_reply(request, assignment, content, explain(config, quote, page), saved)
    record = partial(log_page, worker, feed, request, inputs, page, reply, served) if served else None
    return RankedPage(reply, record)
