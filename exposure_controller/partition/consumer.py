"""Consumes one partition's event stream while it holds the partition's lease."""

import asyncio
import logging
import time

from exposure_controller.context import FeedContext, best_effort_cleanup, run_forever
from exposure_controller.partition.faults import StreamFaults
from exposure_controller.partition.forwarding import forward_misrouted
from exposure_controller.partition.histories import HistoryWriter
from exposure_controller.partition.takeover import PartitionState, take_over
from mirec.redis.leases import Lease, LeaseLostError
from mirec.store.counts import PartitionStore
from mirec.store.data_loss import DataLossDetector
from mirec.store.events import EventsRead, EventStream, remembered_ms

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_TIDY_SECONDS = 0.8
# The pause before each batch of a backlog, during which the process's other tasks can run.
_BACKLOG_PAUSE_SECONDS = 0.002


class PartitionConsumer:
    """Reads, joins, hands the outcomes to the subscribers, and commits.

    The cursor, the joiner's memory and all that the subscribers write go in one atomic commit, fenced by the
    lease. So each outcome takes effect once, whichever controller has the partition.
    """

    def __init__(self, context: FeedContext, partition: int) -> None:
        self._context = context
        self._log_fields = {"feed": context.name, "partition": partition}
        self._store = PartitionStore(context.store, partition)
        self._stream = EventStream(context.store, context.feed, context.settings.limits, partition)
        self._lease = Lease(context.store.redis, self._store.key("lease"))
        self._loss_detector = DataLossDetector(context.store, partition)
        self._faults = StreamFaults(context.name, partition, self._loss_detector)
        self._histories = HistoryWriter(context)
        # None while this consumer does not hold the lease.
        self._state: PartitionState | None = None
        self._tidy_due = 0.0

    async def run(self) -> None:
        try:
            await run_forever(self.step, "counting", **self._log_fields)
        finally:
            await best_effort_cleanup(self._lease.release, self._loss_detector.leave)
            if self._state is not None:
                logger.info("handed over the partition", extra=self._log_fields)

    async def step(self) -> float:
        """Count one batch, acquiring the lease first if needed. Return the seconds to sleep."""
        try:
            if self._state is None:
                if not await self._lease.acquire():
                    return 2 * _POLL_SECONDS
                await self._loss_detector.check()
                self._state = await take_over(self._context, self._store, self._lease)
                logger.info("counting the partition", extra=self._log_fields)
            state = self._state
            if not self._lease.confirmed:
                await self._lease.renew()
            read = await self._stream.read(state.progress.cursor)
            if read.cursor != state.progress.cursor or read.rewound or state.is_stale:
                await self._count(state, read)
            if time.monotonic() >= self._tidy_due:
                await self._tidy(state, read)
        except LeaseLostError:
            logger.warning("lost the partition's lease", extra=self._log_fields)
            self._state = None
            return 0
        return _POLL_SECONDS if read.caught_up else 0

    async def _count(self, state: PartitionState, read: EventsRead) -> None:
        if read.rewound or read.lost_entries:
            # If all of Redis was rolled back, this raises, and the data loss detector reports that instead.
            await self._lease.renew()
        await self._histories.add(read.piped, state.partition_counts)
        await forward_misrouted(self._context, self._store.partition, read)
        await state.old_pages.look_up(read)
        async with self._context.counting_lock:
            await asyncio.sleep(0 if read.caught_up else _BACKLOG_PAUSE_SECONDS)
            # Nothing may fail or wait from here to the commit, or memory would get ahead of Redis.
            joined, chunk = state.joiner.join(read)
            progress = state.progress
            self._faults.record(read, joined, progress)
            progress.cursor = read.cursor
            progress.revision += 1
            progress.totals.exposures += joined.added_exposures
            progress.totals.repeats += joined.repeats
            writes = [write for subscriber in state.subscribers for write in subscriber.take(joined)]
        if chunk:
            writes.append(self._store.fingerprint_write(self._context.feed.partitions, chunk))
        await self._lease.commit([*writes, self._store.progress_write(progress)])
        await self._histories.add(joined.early_clicks, state.partition_counts)

    async def _tidy(self, state: PartitionState, read: EventsRead) -> None:
        """Run the subscribers' own work, forget what has expired, and trim the stream behind its readers."""
        self._tidy_due = time.monotonic() + _TIDY_SECONDS
        await self._loss_detector.check()
        for subscriber in state.subscribers:
            await subscriber.after_commit(read.through_ms)
        state.joiner.expire(read.through_ms)
        before_ms = read.through_ms - remembered_ms(self._context.feed)
        await self._lease.commit(
            [self._store.fingerprint_expiry(each, before_ms) for each in state.partition_counts]
        )
        await self._stream.trim(read)
