"""A worker's part in live learning: its copy of what is known of items, and the inputs of one request."""

import logging
import time

from mirec.bundle import Bundle
from mirec.errors import NewerFormatError
from mirec.live import LiveInputs
from mirec.redis.connection import READ_ERRORS, pause
from mirec.settings import FeedSettings
from mirec.store.live.items import ItemTable
from mirec.store.live.users import decode_evidence
from mirec.structured_log import FailureLog
from mirec.wire.models import LiveLearning
from service.model.state import ModelState
from service.resources import FeedResources

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5


class LiveSync:
    """Follows the table of a model's current bundle, and offers it to requests while it can be read."""

    def __init__(self, feed: FeedResources, model: ModelState, half_life: float) -> None:
        self._store = feed.store
        self._model = model
        self._half_life = half_life
        self._record = feed.metrics.record_live if model.arm is None else lambda _: None
        self._tables: dict[str, ItemTable] = {}
        self._failures = FailureLog(logger, "reading live learning from Redis", feed=feed.name)

    async def run(self) -> None:
        while True:
            await pause(_POLL_SECONDS)
            await self.read()

    async def read(self) -> None:
        if (bundle := self._model.item_cache.bundle) is None:
            return
        if bundle.id not in self._tables:
            table = ItemTable(self._store, bundle.id, len(bundle.actions), self._half_life)
            self._tables = {bundle.id: table}
        table = self._tables[bundle.id]
        try:
            await table.refresh()
        except READ_ERRORS as error:
            self._failures.failed(error)
            self._model.live_items = {}
            self._record(None)
            return
        self._failures.succeeded()
        self._model.live_items = {bundle.id: table.items}
        self._record(LiveLearning(table.events, table.items.count_items(bundle.channel_rows)))


def live_inputs(
    model: ModelState, bundle: Bundle, settings: FeedSettings, user_record: bytes | None
) -> LiveInputs | None:
    """None while the worker has no up-to-date table for this bundle, which then scores alone."""
    if (items := model.live_items.get(bundle.id)) is None:
        return None
    try:
        user = decode_evidence(user_record or b"", bundle.id, bundle.channel_rows, len(bundle.actions))
    except NewerFormatError:
        user = None
    return LiveInputs(items, user, time.time(), settings.live_half_life, settings.explore)
