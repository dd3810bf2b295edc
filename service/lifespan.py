"""A worker's start-up, background jobs and shutdown."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from mirec.store.data_loss import watch_for_data_loss
from service.background.drift_reports import report_drift_forever
from service.background.live_sync import LiveSync
from service.background.model_reload import ModelReloader
from service.background.price_sync import PriceSync
from service.state import FeedState, WorkerState

logger = logging.getLogger(__name__)

BackgroundJob = Callable[[], Awaitable[None]]

_FINAL_FLUSH_SECONDS = 5


@asynccontextmanager
async def lifespan(worker: WorkerState) -> AsyncIterator[None]:
    """Load the models, prices and live learning, then run the background jobs for the duration of the block.

    On exit, flush the outboxes, send a final report to the controller and close the Redis connections.
    """
    feeds = list(worker.feeds.values())
    price_syncs = [PriceSync(worker, feed) for feed in feeds]
    model_owners = [owner for feed in feeds for owner in feed.model_owners]
    live_syncs = [
        LiveSync(owner, is_in_metrics=owner in feeds)
        for owner in model_owners
        if owner.settings.learn_live and owner.settings.model
    ]
    jobs: list[BackgroundJob] = [
        partial(worker.item_loader.follow_item_changes, worker.redis),
        partial(worker.item_loader.prefetch_when_idle, worker.redis, lambda: worker.admission.in_flight == 0),
    ]
    for feed, sync in zip(feeds, price_syncs, strict=True):
        jobs += [sync.run_read_loop, sync.run_report_loop, sync.run_heartbeat_loop]
        jobs += [feed.page_outbox.run, feed.receipts.outbox.run, feed.receipts.report_forever]
        jobs += [partial(watch_for_data_loss, feed.store)]
    for reload_jobs in await asyncio.gather(*(_load_model(worker, owner) for owner in model_owners)):
        jobs += reload_jobs
    jobs += [sync.run for sync in live_syncs]
    await asyncio.gather(*(sync.read() for sync in price_syncs), *(sync.read() for sync in live_syncs))
    tasks = [asyncio.create_task(_restart_on_error(job)) for job in jobs]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=1)
        await asyncio.gather(
            *(
                outbox.close(_FINAL_FLUSH_SECONDS)
                for feed in feeds
                for outbox in (feed.receipts, feed.page_outbox)
            ),
            *(sync.report() for sync in price_syncs),
        )
        connections = {worker.redis, worker.writing_redis, worker.ranking_redis}
        await asyncio.gather(*(redis.aclose() for redis in connections), return_exceptions=True)


async def _load_model(worker: WorkerState, feed: FeedState) -> list[BackgroundJob]:
    """Load the feed's bundle if there is one, and return the jobs that reload it and report its drift."""
    if feed.settings.model is None:
        return []
    reloader = ModelReloader(worker, feed, feed.settings.model)
    await reloader.load_first()
    if feed.model.id is None and feed.model.error is None:
        extra = {"feed": feed.name, "path": feed.settings.model}
        logger.warning("no bundle yet: blending by the callers' scores until one appears", extra=extra)
    return [reloader.run, partial(report_drift_forever, feed)]


async def _restart_on_error(job: BackgroundJob) -> None:
    """Run a job, logging any exception and restarting it.

    Jobs handle Redis errors themselves, so an exception here is a bug, and must not stop the job silently.
    """
    while True:
        try:
            await job()
        except Exception:
            logger.exception("a background task failed, and will start again")
            await asyncio.sleep(1)
