"""Keeps a worker's copy of what live learning knows about items up to date."""

import logging

from mirec.redis.connection import READ_ERRORS, pause
from mirec.store.live.items import ItemTable
from mirec.structured_log import FailureLog
from mirec.wire.models import LiveLearning
from service.state import FeedState

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class LiveSync:
    """Follows the table of the feed's current model, and offers it to requests while it can be read."""

    def __init__(self, feed: FeedState, *, is_in_metrics: bool) -> None:
        """is_in_metrics: False for an arm's own model, since the metrics describe the feed's."""
        self._feed = feed
        self._record = feed.metrics.record_live if is_in_metrics else lambda _: None
        self._tables: dict[str, ItemTable] = {}
        self._failures = FailureLog(logger, "reading live learning from Redis", feed=feed.name)

    async def run(self) -> None:
        while True:
            await pause(_POLL_SECONDS)
            await self.read()

    async def read(self) -> None:
        feed = self._feed
        if (bundle := feed.model.item_cache.bundle) is None:
            return
        if bundle.id not in self._tables:
            half_life = feed.settings.live_half_life
            self._tables = {bundle.id: ItemTable(feed.store, bundle.id, len(bundle.actions), half_life)}
        table = self._tables[bundle.id]
        try:
            await table.refresh()
        except READ_ERRORS as error:
            self._failures.failed(error)
            feed.model.live_items = {}
            self._record(None)
            return
        self._failures.succeeded()
        feed.model.live_items = {bundle.id: table.items}
        self._record(LiveLearning(table.events, table.items.count_items(bundle.channel_rows)))
