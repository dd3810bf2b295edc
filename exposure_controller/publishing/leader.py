"""Leader election for a feed, and the leader's work: summing partitions and publishing prices and windows."""

import asyncio
import logging
import time

from exposure_controller.context import FeedContext, best_effort_cleanup, run_forever
from exposure_controller.pricing import Pricer, PricerState
from exposure_controller.publishing.window_totals import WindowTotals
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.leases import Lease, LeaseLostError, Write
from mirec.store.bounds import Overrides
from mirec.store.counts import PartitionStore, Span
from mirec.store.prices import read_reports, read_snapshot, snapshot_write
from mirec.store.status import (
    SERIES_POINTS,
    ChannelSnapshot,
    PublishedStatus,
    SeriesSpan,
    WindowRecord,
    read_published,
    read_window_records,
    series_writes,
    span_at,
    status_write,
    window_writes,
    with_bounds_of,
)
from mirec.structured_log import FailureLog
from mirec.wire.status import SeriesPoint

logger = logging.getLogger(__name__)

# The longest pause between two publications of the status, or two attempts to acquire the lease.
_TICK_SECONDS = 0.25
# An arm's part of the totals follows the forecasts once the feed's has this many exposures.
_MIN_FORECAST_EXPOSURES = 200
_PRICER_CODEC = VersionedCodec("the price state in Redis", PricerState, version=2)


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
        self, context: FeedContext, totals: WindowTotals, pricer: Pricer, last: PublishedStatus | None
    ) -> None:
        self.pricer = pricer
        # When the next price update is due, on the monotonic clock.
        self.price_due = 0.0
        self._context = context
        self._totals = totals
        self._feed = context.feed
        self._overrides: Overrides = {}
        self._priced_at = last.priced_at if last else None
        self._priced_span: Span | None = None
        self._snapshots = last.window.channels | last.window.groups if last else {}
        if context.arm_of:
            whole, arm = context.arm_of
            arms = whole.feed.arms
            pricer.part_of_totals = arms[arm].weight / sum(each.weight for each in arms.values())
            pricer.samples_per_update //= sum(each.blend == "mirec" for each in arms.values()) or 1
        self._pricing_failures = FailureLog(logger, "updating prices", feed=context.name)
        self._last_bucket: dict[SeriesSpan, float] = {}

    @classmethod
    async def resume(cls, context: FeedContext) -> "LeaderTerm":
        """Start a term from the state that the previous leader stored in Redis, if any."""
        last = await read_published(context.store)
        totals = WindowTotals(await read_window_records(context.store), last.window if last else None)
        state = await call(context.store.redis, "GET", context.store.key("pricer"))
        feed, _ = context.in_force(await context.read_overrides())
        return cls(context, totals, Pricer(feed, _PRICER_CODEC.unpack(state) if state else None), last)

    async def tick(self, partitions: int, controllers: int) -> list[Write]:
        """Read new bounds and counts, update the prices if they are due, and return the writes to commit."""
        context = self._context
        self._apply_overrides(await context.read_overrides())
        lag = max(await asyncio.gather(*map(self._read_partition, range(partitions))))
        now = time.time()
        span = span_at(self._feed, now)
        writes = []
        if time.monotonic() >= self.price_due or span != self._priced_span:
            writes += await self._update_prices(now, span, lag)
        snapshots = with_bounds_of(self._feed, self._snapshots)
        window = WindowRecord(span, span[1], now, self._totals.counts_in(span), *snapshots)
        published = PublishedStatus(window, lag, self._priced_at, controllers, self._totals.event_totals())
        writes.append(status_write(context.store, published))
        writes += window_writes(context.store, self._totals.advance(window))
        return writes + self._time_series_writes(window)

    def _apply_overrides(self, overrides: Overrides) -> None:
        """Apply the live bounds if they have changed, and make a price update due at once."""
        if overrides != self._overrides:
            self._overrides = overrides
            self.price_due = 0.0
            self._feed, conflict = self._context.in_force(overrides)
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
        context = self._context
        interval = self._feed.update_interval
        reports = await read_reports(context.store)
        await self._update_part_of_totals(span)
        counts = self._totals.for_pricing(
            [span_at(self._feed, span[0] - 1), span], self._feed.partitions, lag
        )
        # Keep a steady schedule, unless this update is early or is late by half an interval or more.
        on_time = 0 <= time.monotonic() - self.price_due < interval / 2
        self.price_due = (self.price_due if on_time else time.monotonic()) + interval
        self._priced_span = span
        try:
            snapshot = self.pricer.update(now, self._feed, counts, reports)
        except Exception as error:
            # Counts must still be published. Rankers flag the stale prices and enforce caps on their own.
            self._pricing_failures.failed(error, traceback=True)
            return []
        self._pricing_failures.succeeded()
        self._priced_at = now
        self._snapshots = {
            name: ChannelSnapshot(
                price=channel.price,
                status=channel.status,
                projected_share=channel.projected_share,
                view_rate=channel.views.seen_part,
                view_delay_seconds=channel.views.delay,
                views_overdue=channel.views.overdue,
                projected_total=channel.projected_total,
                cost_price=channel.cost_price,
                part_of_totals=self.pricer.part_of_totals,
            )
            for name, channel in self.pricer.channel_statuses().items()
        }
        state = "SET", context.store.key("pricer"), [_PRICER_CODEC.pack(self.pricer.state())]
        return [snapshot_write(context.store, snapshot), state]

    async def _update_part_of_totals(self, span: Span) -> None:
        """Give an arm as large a part of each total as it is forecast to have of the window's exposures.

        That follows the weights and the coverage, also where they changed or the experiment began mid-window.
        """
        arm_of = self._context.arm_of
        has_totals = any(each.min_total or each.max_total is not None for each in self._feed.bounded.values())
        if arm_of and has_totals and span == self._priced_span:
            snapshot = await read_snapshot(arm_of[0].store)
            whole = snapshot and snapshot.allowances
            if whole and whole.window_start == span[0] and whole.final_exposures >= _MIN_FORECAST_EXPOSURES:
                self.pricer.part_of_totals = min(self.pricer.final_exposures / whole.final_exposures, 1)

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
            "window": max(self._feed.horizon / SERIES_POINTS, 1),
        }
        writes = []
        for series, seconds in bucket_seconds.items():
            if self._last_bucket.get(series) != point.at // seconds:
                self._last_bucket[series] = point.at // seconds
                writes += series_writes(self._context.store, series, point)
        return writes
