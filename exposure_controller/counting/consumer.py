"""Consumes one partition's event stream and stores its counts in Redis."""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence
from itertools import compress

from exposure_controller.context import FeedContext, best_effort_cleanup, run_forever
from exposure_controller.counting.carryover import Carryover
from exposure_controller.counting.click_drift import ClickDriftMonitor
from exposure_controller.counting.counter import EventCounter, drop_oldest_windows
from exposure_controller.experiments.attribution import Attributor
from exposure_controller.learning.learner import REPLAY_MS, LiveLearner
from mirec.redis.connection import REDIS_ERRORS
from mirec.redis.keys import partition_of
from mirec.redis.leases import Lease, LeaseLostError
from mirec.redis.streams import entry_order
from mirec.store.counts import MAX_LATEST_SET_ASIDE, PartitionEstimate, PartitionProgress, PartitionStore
from mirec.store.data_loss import DataLossDetector
from mirec.store.drift import PREDICTED_PARTITION
from mirec.store.events import EventsRead, EventStream, append_events, register_partition_count
from mirec.store.histories import add_clicks
from mirec.store.status import span_at
from mirec.store.user_views import release_slots
from mirec.structured_log import FailureLog
from mirec.wire.events import NO_CHANNEL_REASON, CheckedEvent, Rejection
from mirec.wire.status import SetAside
from mirec.wire.times import iso
from mirec.wire.unknown_fields import UnknownFieldLog

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_TRIM_SECONDS = 0.8
# Unseen slots are taken out of their users' records within this time of being due.
_RELEASED_WITHIN_MS = 5000
# The pause before each batch of a backlog, during which the process's other tasks can run.
_BACKLOG_PAUSE_SECONDS = 0.002
# Events that are set aside as invalid are logged at most this often.
_SET_ASIDE_LOG_SECONDS = 60
_MAX_REASON_LENGTH = 300
# Views are estimated this many times in each update interval, and at least once in this many seconds.
_ESTIMATES_PER_UPDATE = 4
_MAX_ESTIMATE_SECONDS = 2


