"""One controller at a time leads a feed: it sums the partitions, and publishes prices and windows."""

import asyncio
import logging
import time

from exposure_controller.context import FeedContext, best_effort_cleanup, repeat
from exposure_controller.pricing import Pricer, PricerState
from exposure_controller.publishing.window_totals import WindowTotals
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.leases import Lease, LeaseLostError, Write
from mirec.store.bounds import Overrides, feed_in_force, read_overrides
from mirec.store.counts import PartitionStore, Span
from mirec.store.prices import read_reports, snapshot_write
from mirec.store.status import (
    SERIES_POINTS,
    ChannelSnapshot,
    Published,
    Series,
    WindowRecord,
    channel_snapshots,
    read_published,
    read_window_records,
    series_writes,
    span_at,
    status_write,
    window_writes,
)
from mirec.structured_log import FailureLog
from mirec.wire.status import SeriesPoint

logger = logging.getLogger(__name__)

_TICK_SECONDS = 0.25
_PRICER = VersionedCodec("the price state in Redis", PricerState)


class Leader:
    """Waits for the feed's lease, and leads for as long as it has it."""

    def __init__(self, context: FeedContext) -> None:
        self.term: Term | None = None
        # Kept up to date by whoever runs this.
        self.partitions, self.controllers = context.feed.partitions, 1
        self._context = context
        self._lease = Lease(context.store.redis, context.store.key("lease"))

    async def run(self) -> None:
        try:
            await repeat(self.step, "publishing prices", feed=self._context.name)
        finally:
            await best_effort_cleanup(self._lease.release)

    async def step(self) -> float:
        """Publish once, and say how long to pause."""
        try:
            if self.term is None:
                if not await self._lease.acquire():
                    return _TICK_SECONDS
                self.term = await Term.resume(self._context)
                logger.info("leading the feed", extra={"feed": self._context.name})
            if not self._lease.confirmed:
                await self._lease.renew()
            await self._lease.commit(await self.term.tick(self.partitions, self.controllers))
        except LeaseLostError:
            logger.warning("lost the feed's lease", extra={"feed": self._context.name})
            self.term = None
            return 0
        return min(_TICK_SECONDS, max(self.term.price_due - time.monotonic(), 0))


class Term:
    """What a leader has in memory, from gaining the lease to losing it."""

    def __init__(
        self, context: FeedContext, ledger: WindowTotals, pricer: Pricer, last: Published | None
    ) -> None:
        self.pricer = pricer
        self.price_due = 0.0
        self._context, self._ledger = context, ledger
        self._feed = context.feed
        self._overrides: Overrides = {}
        self._priced_at = last.priced_at if last else None
        self._priced_span: Span | None = None
        self._standings = last.window.channels if last else {}
        self._pricing = FailureLog(logger, "updating prices", feed=context.name)
        self._plotted: dict[Series, float] = {}

    @classmethod
    async def resume(cls, context: FeedContext) -> "Term":
        last = await read_published(context.store)
        ledger = WindowTotals(await read_window_records(context.store), last.window if last else None)
        state = await call(context.store.redis, "GET", context.store.key("pricer"))
        feed, _ = feed_in_force(context.feed, await read_overrides(context.store))
        return cls(context, ledger, Pricer(feed, _PRICER.unpack(state) if state else None), last)

    async def tick(self, partitions: int, controllers: int) -> list[Write]:
        """Read what changed, and give what to write."""
        context = self._context
        self._follow_bounds(await read_overrides(context.store))
        lag = max(await asyncio.gather(*map(self._catch_up, range(partitions))))
        now = time.time()
        span = span_at(self._feed, now)
        writes = []
        if time.monotonic() >= self.price_due or span != self._priced_span:
            writes += await self._update_prices(now, span, lag)
        standings = channel_snapshots(self._feed, self._standings)
        window = WindowRecord(span, span[1], now, self._ledger.tally(span), standings)
        published = Published(window, lag, self._priced_at, controllers, self._ledger.totals())
        writes.append(status_write(context.store, published))
        writes += window_writes(context.store, self._ledger.advance(window))
        return writes + self._plot(window)

    def _follow_bounds(self, overrides: Overrides) -> None:
        if overrides != self._overrides:
            self._overrides, self.price_due = overrides, 0.0
            self._feed, conflict = feed_in_force(self._context.feed, overrides)
            if conflict:
                extra = {"feed": self._context.name, "error": conflict}
                logger.error("the live bounds do not fit the settings file, and are ignored", extra=extra)

    async def _catch_up(self, partition: int) -> float:
        context = self._context
        store = PartitionStore(context.store, partition)
        news = await store.read_changes(self._ledger.progress.get(partition))
        self._ledger.absorb(partition, news)
        return news.lag

    async def _update_prices(self, now: float, span: Span, lag: float) -> list[Write]:
        context, interval = self._context, self._feed.update_interval
        reports = await read_reports(context.store)
        spans = span_at(self._feed, span[0] - 1), span
        exposures = {each[0]: self._ledger.tally(each).exposures for each in spans}
        on_time = 0 <= time.monotonic() - self.price_due < interval / 2
        self.price_due, self._priced_span = (self.price_due if on_time else time.monotonic()) + interval, span
        try:
            snapshot = self.pricer.update(now, self._feed, exposures, reports, lag=lag)
        except Exception as error:
            # Counting must go on. Rankers flag the stale prices and hold the caps themselves.
            self._pricing.failed(error, traceback=True)
            return []
        self._pricing.succeeded()
        self._priced_at = now
        self._standings = {
            name: ChannelSnapshot(
                price=outlook.price, status=outlook.status, projected_share=outlook.projected_share
            )
            for name, outlook in self.pricer.channel_statuses().items()
        }
        state = "SET", context.store.key("pricer"), [_PRICER.pack(self.pricer.state())]
        return [snapshot_write(context.store, snapshot), state]

    def _plot(self, window: WindowRecord) -> list[Write]:
        exposures = window.counts.exposures
        total = sum(exposures.values())
        point = SeriesPoint(
            at=round(window.updated_at, 3),
            exposures=total,
            shares={name: exposures.get(name, 0) / max(total, 1) for name in window.channels},
            prices={name: standing.price for name, standing in window.channels.items()},
        )
        spacing: dict[Series, float] = {"recent": 1, "window": max(self._feed.horizon / SERIES_POINTS, 1)}
        writes = []
        for series, seconds in spacing.items():
            if self._plotted.get(series) != point.at // seconds:
                self._plotted[series] = point.at // seconds
                writes += series_writes(self._context.store, series, point)
        return writes
