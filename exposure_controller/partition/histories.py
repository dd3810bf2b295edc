"""Adds to users' histories the clicks that no ranker could: piped ones, and those ahead of their page."""

import logging
from collections.abc import Collection, Sequence

from exposure_controller.context import FeedContext
from mirec.redis.connection import REDIS_ERRORS
from mirec.store.histories import add_clicks
from mirec.store.receipts import read_markers
from mirec.structured_log import FailureLog
from mirec.wire.events import CLICK, CheckedEvent

logger = logging.getLogger(__name__)


class HistoryWriter:
    def __init__(self, context: FeedContext) -> None:
        self._context = context
        self._failures = FailureLog(logger, "adding clicks to histories", feed=context.name)

    async def add(self, events: Sequence[CheckedEvent], partition_counts: Collection[int]) -> None:
        """Adding a click twice changes nothing. A failure does not stop the counting."""
        if not (clicks := [event for event in events if event.type == CLICK]):
            return
        store = self._context.store
        try:
            pages = await read_markers(store, partition_counts, {click.request_id for click in clicks} - {""})
            await add_clicks(
                store.redis, store.keys, clicks, pages, ttl=self._context.settings.serving.history_ttl
            )
            self._failures.succeeded()
        except REDIS_ERRORS as error:
            self._failures.failed(error)
