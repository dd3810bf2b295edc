"""Saves a page to its user's record of views and to its session, before the reply is sent."""

import time
from contextlib import suppress
from functools import partial

from mirec.store.sessions import SessionPage, replace_session
from mirec.store.user_views import encode_views, replace_views
from mirec.wire.rank import RankReply
from service.ranking.blend import Blended
from service.ranking.inputs import RankInputs, Session
from service.state import FeedState, WorkerState
from service.store.circuit_breaker import RedisUnavailableError


async def save_page(
    worker: WorkerState, feed: FeedState, inputs: RankInputs, page: Blended, *, is_last_attempt: bool
) -> bool:
    """Return False, with nothing saved, if another request saved a page first and this one must be redone.

    A page that cannot be saved is served all the same, and its reply says so.
    """
    reply = page.reply
    record = inputs.views
    saved_views = None
    if record and page.served and page.limited_ids:
        page.served.viewer = record.viewer
        views = feed.view_limits.with_page(record.views, reply.request_id, page.limited_ids, time.time())
        replace = partial(
            replace_views, worker.ranking_redis, record.key, keep_seconds=feed.view_limits.keep_seconds
        )
        value = encode_views(views)
        try:
            if await worker.circuit_breaker.call(partial(replace, read=record.stored, value=value)):
                saved_views = value
            elif not is_last_attempt:
                return False
        except RedisUnavailableError:
            pass
        reply.views_unchecked = saved_views is None
    if inputs.session is None:
        return True
    with suppress(RedisUnavailableError):
        if await _save_to_session(worker, feed, inputs.session, reply):
            return True
        if not is_last_attempt:
            if record and saved_views:
                # A page that is not served leaves no receipt, so nothing else would take its slots out.
                restore = partial(replace, read=saved_views, value=encode_views(record.views))
                await worker.circuit_breaker.call(restore)
            return False
    reply.degraded.append("session_unavailable")
    return True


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
