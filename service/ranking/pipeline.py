"""One rank request, from its body to its reply."""

import time

from mirec.store.sessions import SessionPage, replace_session
from mirec.wire.rank import RankedItem, RankReply
from service.metrics.worker import Stopwatch
from service.ranking.blend import blend
from service.ranking.circuit_breaker import RedisUnavailableError
from service.ranking.inputs import Inputs, Session, gather_inputs
from service.ranking.page_log import log_page
from service.ranking.request import ParsedRequest, parse_request
from service.ranking.scoring import score
from service.state import FeedState, WorkerState

# Of the requests that race for one session, at least one wins each round.
_SESSION_ROUNDS = 8


async def rank(worker: WorkerState, feed: FeedState, body: bytes, watch: Stopwatch) -> RankReply:
    query = parse_request(body, feed.settings, worker.settings.limits, now=time.time())
    watch.lap("parse")
    for rounds_left in reversed(range(_SESSION_ROUNDS)):
        inputs = await gather_inputs(worker, feed, query)
        watch.lap("features")
        if retried := _page_given_before(query, inputs):
            return retried
        scorer = await worker.batcher.run(
            score(feed, query, inputs, watch),
            candidates=len(query.ids),
            alone=worker.admission.in_flight == 1,
        )
        watch.lap("queue")
        now = time.time()
        slots, reply = blend(feed, query, inputs, scorer, now)
        watch.lap("car")
        if inputs.session is None or not reply.items:
            break
        try:
            if await _remember(worker, feed, inputs.session, reply):
                break
        except RedisUnavailableError:
            reply.degraded.append("session_unavailable")
            break
        finally:
            watch.lap("session")
        if rounds_left:
            feed.allocator.take_back([feed.channel_numbers[item.channel] for item in reply.items], now)
        else:
            reply.degraded.append("session_unavailable")
    log_page(feed, query, inputs, slots, reply, now)
    watch.lap("log")
    return reply


def _page_given_before(query: ParsedRequest, inputs: Inputs) -> RankReply | None:
    """A retry gets the page that its first try got, which the caller may or may not have seen."""
    for page in inputs.session_pages:
        if page.request_id == query.request_id:
            slots = enumerate(zip(page.ids, page.channels, page.scores, strict=True))
            items = [
                RankedItem(item_id, channel, position, score) for position, (item_id, channel, score) in slots
            ]
            return RankReply(query.request_id, page.model, page.degraded, items)
    return None


async def _remember(worker: WorkerState, feed: FeedState, session: Session, reply: RankReply) -> int:
    page = SessionPage(
        reply.request_id,
        reply.model,
        reply.degraded,
        [item.id for item in reply.items],
        [item.channel for item in reply.items],
        [item.score for item in reply.items],
    )
    pages = [*session.pages, page]
    excess = sum(len(page.ids) for page in pages) - worker.settings.serving.session_items
    while len(pages) > 1 and excess >= len(pages[0].ids):
        excess -= len(pages.pop(0).ids)
    return await worker.circuit_breaker.call(
        lambda: replace_session(
            worker.ranking_redis,
            session.key,
            read=session.stored,
            pages=pages,
            ttl=feed.settings.session_ttl,
        )
    )
