"""Prices one column of the counts: the whole feed's, or that of an arm of its experiment."""

import logging

from exposure_controller.migration.old_arms import old_arm_store
from exposure_controller.pricing import Pricer, PricerState
from exposure_controller.publishing.window_totals import WindowTotals
from mirec.allocation import WorkerReport
from mirec.allocation.receipts import arm_key
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.leases import Write
from mirec.settings import FeedSettings
from mirec.store.experiments.keys import arm_store
from mirec.store.experiments.reports import KEPT_MS
from mirec.store.feed import FeedStore
from mirec.store.prices import snapshot_write
from mirec.store.status import ChannelSnapshot, WindowRecord, span_at, with_bounds_of
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

# An arm's part of the totals follows the forecasts once the feed's has this many exposures.
_MIN_FORECAST_EXPOSURES = 200
_PRICER_CODEC = VersionedCodec("the price state in Redis", PricerState, version=2)


class PricedColumn:
    """A pricer, and its latest results. Each method takes the whole feed's settings, with the live bounds."""

    def __init__(
        self, store: FeedStore, feed: FeedSettings, arm: str | None, state: PricerState | None
    ) -> None:
        self.store = store
        self.arm = arm
        self.pricer = Pricer(self._settings(feed), state)
        self.priced_at: float | None = None
        # By channel and group.
        self.snapshots: dict[str, ChannelSnapshot] = {}
        self._key = None if arm is None else arm_key(feed.experiment or "", arm)
        self._failures = FailureLog(logger, "updating prices", feed=store.name, arm=arm)
        if arm is not None:
            self.pricer.part_of_totals = feed.arms[arm].weight / sum(
                each.weight for each in feed.arms.values()
            )
            self.pricer.samples_per_update //= sum(each.blend == "mirec" for each in feed.arms.values()) or 1

    @classmethod
    async def resume(cls, feed_store: FeedStore, feed: FeedSettings, arm: str | None) -> "PricedColumn":
        store = feed_store if arm is None else arm_store(feed_store, feed.experiment or "", arm)
        state = await call(store.redis, "GET", store.key("pricer"))
        if state is None and arm is not None:
            old_store = old_arm_store(feed_store, arm_key(feed.experiment or "", arm))
            state = await call(store.redis, "GET", old_store.key("pricer"))
        return cls(store, feed, arm, _PRICER_CODEC.unpack(state) if state else None)

    def follow_forecast_of(self, whole: "PricedColumn") -> None:
        """Give an arm as large a part of each total as it is forecast to have of the window's exposures.

        That follows the weights and the coverage, also where they changed or the experiment began mid-window.
        """
        if whole.pricer.final_exposures >= _MIN_FORECAST_EXPOSURES:
            self.pricer.part_of_totals = min(self.pricer.final_exposures / whole.pricer.final_exposures, 1)

    def update(
        self, feed: FeedSettings, totals: WindowTotals, reports: list[WorkerReport], now: float, lag: float
    ) -> list[Write]:
        """Compute new prices, and return the writes that publish them."""
        span = span_at(feed, now)
        counts = totals.for_pricing([span_at(feed, span[0] - 1), span], feed.partitions, lag, self._key)
        try:
            snapshot = self.pricer.update(now, self._settings(feed), counts, reports)
        except Exception as error:
            # Counts must still be published. Rankers flag the stale prices and enforce caps on their own.
            self._failures.failed(error, traceback=True)
            return []
        self._failures.succeeded()
        self.priced_at = now
        self.snapshots = {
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
        state: Write = "SET", self.store.key("pricer"), [_PRICER_CODEC.pack(self.pricer.state())]
        writes = [snapshot_write(self.store, snapshot), state]
        # An arm's records go some time after its experiment does.
        return writes + [("PEXPIRE", key, [KEPT_MS]) for _, key, _ in writes if self.arm is not None]

    def window(self, feed: FeedSettings, totals: WindowTotals, now: float) -> WindowRecord:
        """The window that is open at `now`."""
        span = span_at(feed, now)
        counts = totals.counts_in(span, self._key)
        return WindowRecord(span, span[1], now, counts, *with_bounds_of(self._settings(feed), self.snapshots))

    def _settings(self, feed: FeedSettings) -> FeedSettings:
        return feed if self.arm is None else feed.for_arm(self.arm)
