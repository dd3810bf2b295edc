"""Holds one partition: reads its stream, counts, and commits counts, marks and cursor in one fenced step."""

import asyncio
import logging
import secrets
import time
from collections.abc import Sequence

from exposure_controller.context import FeedContext, best_effort_cleanup, repeat
from exposure_controller.counting.counter import EventCounter, drop_oldest
from mirec.redis.connection import REDIS_ERRORS
from mirec.redis.keys import partition_of
from mirec.redis.leases import Lease, LeaseLostError
from mirec.redis.streams import entry_order
from mirec.store.counts import LATEST_SET_ASIDE, PartitionProgress, PartitionStore
from mirec.store.data_loss import DataLossDetector
from mirec.store.events import EventsRead, EventStream, append_events, partition_counts
from mirec.store.features import add_clicks
from mirec.structured_log import FailureLog
from mirec.wire.events import CheckedEvent, Rejection
from mirec.wire.status import SetAside
from mirec.wire.times import iso

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_TRIM_SECONDS = 0.8
_SET_ASIDE_LOG_SECONDS = 60


class PartitionConsumer:
    def __init__(self, context: FeedContext, partition: int) -> None:
        self._context, self._partition = context, partition
        self._fields = {"feed": context.name, "partition": partition}
        self._store = PartitionStore(context.store, partition)
        self._stream = EventStream(context.store, context.feed, context.settings.limits, partition)
        self._witness = DataLossDetector(context.store, partition)
        self._lease = Lease(context.store.redis, self._store.key("lease"))
        self._histories = FailureLog(logger, "adding piped clicks to histories", **self._fields)
        self._counter: EventCounter | None = None
        self._progress = PartitionProgress()
        self._layouts: list[int] = []
        self._trim_due = self._set_aside_log_due = 0.0

    async def run(self) -> None:
        try:
            await repeat(self.step, "counting", **self._fields)
        finally:
            await best_effort_cleanup(self._lease.release, self._witness.leave)
            if self._counter is not None:
                logger.info("handed over the partition", extra=self._fields)

    async def step(self) -> float:
        """Count what has arrived, and say how long to pause."""
        try:
            self._counter = self._counter or await self._take_over()
            if self._counter is None:
                return 2 * _POLL_SECONDS
            if not self._lease.confirmed:
                await self._lease.renew()
            read = await self._stream.read(self._progress.cursor)
            if read.cursor != self._progress.cursor or read.rewound:
                await self._count(self._counter, read)
            if time.monotonic() >= self._trim_due:
                await self._expire_and_trim(self._counter, read)
        except LeaseLostError:
            logger.warning("lost the partition's lease", extra=self._fields)
            self._counter = None
            return 0
        return _POLL_SECONDS if read.caught_up else 0

    async def _take_over(self) -> EventCounter | None:
        if not await self._lease.acquire():
            return None
        await self._witness.check()
        context = self._context
        self._layouts = await partition_counts(context.store, context.feed)
        stored = await self._store.read_changes()
        counter = EventCounter(context.feed, stored.counts)
        for layout in self._layouts:
            # Under another number of partitions, an event that now comes here may have been counted anywhere.
            elsewhere = layout != context.feed.partitions and self._partition < context.feed.partitions
            for partition in range(layout) if elsewhere else [self._partition]:
                store = PartitionStore(context.store, partition)
                async for chunks in store.read_fingerprints(layout):
                    counter.remember(chunks)
                    await self._lease.renew()
        self._progress = stored.progress
        self._progress.epoch = secrets.token_hex(8)
        await self._lease.commit(self._store.count_writes(self._progress, {}))
        logger.info("counting the partition", extra=self._fields)
        return counter

    async def _count(self, counter: EventCounter, read: EventsRead) -> None:
        if read.rewound or read.lost_entries:
            # If Redis as a whole went back, this fails, and it is the witness that says what happened.
            await self._lease.renew()
        events = await self._pass_on_strays(read)
        await self._add_to_histories(read.piped)
        async with self._context.turn:
            await asyncio.sleep(0 if read.caught_up else 0.002)
            # From here to the commit nothing may fail or wait, or memory would run ahead of Redis.
            counted = counter.count(events, now_ms=read.now_ms)
        self._note_faults(read)
        progress = self._progress
        progress.cursor, progress.revision = read.cursor, progress.revision + 1
        progress.totals.exposures += counted.exposures
        progress.totals.repeats += counted.repeats
        writes = self._store.count_writes(progress, counted.changed, drop_oldest(counter.tallies))
        if counted.marks:
            writes.append(self._store.fingerprint_write(self._context.feed.partitions, counted.marks))
        await self._lease.commit(writes)

    async def _pass_on_strays(self, read: EventsRead) -> list[CheckedEvent]:
        """The events to count here. Others go to their own partition, where their repeats will go too."""
        context = self._context
        if context.feed.partitions == 1 and self._partition == 0:
            return read.events
        # Once is enough: controllers that disagree on the number of partitions would pass them for ever.
        arrived = set(map(id, read.forwarded))
        ours: list[CheckedEvent] = []
        strays: list[CheckedEvent] = []
        for event in read.events:
            belongs = partition_of(event.request_id, context.feed.partitions) == self._partition
            (ours if belongs or id(event) in arrived else strays).append(event)
        await append_events(context.store, context.feed, strays, forwarded=True)
        return ours

    async def _add_to_histories(self, piped: Sequence[CheckedEvent]) -> None:
        """Rankers do this for the clicks that come over HTTP."""
        if not piped:
            return
        context = self._context
        try:
            await add_clicks(
                context.store.redis, context.store.keys, piped, ttl=context.settings.serving.history_ttl
            )
            self._histories.succeeded()
        except REDIS_ERRORS as error:
            self._histories.failed(error)

    def _note_faults(self, read: EventsRead) -> None:
        since_ms = entry_order(self._progress.cursor.entry_id)[0] or None
        stream = f"the event stream of partition {self._partition}"
        if read.lost_entries:
            self._progress.totals.lost_entries += read.lost_entries
            detail = f"{read.lost_entries} entries were removed from {stream} before they were counted"
            self._witness.report("trimmed", since_ms, detail)
        if read.rewound:
            self._witness.report(
                "trimmed", since_ms, f"{stream} was deleted, with any events not yet counted"
            )
        if read.set_aside:
            self._set_aside(read.set_aside)

    def _set_aside(self, rejections: Sequence[Rejection]) -> None:
        totals, now = self._progress.totals, time.time()
        for rejection in rejections:
            totals.set_aside[rejection.cause] = totals.set_aside.get(rejection.cause, 0) + 1
        latest = [SetAside(iso(now), one.cause, one.reason[:300]) for one in rejections[-LATEST_SET_ASIDE:]]
        totals.latest_set_aside = (latest[::-1] + totals.latest_set_aside)[:LATEST_SET_ASIDE]
        if now >= self._set_aside_log_due:
            self._set_aside_log_due = now + _SET_ASIDE_LOG_SECONDS
            extra = {**self._fields, "reason": latest[-1].reason, "so_far": totals.set_aside}
            logger.warning("set aside events from the stream", extra=extra)

    async def _expire_and_trim(self, counter: EventCounter, counted: EventsRead) -> None:
        self._trim_due = time.monotonic() + _TRIM_SECONDS
        await self._witness.check()
        counter.expire(counted.through_ms)
        expired = counted.through_ms - counter.keep_ms
        await self._lease.commit(
            [self._store.fingerprint_expiry(layout, expired) for layout in self._layouts]
        )
        await self._stream.trim(counted)
