"""Hot reloading of a feed's model bundle."""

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
_WARM_BATCH_SIZE = 64
# Items left after this time are encoded after the switch, so that a large catalogue cannot delay a rollback.
_MAX_WARM_SECONDS = 2


class ModelReloader:
    """Polls a feed's model path, and switches to a new bundle after validating it and warming its cache."""

    def __init__(self, worker: WorkerState, feed: FeedState, path: Path) -> None:
        self._worker = worker
        self._feed = feed
        self._path = path
        self._stamp: str | None = None

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.check()

    async def check(self) -> None:
        """Load the bundle if its files have changed. If that fails, record why and keep the current model."""
        try:
            stamp = bundle_stamp(self._path)
            if stamp == self._stamp:
                return
            self._stamp = stamp
            # If the path holds no bundle, the current model stays and any earlier refusal is cleared.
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
        """Re-encode the cached items with `bundle` into a new cache, then swap the two caches."""
        feed = self._feed
        old_cache = feed.item_cache
        new_cache = ItemCache(feed.item_cache.budget_bytes, bundle)
        remaining_ids = old_cache.ids()
        deadline = time.monotonic() + _MAX_WARM_SECONDS
        feed.warming_item_cache = new_cache
        try:
            while remaining_ids and time.monotonic() < deadline:
                batch = old_cache.find_cached(remaining_ids[:_WARM_BATCH_SIZE])
                del remaining_ids[:_WARM_BATCH_SIZE]
                for item_id, features in zip(batch.ids, batch.features, strict=True):
                    new_cache.put(item_id, features)
                new_cache.encode(new_cache.find_cached(batch.ids))
                # Let requests run between batches.
                await asyncio.sleep(0.001)
        finally:
            feed.warming_item_cache = None
        feed.item_cache = new_cache
        self._worker.item_loader.prefetch(remaining_ids)
        logger.info("serving a model", extra={"feed": feed.name, "model": bundle.id})
