"""Swaps in a new bundle when one appears at a feed's path, once it is checked and warm."""

import asyncio
import logging
import time
from pathlib import Path

from mirec.bundle import Bundle, bundle_stamp
from mirec.bundle.compatibility import load_for_feed
from mirec.errors import MirecError
from service.items.cache import ItemCache
from service.state import FeedState, WorkerState

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_WARM_BATCH = 64
# The rest are encoded after the switch, so that a large catalogue cannot hold a rollback up.
_WARM_SECONDS = 2


class ModelReloader:
    def __init__(self, worker: WorkerState, feed: FeedState, path: Path) -> None:
        self._worker, self._feed, self._path = worker, feed, path
        self._stamp: str | None = None

    async def keep_watching(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.check()

    async def check(self) -> None:
        try:
            stamp = bundle_stamp(self._path)
            if stamp == self._stamp:
                return
            self._stamp = stamp
            # With nothing at the path, the model in use stays, and a refusal has ended.
            if stamp is not None:
                await self._load()
        # Whatever is wrong with a new bundle, the old one has to keep serving.
        except Exception as error:
            self._refuse(error)
        else:
            self._feed.model_error = None
            self._feed.metrics.model_refused.set(0)

    async def _load(self) -> None:
        bundle = await asyncio.to_thread(load_for_feed, self._feed.name, self._feed.settings, self._path)
        if bundle.id != self._feed.model_id:
            await self._switch_to(bundle)

    def _refuse(self, error: Exception) -> None:
        feed = self._feed
        if feed.model_error != str(error):
            extra = {"feed": feed.name, "error": str(error), "serving": feed.model_id}
            logger.error(
                "refused the bundle", extra=extra, exc_info=None if isinstance(error, MirecError) else error
            )
        feed.model_error = str(error)
        feed.metrics.model_refused.set(1)

    async def _switch_to(self, bundle: Bundle) -> None:
        feed = self._feed
        old, new = feed.cache, ItemCache(feed.cache.budget_bytes, bundle)
        ids = old.ids()
        deadline = time.monotonic() + _WARM_SECONDS
        feed.warming_cache = new
        try:
            while ids and time.monotonic() < deadline:
                batch = old.find_present(ids[:_WARM_BATCH])
                del ids[:_WARM_BATCH]
                for item_id, features in zip(batch.ids, batch.features, strict=True):
                    new.put(item_id, features)
                new.encode(new.find_present(batch.ids))
                await asyncio.sleep(0.001)
        finally:
            feed.warming_cache = None
        feed.cache = new
        self._worker.items.prefetch(ids)
        logger.info("serving a model", extra={"feed": feed.name, "model": bundle.id})
