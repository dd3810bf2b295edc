"""A worker's side of the exchange with the controller: prices and bounds in, reports out."""

import logging
import time
from contextlib import suppress

from mirec.redis.connection import READ_ERRORS, REDIS_ERRORS, pause
from mirec.settings import BoundsOverride
from mirec.store.bounds import feed_in_force, read_overrides
from mirec.store.feed import FeedStore
from mirec.store.prices import read_snapshot, send_report
from mirec.store.rankers import write_ranker
from mirec.structured_log import FailureLog
from service.state import FeedState, WorkerState

logger = logging.getLogger(__name__)

_MAX_POLL_SECONDS = 0.2
_STATUS_SECONDS = 1


class PriceSync:
    def __init__(self, worker: WorkerState, feed: FeedState) -> None:
        self._worker, self._feed = worker, feed
        self._overrides: dict[str, BoundsOverride] = {}
        self._reading = FailureLog(logger, "reading prices from Redis", feed=feed.name)
        self._reporting = FailureLog(logger, "reporting to the controller", feed=feed.name)

    async def keep_reading(self) -> None:
        while True:
            await pause(min(_MAX_POLL_SECONDS, self._feed.settings.update_interval / 4))
            await self.read()

    async def keep_reporting(self) -> None:
        while True:
            await self.report()
            await pause(self._feed.settings.update_interval)

    async def keep_describing(self) -> None:
        worker, feed = self._worker, self._feed
        while True:
            status = feed.metrics.status(worker.worker_id, model=feed.model_id, model_error=feed.model_error)
            # Only the operators' page goes without, and `read` reports the outage.
            with suppress(*REDIS_ERRORS):
                await write_ranker(feed.store, status)
            await pause(_STATUS_SECONDS)

    async def read(self) -> None:
        # On the ranking connection, which this keeps open and shows to be working.
        store = FeedStore(self._worker.ranking_redis, self._worker.keys, self._feed.name)
        feed = self._feed
        try:
            overrides = await read_overrides(store)
            snapshot = await read_snapshot(store)
        except READ_ERRORS as error:
            feed.prices_readable = False
            self._reading.failed(error)
            return
        self._reading.succeeded()
        feed.prices_readable = self._worker.circuit_breaker.healthy = True
        if overrides != self._overrides:
            self._apply(overrides)
        if snapshot is not None:
            feed.allocator.receive(snapshot, time.time())

    async def report(self) -> None:
        feed = self._feed
        try:
            await send_report(feed.store, feed.allocator.report(time.time()))
        except REDIS_ERRORS as error:
            self._reporting.failed(error)
        else:
            self._reporting.succeeded()

    def _apply(self, overrides: dict[str, BoundsOverride]) -> None:
        self._overrides = overrides
        in_force, conflict = feed_in_force(self._worker.settings.feeds[self._feed.name], overrides)
        self._feed.apply_bounds(in_force)
        if conflict:
            extra = {"feed": self._feed.name, "error": conflict}
            logger.error("the live bounds no longer fit the settings file, so the file's apply", extra=extra)
