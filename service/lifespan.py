"""What a worker does besides answering requests, from its start to its last flush."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from mirec.store.data_loss import keep_watch
from service.background.model_reload import ModelWatch
from service.background.price_sync import PriceSync
from service.state import FeedRuntime, Runtime

logger = logging.getLogger(__name__)

Duty = Callable[[], Awaitable[None]]

_LAST_FLUSH_SECONDS = 5


@asynccontextmanager
async def kept_up(runtime: Runtime) -> AsyncIterator[None]:
    feeds = list(runtime.feeds.values())
    syncs = [PriceSync(runtime, feed) for feed in feeds]
    duties: list[Duty] = [
        partial(runtime.items.follow_changes, runtime.redis),
        partial(runtime.items.prefetch_when_idle, runtime.redis, lambda: runtime.admission.in_hand == 0),
    ]
    for feed, sync in zip(feeds, syncs, strict=True):
        duties += [sync.keep_reading, sync.keep_reporting, sync.keep_describing]
        duties += [feed.pages.keep_sending, feed.exposures.keep_sending]
        duties += [partial(keep_watch, runtime.writing_redis, runtime.keys, feed.name, feed.settings)]
        duties += await _start_model(runtime, feed)
    await asyncio.gather(*(sync.read() for sync in syncs))
    tasks = [asyncio.create_task(_keep_at(duty)) for duty in duties]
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
        connections = {runtime.redis, runtime.writing_redis, runtime.ranking_redis}
        await asyncio.gather(*(redis.aclose() for redis in connections), return_exceptions=True)


async def _start_model(runtime: Runtime, feed: FeedRuntime) -> list[Duty]:
    if feed.settings.model is None:
        return []
    watch = ModelWatch(runtime, feed, feed.settings.model)
    await watch.check()
    if feed.model_id is None and feed.model_error is None:
        extra = {"feed": feed.name, "path": feed.settings.model}
        logger.warning("no bundle yet: blending by the callers' scores until one appears", extra=extra)
    return [watch.keep_watching]


async def _keep_at(duty: Duty) -> None:
    """Duties ride out Redis faults. Anything else is our bug, which must not end one in silence."""
    while True:
        try:
            await duty()
        except Exception:
            logger.exception("a background task failed, and will start again")
            await asyncio.sleep(1)
