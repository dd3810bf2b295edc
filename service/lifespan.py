"""What a worker does besides answering requests, from its start to its last flush."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from mirec.store.data_loss import watch_for_data_loss
from service.background.model_reload import ModelReloader
from service.background.price_sync import PriceSync
from service.state import FeedState, WorkerState

logger = logging.getLogger(__name__)

BackgroundJob = Callable[[], Awaitable[None]]

_LAST_FLUSH_SECONDS = 5


@asynccontextmanager
async def lifespan(worker: WorkerState) -> AsyncIterator[None]:
    feeds = list(worker.feeds.values())
    syncs = [PriceSync(worker, feed) for feed in feeds]
    duties: list[BackgroundJob] = [
        partial(worker.items.follow_changes, worker.redis),
        partial(worker.items.prefetch_when_idle, worker.redis, lambda: worker.admission.in_flight == 0),
    ]
    for feed, sync in zip(feeds, syncs, strict=True):
        duties += [sync.keep_reading, sync.keep_reporting, sync.keep_describing]
        duties += [feed.pages.keep_sending, feed.exposures.keep_sending]
        duties += [partial(watch_for_data_loss, feed.store, feed.settings)]
        duties += await _start_model(worker, feed)
    await asyncio.gather(*(sync.read() for sync in syncs))
    tasks = [asyncio.create_task(_restart_on_error(duty)) for duty in duties]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)
        await asyncio.gather(
            *(outbox.close(_LAST_FLUSH_SECONDS) for feed in feeds for outbox in (feed.exposures, feed.pages)),
            *(sync.report() for sync in syncs),
        )
        connections = {worker.redis, worker.writing_redis, worker.ranking_redis}
        await asyncio.gather(*(redis.aclose() for redis in connections), return_exceptions=True)


async def _start_model(worker: WorkerState, feed: FeedState) -> list[BackgroundJob]:
    if feed.settings.model is None:
        return []
    watch = ModelReloader(worker, feed, feed.settings.model)
    await watch.check()
    if feed.model_id is None and feed.model_error is None:
        extra = {"feed": feed.name, "path": feed.settings.model}
        logger.warning("no bundle yet: blending by the callers' scores until one appears", extra=extra)
    return [watch.keep_watching]


async def _restart_on_error(duty: BackgroundJob) -> None:
    """Duties ride out Redis faults. Anything else is our bug, which must not end one in silence."""
    while True:
        try:
            await duty()
        except Exception:
            logger.exception("a background task failed, and will start again")
            await asyncio.sleep(1)
