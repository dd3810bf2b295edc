"""Leader election for a feed, and the leader's work: summing partitions and publishing prices and windows."""

import asyncio
import logging
import time

from exposure_controller.context import FeedContext, best_effort_cleanup, run_forever
from exposure_controller.publishing.columns import PricedColumn
from exposure_controller.publishing.window_totals import WindowTotals
from mirec.redis.leases import Lease, LeaseLostError, Write
from mirec.store.bounds import Overrides, feed_in_force, read_overrides
from mirec.store.counts import PartitionStore, Span
from mirec.store.prices import read_reports
from mirec.store.status import (
    SERIES_POINTS,
    PublishedStatus,
    SeriesSpan,
    WindowRecord,
    read_published,
    read_window_records,
    series_writes,
    span_at,
    status_write,
    window_completeness,
    window_writes,
)
from mirec.wire.completeness import Completeness
from mirec.wire.status import SeriesPoint

logger = logging.getLogger(__name__)

# The longest pause between two publications of the status, or two attempts to acquire the lease.
_TICK_SECONDS = 0.25


class Leader:
    """Competes for the feed's lease, and publishes while it holds it. A feed has one leader at a time."""

    def __init__(self, context: FeedContext) -> None:
        # None while this controller is not the leader.
        self.term: LeaderTerm | None = None
        # `FeedController` updates these two at each heartbeat.
        self.partitions = context.feed.partitions
        self.controllers = 1
        self._context = context
        self._lease = Lease(context.store.redis, context.store.key("lease"))

    async def run(self) -> None:
        try:
            await run_forever(self.step, "publishing prices", feed=self._context.name)
        finally:
            await best_effort_cleanup(self._lease.release)

    async def step(self) -> float:
        """Publish once, acquiring the lease first if needed. Return the seconds to sleep."""
        try:
            if self.term is None:
                if not await self._lease.acquire():
                    return _TICK_SECONDS
                self.term = await LeaderTerm.resume(self._context)
                logger.info("leading the feed", extra={"feed": self._context.name})
            if not self._lease.confirmed:
                await self._lease.renew()
            await self._lease.commit(await self.term.tick(self.partitions, self.controllers))
        except LeaseLostError:
            logger.warning("lost the feed's lease", extra={"feed": self._context.name})
            self.term = None
            return 0
        return min(_TICK_SECONDS, max(self.term.price_due - time.monotonic(), 0))


class LeaderTerm:
    """A leader's in-memory state, from acquiring the lease until losing it."""

    def __init__(
        self, context: FeedContext, totals: WindowTotals, whole: PricedColumn, arms: list[PricedColumn]
    ) -> None:
        # With the live bounds.
        self.feed = context.feed
        self.whole = whole
        # When the next price update is due, on the monotonic clock.
        self.price_due = 0.0
        self._context = context
        self._totals = totals
        self._arms = arms
        self._overrides: Overrides = {}
        self._priced_span: Span | None = None
        # The time of the latest tick, and the lag of counting then.
        self._last_tick: tuple[float, float] | None = None
        self._last_bucket: dict[SeriesSpan, float] = {}

    @classmethod
    async def resume(cls, context: FeedContext) -> "LeaderTerm":
        """Start a term from the state that the previous leader stored in Redis, if any."""
        store = context.store
        last = await read_published(store)
        totals = WindowTotals(await read_window_records(store), last.window if last else None)
        feed, _ = feed_in_force(context.feed, await read_overrides(store))
        whole, *arms = [await PricedColumn.resume(store, feed, arm) for arm in (None, *feed.counted_arms)]
        if last:
            whole.priced_at = last.priced_at
            whole.snapshots = last.window.channels | last.window.groups
        return cls(context, totals, whole, arms)

    async def tick(self, partitions: int, controllers: int) -> list[Write]:
        """Read new bounds and counts, update the prices if they are due, and return the writes to commit."""
        store = self._context.store
        self._apply_overrides(await read_overrides(store))
        lag = max(await asyncio.gather(*map(self._read_partition, range(partitions))))
        now = time.time()
        span = span_at(self.feed, now)
        writes = []
        if time.monotonic() >= self.price_due or span != self._priced_span:
            writes += await self._update_prices(now, span, lag)
        self._last_tick = now, lag
        window = self.whole.window(self.feed, self._totals, now)
        published = PublishedStatus(
            window, lag, self.whole.priced_at, controllers, self._totals.event_totals()
        )
        writes.append(status_write(store, published))
        writes += window_writes(store, self._totals.advance(window))
        return writes + self._time_series_writes(window)

    def open_windows(self) -> dict[str | None, Completeness] | None:
        """The open window of each priced arm, and the whole feed's under None. None before any tick."""
        if self._last_tick is None:
            return None
        now, lag = self._last_tick
        return {
            each.arm: window_completeness(
                self._context.name, each.window(self.feed, self._totals, now), lag, []
            )
            for each in (self.whole, *self._arms)
        }

    def _apply_overrides(self, overrides: Overrides) -> None:
        """Apply the live bounds if they have changed, and make a price update due at once."""
        if overrides != self._overrides:
            self._overrides = overrides
            self.price_due = 0.0
            self.feed, conflict = feed_in_force(self._context.feed, overrides)
            if conflict:
                extra = {"feed": self._context.name, "error": conflict}
                logger.error("the live bounds do not fit the settings file, and are ignored", extra=extra)

    async def _read_partition(self, partition: int) -> float:
        """Add a partition's changes to the totals, and return its lag in seconds."""
        context = self._context
        store = PartitionStore(context.store, partition)
        delta = await store.read_changes(self._totals.progress.get(partition))
        self._totals.apply(partition, delta)
        return delta.lag

    async def _update_prices(self, now: float, span: Span, lag: float) -> list[Write]:
        columns = self.whole, *self._arms
        reports = [await read_reports(each.store) for each in columns]
        for arm in self._arms if span == self._priced_span else ():
            arm.follow_forecast_of(self.whole)
        # Keep a steady schedule, unless this update is early or is late by half an interval or more.
        interval = self.feed.update_interval
        on_time = 0 <= time.monotonic() - self.price_due < interval / 2
        self.price_due = (self.price_due if on_time else time.monotonic()) + interval
        self._priced_span = span
        writes = []
        for each, own_reports in zip(columns, reports, strict=True):
            writes += each.update(self.feed, self._totals, own_reports, now, lag)
            # Let the process's other tasks run between two arms.
            await asyncio.sleep(0)
        return writes

    def _time_series_writes(self, window: WindowRecord) -> list[Write]:
        """Return the writes that add a point to the charts' time series, at most one per time bucket."""
        exposures = window.counts.exposures
        total = sum(exposures.values())
        counts = {name: exposures.get(name, 0) for name in window.channels}
        counts |= {name: window.counts.of_group(name) for name in window.groups}
        point = SeriesPoint(
            at=round(window.updated_at, 3),
            exposures=total,
            shares={name: count / max(total, 1) for name, count in counts.items()},
            prices={name: channel.price for name, channel in (window.channels | window.groups).items()},
        )
        bucket_seconds: dict[SeriesSpan, float] = {
            "recent": 1,
            "window": max(self.feed.horizon / SERIES_POINTS, 1),
        }
        writes = []
        for series, seconds in bucket_seconds.items():
            if self._last_bucket.get(series) != point.at // seconds:
                self._last_bucket[series] = point.at // seconds
                writes += series_writes(self._context.store, series, point)
        return writes
