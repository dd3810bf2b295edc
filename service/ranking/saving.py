"""The save step: adds a page to its user's record of views and to its session, before the reply is sent."""

import time
from contextlib import suppress
from dataclasses import dataclass

from mirec.page import Page
from mirec.store.sessions import SessionPage
from service.config import FeedConfig
from service.metrics.worker import Stopwatch
from service.ranking.inputs import RankInputs
from service.ranking.quote import Quote
from service.state import WorkerState
from service.store.circuit_breaker import RedisUnavailableError


@dataclass(slots=True)
class Saved:
    """How saving went. A page that Redis did not take is served all the same, and its reply says so."""

    # Whether another request saved a page first. Then nothing is saved, and this page must be made again.
    lost_race: bool = False
    session_failed: bool = False
    views_unchecked: bool = False
    # The user's `hashed_id`, if the page may be in their record of views.
    viewer: bytes = b""


async def save(
    worker: WorkerState,
    config: FeedConfig,
    inputs: RankInputs,
    quote: Quote,
    page: Page,
    content: SessionPage,
    stopwatch: Stopwatch,
    *,
    is_last: bool,
) -> Saved:
    """A shadow page and an empty one are not saved. is_last: whether to serve a page that loses the race."""
    request, limits, record = quote.request, config.view_limits, inputs.views
    saved = Saved(views_unchecked=record is None and request.user_id is not None and bool(limits))
    limited_ids = []
    if record:
        covered = limits.covered(quote.candidates)
        limited_ids = [request.candidate_ids[each] for each in page.slots if covered[each]]
    if request.shadow or not (limited_ids or (inputs.session and page.slots)):
        return saved
    worker.admission.saving += 1
    try:
        if record and limited_ids:
            saved.viewer = record.viewer
            saved.views_unchecked = True
            views = limits.with_page(record.views, request.request_id, limited_ids, time.time())
            with suppress(RedisUnavailableError):
                saved.views_unchecked = not await record.replace(worker, limits, views)
                if saved.views_unchecked and not is_last:
                    return Saved(lost_race=True)
        if inputs.session:
            saved.session_failed = True
            with suppress(RedisUnavailableError):
                saved.session_failed = not await inputs.session.save(
                    worker, content, ttl=config.settings.session_ttl
                )
                if saved.session_failed and not is_last:
                    # A page that is not served leaves no receipt, so nothing else would take its views out.
                    if record and limited_ids and not saved.views_unchecked:
                        await record.replace(worker, limits, record.views)
                    return Saved(lost_race=True)
        return saved
    finally:
        worker.admission.saving -= 1
        stopwatch.lap("session")