class PartitionConsumer:
    """Counts one partition's events while it holds the partition's lease.

    Each batch's counts, fingerprints and stream cursor are committed in one atomic write, fenced by the
    lease.
    """

    def __init__(self, context: FeedContext, partition: int, learner: LiveLearner | None = None) -> None:
        self._context = context
        self._learner = learner
        self._partition = partition
        self._log_fields = {"feed": context.name, "partition": partition}
        self._store = PartitionStore(context.store, partition)
        self._carryover = Carryover(self._store)
        self._stream = EventStream(context.store, context.feed, context.settings.limits, partition)
        self._loss_detector = DataLossDetector(context.store, partition)
        self._lease = Lease(context.store.redis, self._store.key("lease"))
        self._history_failures = FailureLog(logger, "adding piped clicks to histories", **self._log_fields)
        self._release_failures = FailureLog(logger, "freeing unseen items from max_views", **self._log_fields)
        self._estimate_failures = FailureLog(logger, "estimating views", **self._log_fields)
        self._unknown_fields = UnknownFieldLog(context.name)
        is_predicted = partition == PREDICTED_PARTITION and context.feed.model is not None
        self._click_drift = ClickDriftMonitor(context) if is_predicted else None
        experiment = context.feed.experiment
        self._attributor = None if experiment is None else Attributor(context, experiment, partition)
        # None while this consumer does not hold the lease.
        self._counter: EventCounter | None = None
        self._progress = PartitionProgress()
        # Every value that the feed's `partitions` setting has had.
        self._partition_counts: list[int] = []
        self._trim_due = self._set_aside_log_due = self._estimate_due = 0.0

    async def run(self) -> None:
        try:
            await run_forever(self.step, "counting", **self._log_fields)
        finally:
            await best_effort_cleanup(self._lease.release, self._loss_detector.leave)
            if self._counter is not None:
                logger.info("handed over the partition", extra=self._log_fields)

    async def step(self) -> float:
        """Count one batch of events, acquiring the lease first if needed. Return the seconds to sleep."""
        try:
            self._counter = self._counter or await self._take_over()
            if self._counter is None:
                return 2 * _POLL_SECONDS
            if not self._lease.confirmed:
                await self._lease.renew()
            read = await self._stream.read(self._progress.cursor)
            if read.cursor != self._progress.cursor or read.rewound or self._is_stale(self._counter):
                await self._count(self._counter, read)
            if self._click_drift and read.caught_up:
                await self._click_drift.compare_if_due(self._counter, read.through_ms)
            if time.monotonic() >= self._trim_due:
                await self._expire_and_trim(self._counter, read)
        except LeaseLostError:
            logger.warning("lost the partition's lease", extra=self._log_fields)
            self._counter = None
            return 0
        return _POLL_SECONDS if read.caught_up else 0

    def _is_stale(self, counter: EventCounter) -> bool:
        """Whether to count an empty read: time alone makes views overdue, and ends waits for receipts."""
        return bool(counter.waiting) or (counter.views.has_pages and time.monotonic() >= self._estimate_due)

    async def _take_over(self) -> EventCounter | None:
        """Acquire the lease and load the stored counts and fingerprints. Return None if it is taken."""
        if not await self._lease.acquire():
            return None
        await self._loss_detector.check()
        context = self._context
        self._partition_counts = await register_partition_count(context.store, context.feed)
        stored = await self._store.read_changes()
        counter = EventCounter(context.feed, stored.counts, *await self._carryover.read())
        is_in_use = self._partition < context.feed.partitions
        for partitions in self._partition_counts:
            repartitioned = partitions != context.feed.partitions
            # With a different number of partitions, any of them may have counted this partition's events.
            for partition in range(partitions) if repartitioned and is_in_use else [self._partition]:
                store = PartitionStore(context.store, partition)
                async for chunks in store.read_fingerprints(partitions):
                    counter.load_fingerprints(chunks, repartitioned=repartitioned)
                    await self._lease.renew()
        counted_ms = entry_order(stored.progress.cursor.entry_id)[0]
        # The last consumer has dealt with these, and the fingerprints of their exposures may have expired.
        counter.unseen_slots.drop_due(counted_ms - _RELEASED_WITHIN_MS)
        for _ in counter.restore_views(counted_ms / 1000):
            await self._lease.renew()
        if self._learner:
            async for events in self._stream.read_again(stored.progress.cursor, REPLAY_MS):
                self._learner.add(events)
                await self._lease.renew()
        self._progress = stored.progress
        self._progress.epoch = secrets.token_hex(8)
        await self._lease.commit(self._store.count_writes(self._progress, {}))
        logger.info("counting the partition", extra=self._log_fields)
        return counter

    async def _count(self, counter: EventCounter, read: EventsRead) -> None:
        if read.rewound or read.lost_entries:
            # If all of Redis was rolled back, this raises, and the data loss detector reports that instead.
            await self._lease.renew()
        await self._forward_misrouted(read)
        await self._add_to_histories(read.piped)
        if self._learner:
            self._learner.add(read.events)
        attributed = await self._attributor.attribute(read) if self._attributor else []
        progress = self._progress
        async with self._context.counting_lock:
            await asyncio.sleep(0 if read.caught_up else _BACKLOG_PAUSE_SECONDS)
            # Nothing may fail or wait from here to the commit, or the counter would get ahead of Redis.
            counted = counter.count(
                read.events,
                now_ms=read.now_ms,
                through_ms=read.through_ms,
                arrived_ms=read.arrived_ms,
                receipts=read.receipts,
            )
            if time.monotonic() >= self._estimate_due:
                progress.estimate = self._estimate(counter, read)
        if self._click_drift:
            self._click_drift.note_clicks(counted.clicks, read.uncounted)
        read.set_aside += [Rejection(0, NO_CHANNEL_REASON)] * len(counted.unmatched)
        self._record_faults(read)
        progress.cursor = read.cursor
        progress.revision += 1
        progress.totals.exposures += counted.exposures
        progress.totals.repeats += counted.repeats
        writes = self._store.count_writes(progress, counted.changed, drop_oldest_windows(counter.windows))
        if counted.fingerprints:
            writes.append(self._store.fingerprint_write(self._context.feed.partitions, counted.fingerprints))
        await self._lease.commit(writes + self._carryover.writes(counter) + attributed)

    def _estimate(self, counter: EventCounter, read: EventsRead) -> PartitionEstimate | None:
        if not counter.views.has_pages:
            return None
        feed = self._context.feed
        now = read.through_ms / 1000
        pause = min(feed.update_interval / _ESTIMATES_PER_UPDATE, _MAX_ESTIMATE_SECONDS)
        self._estimate_due = time.monotonic() + pause
        try:
            views = counter.views.estimate(now)
            self._estimate_failures.succeeded()
        except Exception as error:
            # Counting must go on. The leader then grants no room, and rankers enforce caps on their own.
            self._estimate_failures.failed(error, traceback=True)
            views = None
        span = span_at(feed, now)
        spans = [
            each
            for each in (span_at(feed, span[0] - 1), span, span_at(feed, span[1]))
            if each in counter.windows
        ]
        exposures = {each[0]: dict(counter.windows[each].exposures) for each in spans}
        usage = {each[0]: dict(counter.windows[each].usage) for each in spans}
        return PartitionEstimate(read.cursor, exposures, views, usage)

    async def _forward_misrouted(self, read: EventsRead) -> None:
        """Forward events that belong to another partition, and take them out of `read`.

        An event must be counted in its own partition, because that is where its duplicates go.
        """
        context = self._context
        if context.feed.partitions == 1 and self._partition == 0:
            return
        # Forward an event only once, or controllers that disagree on the number of partitions would loop.
        already_forwarded = set(map(id, read.forwarded))
        is_local = [
            partition_of(event.request_id, context.feed.partitions) == self._partition
            or id(event) in already_forwarded
            for event in read.events
        ]
        misrouted = [event for event, local in zip(read.events, is_local, strict=True) if not local]
        await append_events(context.store, context.feed, misrouted, forwarded=True)
        read.events = list(compress(read.events, is_local))
        read.arrived_ms = list(compress(read.arrived_ms, is_local))

    async def _add_to_histories(self, piped: Sequence[CheckedEvent]) -> None:
        """Add clicks that were written straight to the stream to their users' histories.

        Rankers do this for the clicks that arrive over HTTP.
        """
        if not piped:
            return
        context = self._context
        try:
            await add_clicks(
                context.store.redis, context.store.keys, piped, ttl=context.settings.serving.history_ttl
            )
            self._history_failures.succeeded()
        except REDIS_ERRORS as error:
            self._history_failures.failed(error)

    def _record_faults(self, read: EventsRead) -> None:
        """Report stream entries that were lost, and record events that were set aside."""
        since_ms = entry_order(self._progress.cursor.entry_id)[0] or None
        stream = f"the event stream of partition {self._partition}"
        if read.lost_entries:
            self._progress.totals.lost_entries += read.lost_entries
            detail = f"{read.lost_entries} entries were removed from {stream} before they were counted"
            self._loss_detector.report("trimmed", since_ms, detail)
        if read.rewound:
            self._loss_detector.report(
                "trimmed", since_ms, f"{stream} was deleted, with any events not yet counted"
            )
        if read.set_aside:
            self._set_aside(read.set_aside)
        self._unknown_fields.add(read.unknown_fields)

    def _set_aside(self, rejections: Sequence[Rejection]) -> None:
        totals = self._progress.totals
        now = time.time()
        for rejection in rejections:
            totals.set_aside[rejection.cause] = totals.set_aside.get(rejection.cause, 0) + 1
        latest = [
            SetAside(iso(now), rejection.cause, rejection.reason[:_MAX_REASON_LENGTH])
            for rejection in rejections[-MAX_LATEST_SET_ASIDE:]
        ]
        totals.latest_set_aside = (latest[::-1] + totals.latest_set_aside)[:MAX_LATEST_SET_ASIDE]
        if now >= self._set_aside_log_due:
            self._set_aside_log_due = now + _SET_ASIDE_LOG_SECONDS
            extra = {**self._log_fields, "reason": latest[-1].reason, "so_far": totals.set_aside}
            logger.warning("set aside events from the stream", extra=extra)

    async def _release_unseen(self, counter: EventCounter, through_ms: int) -> None:
        """Take slots that went unseen out of their users' records. A failure leaves them counted."""
        while counter.unseen_slots.is_due(through_ms):
            unseen = counter.unseen_slots.take_due(through_ms, lambda slots: counter.outcomes(slots)[0])
            try:
                await release_slots(self._context.store, unseen)
                self._release_failures.succeeded()
            except REDIS_ERRORS as error:
                self._release_failures.failed(error)
            if not self._lease.confirmed:
                await self._lease.renew()

    async def _expire_and_trim(self, counter: EventCounter, read: EventsRead) -> None:
        """Drop expired fingerprints from memory and Redis, and trim the stream behind its readers."""
        self._trim_due = time.monotonic() + _TRIM_SECONDS
        await self._loss_detector.check()
        await self._release_unseen(counter, read.through_ms)
        counter.expire(read.through_ms)
        expired_before_ms = read.through_ms - counter.keep_ms
        await self._lease.commit(
            [
                self._store.fingerprint_expiry(partitions, expired_before_ms)
                for partitions in self._partition_counts
            ]
        )
        await self._stream.trim(read, keep_ms=REPLAY_MS if self._learner else 0)
