"""Hot reloading of a feed's model bundle."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from mirec.bundle import Bundle, bundle_stamp
from mirec.bundle.compatibility import load_for_feed
from mirec.daemon_thread import in_daemon_thread
from mirec.errors import MirecError
from mirec.settings import FeedSettings
from mirec.structured_log import FailureLog
from service.drift.samples import DriftSamples
from service.items.cache import ItemCache
from service.items.loader import ItemLoader
from service.model.state import ModelState

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.5
# A read that takes longer than this is reported, and left running.
_READ_SECONDS = 3
# At start-up, a process that uses this much CPU time while it waits for a read is loading, not hung.
_LOADING_CPU_SECONDS = 0.05
_WARM_BATCH_SIZE = 64
# Items left after this time are encoded after the switch, so that a large catalogue cannot delay a rollback.
_MAX_WARM_SECONDS = 2


class ModelReloader:
    """Polls a feed's model path, and switches to a new bundle after validating it and warming its cache.

    Only threads touch the path, so a volume that hangs stops no page. A read that hangs is not repeated:
    later checks wait for the same one, and abandon it only if the files have changed.
    """

    def __init__(
        self, model: ModelState, settings: FeedSettings, items: ItemLoader, *, on_checked: Callable[[], None]
    ) -> None:
        """settings: those of the model's feed or arm. on_checked: is called once `model.error` is current."""
        assert settings.model is not None
        self._model = model
        self._path = settings.model
        self._load = partial(load_for_feed, model.feed_name, settings, settings.model)
        self._items = items
        self._on_checked = on_checked
        self._stamp: str | None = None
        self._stamping: asyncio.Future[str | None] | None = None
        self._loading: asyncio.Future[Bundle] | None = None
        # Why the files with the latest stamp were refused, if they were.
        self._refusal: str | None = None
        self._stalls = FailureLog(logger, "reading the bundle", feed=model.feed_name)

    async def load_first(self) -> None:
        """Wait for the bundle however large it is, but not for a volume that hangs."""
        while True:
            cpu_time = time.process_time()
            await self.check()
            if not self._stalls.active or time.process_time() - cpu_time < _LOADING_CPU_SECONDS:
                return

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            await self.check()

    async def check(self) -> None:
        """Load the bundle if its files have changed. If that fails, record why and keep the current model."""
        if await self._read_stamp() and await self._finish_loading():
            self._stalls.succeeded()
            self._report(self._refusal)
        else:
            stall = TimeoutError(f"{self._path} has not been read after {_READ_SECONDS} s")
            self._stalls.failed(stall)
            self._report(str(stall))

    async def _read_stamp(self) -> bool:
        """Start loading the bundle if its stamp has changed. Return False if the stamp is not read yet."""
        self._stamping = self._stamping or _start_read(partial(bundle_stamp, self._path))
        finished, _ = await asyncio.wait([self._stamping], timeout=_READ_SECONDS)
        if not finished:
            return False
        self._stamping = None
        stamp = finished.pop().result()
        if stamp != self._stamp:
            self._stamp = stamp
            if self._loading is not None:
                self._loading.cancel()
            if stamp is None:
                # If the path holds no bundle, the current model stays and any earlier refusal is cleared.
                self._loading = self._refusal = None
            else:
                self._loading = _start_read(self._load)
        return True

    async def _finish_loading(self) -> bool:
        """Switch to the bundle being loaded, if any, or refuse it. Return False if it is not read yet."""
        if self._loading is None:
            return True
        finished, _ = await asyncio.wait([self._loading], timeout=_READ_SECONDS)
        if not finished:
            return False
        self._loading = None
        try:
            bundle = finished.pop().result()
            if bundle.id != self._model.id:
                await self._switch_to(bundle)
            else:
                self._refresh(bundle)
        # Whatever is wrong with a new bundle, the old one has to keep serving.
        except Exception as error:
            self._refuse(error)
        else:
            self._refusal = None
        return True

    def _report(self, error: str | None) -> None:
        self._model.error = error
        self._on_checked()

    def _refuse(self, error: Exception) -> None:
        model = self._model
        if self._refusal != str(error):
            extra = {"feed": model.feed_name, "error": str(error), "serving": model.id}
            logger.error(
                "refused the bundle", extra=extra, exc_info=None if isinstance(error, MirecError) else error
            )
        self._refusal = str(error)

    def _refresh(self, bundle: Bundle) -> None:
        """Take the same model with fewer users. Erasure changes no item's row, so the cache stays."""
        model = self._model
        assert model.item_cache.bundle is not None
        bundle.light_calibration = model.item_cache.bundle.light_calibration
        model.item_cache.bundle = bundle
        if model.drift_samples:
            model.drift_samples.bundle = bundle

    async def _switch_to(self, bundle: Bundle) -> None:
        """Re-encode the cached items with `bundle` into a new cache, then swap the two caches."""
        model = self._model
        old_cache = model.item_cache
        new_cache = ItemCache(model.item_cache.budget_bytes, bundle)
        remaining_ids = old_cache.ids()
        deadline = time.monotonic() + _MAX_WARM_SECONDS
        model.warming_item_cache = new_cache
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
            model.warming_item_cache = None
        if model.arm is None:
            model.drift_samples = DriftSamples(bundle)
        model.item_cache = new_cache
        self._items.prefetch(remaining_ids)
        logger.info("serving a model", extra={"feed": model.feed_name, "model": bundle.id})


def _start_read(read: Callable[[], _Result]) -> asyncio.Future[_Result]:
    return asyncio.wrap_future(in_daemon_thread(read))
