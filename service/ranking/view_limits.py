"""A request's part in `max_views`: its user's views, which filter the candidates and take the page."""

import asyncio
import time
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

from mirec.allocation.view_limits import ViewLimits, Views
from mirec.errors import NewerFormatError
from mirec.page import Candidates, Removal
from mirec.store.user_views import decode_views, encode_views, replace_views
from service.config import FeedConfig
from service.request.parser import ParsedRequest
from service.resources import FeedResources
from service.state import WorkerState


@dataclass(slots=True)
class ViewRecord:
    """A user's views as they were read from Redis."""

    # The user's `hashed_id`.
    viewer: bytes
    key: str
    # The raw value that Redis is taken to hold, for the next compare-and-set.
    stored: bytes
    views: Views

    def filter(
        self, limits: ViewLimits, request: ParsedRequest, candidates: Candidates, *, is_contended: bool
    ) -> None:
        """Remove the candidates that have reached a limit. Under contention, remove all that have one."""
        reached = limits.reached(
            self.views, request.request_id, request.candidate_ids, candidates, time.time()
        )
        candidates.remove(reached.nonzero()[0].tolist(), Removal.VIEW_LIMIT)
        if is_contended:
            candidates.remove(limits.covered(candidates).nonzero()[0].tolist(), Removal.VIEWS_CONTENDED)

    async def replace(self, worker: WorkerState, limits: ViewLimits, views: Views) -> bool:
        """Store these views. Return False if another request has changed the record meanwhile."""
        value = encode_views(views)
        send = partial(replace_views, worker.ranking_redis, self.key, keep_seconds=limits.keep_seconds)
        if is_replaced := await worker.circuit_breaker.call(partial(send, read=self.stored, value=value)):
            self.stored = value
        return is_replaced


def read_views(viewer: bytes, key: str, stored: bytes | None) -> ViewRecord | None:
    """None for a record that a newer release wrote."""
    try:
        return ViewRecord(viewer, key, stored or b"", decode_views(stored))
    except NewerFormatError:
        return None


def turn_of_user(
    feed: FeedResources, config: FeedConfig, request: ParsedRequest
) -> AbstractAsyncContextManager[None]:
    """Under view limits, one user's requests take turns, or all but one would have to be ranked again."""
    if config.view_limits and request.user_id is not None:
        return feed.user_locks.setdefault(request.user_id, asyncio.Lock())
    return nullcontext()
