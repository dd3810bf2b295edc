"""Measures view rates and delays, and estimates the views still to come, for the feed and for each arm."""

import logging
import time
from collections.abc import Iterator, Mapping

from exposure_controller.joining.joiner import Joiner
from exposure_controller.joining.outcomes import Joined, Slots
from exposure_controller.subscriber import Subscriber
from exposure_controller.views import ViewEstimator, ViewMemory
from mirec.arrays import Bools
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.redis.leases import Write
from mirec.settings import FeedSettings
from mirec.store.counts import (
    PartitionEstimate,
    PartitionProgress,
    PartitionStore,
    Span,
    WindowCounts,
    arm_columns,
)
from mirec.store.status import span_at
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

# Views are estimated this many times in each update interval, and at least once in this many seconds.
_ESTIMATES_PER_UPDATE = 4
_MAX_ESTIMATE_SECONDS = 2
# What has been learned about views is stored this often. A takeover loses no counts, only that much learning.
_STORE_SECONDS = 5

_MEMORY = VersionedCodec("the view rates and delays in Redis", ViewMemory)


async def read_view_memory(store: PartitionStore, column: str | None) -> ViewMemory | None:
    stored = await call(store.feed.redis, "HGET", store.key("progress"), _memory_field(column))
    return _MEMORY.unpack(stored) if stored else None


class ViewTracker(Subscriber):
    """Tells an estimator for each column which slots have been served, and which seen."""

    def __init__(self, feed: FeedSettings, memories: Mapping[str | None, ViewMemory | None]) -> None:
        self._feed = feed
        self._arms: dict[str | None, int] = {column: arm for arm, column in arm_columns(feed).items()}
        # An estimator depends on none of the settings that an arm may override.
        columns = [None, *self._arms] if feed.count == "viewed" else []
        self.estimators = {column: ViewEstimator(feed, memories.get(column)) for column in columns}

    def restore(self, joiner: Joiner, counted_until: float) -> Iterator[None]:
        """Take the slots that the joiner has loaded. It yields often, for renewing a lease.

        counted_until: the time in the stream that the last consumer had reached.
        """
        for slots, seen in joiner.all_slots() if self.estimators else ():
            for column, estimator in self.estimators.items():
                own = self._own(column, slots)
                estimator.restore(slots.served.where(own), seen[own])
            yield
        for estimator in self.estimators.values():
            estimator.resume_at(counted_until)

    def take(self, joined: Joined) -> list[Write]:
        for column, estimator in self.estimators.items():
            if joined.served is not None:
                estimator.add_served(joined.served.served.where(self._own(column, joined.served)))
            for exposures in joined.exposures:
                own = exposures.where(self._own(column, exposures.slots))
                estimator.add_seen(own.slots.served, own.arrived_ms / 1000, own.stamped_ms / 1000)
        return []

    def _own(self, column: str | None, slots: Slots) -> Bools:
        """Which slots are in this column, and of a channel that the feed still has."""
        is_current = slots.served.channel < len(self._feed.channels)
        return is_current if column is None else is_current & (slots.arms == self._arms[column])


class ViewEstimates(Subscriber):
    """Puts a tracker's estimates in the partition's progress. It comes after the counter of `windows`."""

    def __init__(
        self,
        feed: FeedSettings,
        store: PartitionStore,
        progress: PartitionProgress,
        windows: Mapping[Span, WindowCounts],
        tracker: ViewTracker,
    ) -> None:
        self._feed = feed
        self._store = store
        self._progress = progress
        self._windows = windows
        self._estimators = tracker.estimators
        self._estimate_due = self._store_due = 0.0
        self._failures = FailureLog(
            logger, "estimating views", feed=store.feed.name, partition=store.partition
        )

    @property
    def is_due(self) -> bool:
        """Whether to estimate, even if nothing has come, since time alone makes views overdue."""
        return time.monotonic() >= self._estimate_due and any(
            each.has_pages for each in self._estimators.values()
        )

    def take(self, joined: Joined) -> list[Write]:
        active = {column: each for column, each in self._estimators.items() if each.has_pages}
        if time.monotonic() < self._estimate_due:
            return []
        if active:
            pause = min(self._feed.update_interval / _ESTIMATES_PER_UPDATE, _MAX_ESTIMATE_SECONDS)
            self._estimate_due = time.monotonic() + pause
        estimates = {column: self._estimate(column, joined.through_ms / 1000) for column in active}
        self._progress.estimate = estimates.pop(None, None)
        self._progress.arm_estimates = {column: each for column, each in estimates.items() if column}
        if not active or time.monotonic() < self._store_due:
            return []
        self._store_due = time.monotonic() + _STORE_SECONDS
        key = self._store.key("progress")
        return [
            ("HSET", key, [_memory_field(column), _MEMORY.pack(each.memory())])
            for column, each in active.items()
        ]

    def _estimate(self, column: str | None, now: float) -> PartitionEstimate:
        try:
            views = self._estimators[column].estimate(now)
            self._failures.succeeded()
        except Exception as error:
            # Counting must go on. The leader then grants no room, and rankers enforce caps on their own.
            self._failures.failed(error, traceback=True)
            views = None
        span = span_at(self._feed, now)
        spans = span_at(self._feed, span[0] - 1), span, span_at(self._feed, span[1])
        counts = {each[0]: self._windows[each].column(column) for each in spans if each in self._windows}
        exposures = {start: dict(each.exposures) for start, each in counts.items()}
        usage = {start: dict(each.usage) for start, each in counts.items()}
        return PartitionEstimate(self._progress.cursor, exposures, views, usage)


def _memory_field(column: str | None) -> str:
    return "views" if column is None else f"views/{column}"
