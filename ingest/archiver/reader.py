"""Reads a feed's pages and events from Redis in batches."""

import logging
from dataclasses import dataclass, field
from itertools import compress

import polars as pl

from ingest.archiver.disk_space import Room
from ingest.archiver.joining import EVENT_SCHEMA, event_rows
from ingest.archiver.progress import ArchiverProgress, ArchiveTotals, PartitionCursors
from mirec.logs.tables import PageRows
from mirec.redis.connection import REDIS_ERRORS, Client
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.erasures import Erasure, read_erasures
from mirec.store.events import EventStream, register_partition_count
from mirec.store.feed import FeedStore
from mirec.store.pages import PageStream, is_sampled, keeps_brief_pages
from mirec.wire.events import EXPOSURE

logger = logging.getLogger(__name__)

_EVENTS_PER_BATCH = 200_000


@dataclass
class StreamBatch:
    """The pages and events read in one pass over a feed's partitions."""

    pages: PageRows = field(default_factory=PageRows)
    brief_pages: PageRows = field(default_factory=PageRows)
    events: pl.DataFrame = field(default_factory=EVENT_SCHEMA.to_frame)
    # The erased users that the archive has yet to remove, if they were asked for.
    erasures: list[Erasure] = field(default_factory=list)
    # The fraction of served pages that the batch keeps whole: `log_sample`, or less for lack of disk space.
    logged_share: float = 1
    # Whether it keeps the other pages as brief ones.
    keeps_brief_pages: bool = False
    caught_up: bool = True
    # A Redis error raised during this batch. The pages and events that were read are still valid.
    error: Exception | None = None

    @property
    def full(self) -> bool:
        return self.pages.full or self.brief_pages.full or self.events.height >= _EVENTS_PER_BATCH


class FeedReader:
    """Reads the page streams and event streams of all of a feed's partitions."""

    def __init__(self, redis: Client, settings: Settings, feed_name: str) -> None:
        self.store = FeedStore(redis, Keys(settings.namespace), feed_name)
        self._feed = settings.feeds[feed_name]
        self._limits = settings.limits
        self._streams: list[tuple[PageStream, EventStream]] = []

    async def read(self, progress: ArchiverProgress, *, room: Room, with_erasures: bool) -> StreamBatch:
        """Read the next batch and advance `progress` past it. A Redis error is returned in the batch."""
        batch = StreamBatch(
            logged_share=self._feed.log_sample * room.fraction,
            keeps_brief_pages=room.fits_brief_pages and keeps_brief_pages(self._feed),
        )
        try:
            await self._open_new_partitions(progress)
            if with_erasures:
                store = self.store
                batch.erasures = await read_erasures(
                    store.redis, store.keys, from_ms=progress.erased_before_ms
                )
        except REDIS_ERRORS as error:
            batch.error = error
        # Read the partition that is furthest behind first, so that none starves when batches fill up.
        partitions = zip(self._streams, progress.partitions, strict=False)
        for (pages, events), cursors in sorted(partitions, key=lambda pair: pair[1].events_through_ms):
            try:
                await self._read_partition(pages, events, cursors, progress.totals, batch)
            except REDIS_ERRORS as error:
                batch.error = error
        return batch

    async def release(self, progress: ArchiverProgress) -> None:
        """Tell Redis what has been committed to disk, so that it can trim that and keep the rest."""
        for (pages, events), cursors in zip(self._streams, progress.partitions, strict=False):
            await events.register_reader(progress.reader, cursors.events)
            await pages.release(progress.reader, cursors.pages)

    async def _open_new_partitions(self, progress: ArchiverProgress) -> None:
        """Open the streams of every partition that the feed has ever had, unless they are already open."""
        count = max(*await register_partition_count(self.store, self._feed), len(progress.partitions))
        progress.partitions += [PartitionCursors() for _ in range(len(progress.partitions), count)]
        for partition in range(len(self._streams), count):
            events = EventStream(self.store, self._feed, self._limits, partition)
            await events.register_reader(progress.reader, progress.partitions[partition].events)
            self._streams.append((PageStream(self.store, partition), events))

    async def _read_partition(
        self,
        pages: PageStream,
        events: EventStream,
        cursors: PartitionCursors,
        totals: ArchiveTotals,
        batch: StreamBatch,
    ) -> None:
        """Read whichever stream is further behind, so that events do not wait long for their pages."""
        more_pages = more_events = True
        while (more_pages or more_events) and not batch.full:
            if more_events and (cursors.events_through_ms <= cursors.pages_through_ms or not more_pages):
                more_events = await self._read_events(events, cursors, totals, batch)
            else:
                more_pages = await self._read_pages(pages, cursors, totals, batch)
        batch.caught_up &= not (more_pages or more_events)

    async def _read_events(
        self, stream: EventStream, cursors: PartitionCursors, totals: ArchiveTotals, batch: StreamBatch
    ) -> bool:
        """Add the stream's next events to `batch`, and return whether there are more."""
        result = await stream.read(cursors.events)
        if result.lost_entries:
            cursors.events_whole_from_ms = result.oldest_ms
            # Entries that the controller trimmed before this archive's first read do not count as lost.
            if cursors.events_through_ms:
                totals.lost_event_batches += result.lost_entries
        events, arrived_ms = result.events, result.arrived_ms
        # If every served item counts as seen, exposure events add no information.
        if self._feed.count == "served":
            is_action = [event.type != EXPOSURE for event in events]
            events, arrived_ms = list(compress(events, is_action)), list(compress(arrived_ms, is_action))
        if events:
            batch.events = batch.events.vstack(event_rows(events, arrived_ms))
        totals.unreadable += len(result.set_aside)
        cursors.events = result.cursor
        cursors.events_through_ms = result.through_ms
        return not result.caught_up

    async def _read_pages(
        self, stream: PageStream, cursors: PartitionCursors, totals: ArchiveTotals, batch: StreamBatch
    ) -> bool:
        """Add the stream's next pages to `batch`, and return whether there are more."""
        result = await stream.read(cursors.pages)
        if result.rewound:
            logger.warning(
                "Redis lost data, which may include pages not yet archived", extra={"feed": self.store.name}
            )
        seen = None if self._feed.count == "served" else False
        is_short_of_space = batch.logged_share < self._feed.log_sample
        for page, logged_ms in result.pages:
            is_whole = not page.brief_ids
            if logged_ms < cursors.events_whole_from_ms:
                # The page's events may be lost, and the model would learn that nobody clicked on it.
                totals.lost_pages += is_whole
                continue
            if is_whole and is_short_of_space and not is_sampled(page.request_id, batch.logged_share):
                totals.skipped_pages += 1
                is_whole = False
            for slot in page.shown:
                slot.seen = seen
            if is_whole:
                batch.pages.add(page, logged_ms=logged_ms)
            elif batch.keeps_brief_pages:
                batch.brief_pages.add(page.brief(), logged_ms=logged_ms)
        totals.lost_pages += result.lost_entries
        totals.unreadable += result.unreadable
        cursors.pages = result.cursor
        cursors.pages_through_ms = result.through_ms
        return not result.caught_up
