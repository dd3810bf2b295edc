"""Keeps a worker's copy of what live learning knows about items up to date."""

import logging

from mirec.live.items import AGE_TOKENS
from mirec.redis.connection import READ_ERRORS, pause
from mirec.store.live.items import ItemTable
from mirec.structured_log import FailureLog
from mirec.wire.models import LiveLearning
from service.state import FeedState

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class LiveSync:
    """Follows the table of the feed's current model, and offers it to requests while it can be read."""

    def __init__(self, feed: FeedState) -> None:
        self._feed = feed
        self._tables: dict[str, ItemTable] = {}
        self._failures = FailureLog(logger, "reading live learning from Redis", feed=feed.name)

    async def run(self) -> None:
        while True:
            await pause(_POLL_SECONDS)
            await self.read()

    async def read(self) -> None:
        feed = self._feed
        if (bundle := feed.item_cache.bundle) is None:
            return
        if bundle.id not in self._tables:
            half_life = feed.settings.live_half_life
            self._tables = {bundle.id: ItemTable(feed.store, bundle.id, len(bundle.actions), half_life)}
        table = self._tables[bundle.id]
        try:
            await table.refresh()
        except READ_ERRORS as error:
            self._failures.failed(error)
            feed.live_items = {}
            feed.metrics.record_live(None)
            return
        self._failures.succeeded()
        feed.live_items = {bundle.id: table.items}
        # The first rows are not items: one of zeros, the age groups, and the channels' levels.
        tokens = table.items.tokens
        first_item = int(tokens.searchsorted(AGE_TOKENS[-1] + bundle.channel_rows, "right"))
        feed.metrics.record_live(LiveLearning(table.events, len(tokens) - first_item))
