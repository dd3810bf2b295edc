"""A worker's start-up, background jobs and shutdown."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial

from mirec.settings import FeedSettings
from mirec.store.data_loss import watch_for_data_loss
from service.drift.reports import report_drift_forever
from service.live_learning import LiveSync
from service.model.reload import ModelReloader
from service.model.state import ModelState
from service.price_sync import PriceSync
from service.resources import FeedResources
from service.state import WorkerState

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
    models = [
        (feed, feed.models[config.arm], config.settings)
        for feed in feeds
        for config in worker.configs[feed.name].with_arms
        if config.arm in feed.models and config.settings.model
    ]
    live_syncs = [
        LiveSync(feed, model, settings.live_half_life)
        for feed, model, settings in models
        if settings.learn_live
    ]
    jobs: list[BackgroundJob] = [
        partial(worker.item_loader.follow_item_changes, worker.redis),
        partial(worker.item_loader.prefetch_when_idle, worker.redis, lambda: worker.admission.in_flight == 0),
    ]
    for feed, sync in zip(feeds, price_syncs, strict=True):
        jobs += [sync.run_read_loop, sync.run_report_loop, sync.run_heartbeat_loop]
        jobs += [feed.page_outbox.run, feed.receipts.outbox.run, feed.receipts.report_forever]
        jobs += [partial(watch_for_data_loss, feed.store)]
    for reload_jobs in await asyncio.gather(*(_load_model(worker, *each) for each in models)):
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


async def _load_model(
    worker: WorkerState, feed: FeedResources, model: ModelState, settings: FeedSettings
) -> list[BackgroundJob]:
    """Load the model's bundle, and return the jobs that reload it and report its drift."""
    reloader = ModelReloader(
        model,
        settings,
        worker.item_loader,
        on_checked=lambda: feed.metrics.model_refused.set(feed.model_error is not None),
    )
    await reloader.load_first()
    if model.id is None and model.error is None:
        extra = {"feed": feed.name, "path": settings.model}
        logger.warning("no bundle yet: blending by the callers' scores until one appears", extra=extra)
    return [reloader.run, partial(report_drift_forever, feed.store, lambda: model.drift_samples)]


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
