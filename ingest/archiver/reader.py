"""Reads one batch of a feed's pages and events from Redis."""

import logging
from dataclasses import dataclass, field

import polars as pl

from ingest.archiver.joining import event_rows
from ingest.archiver.progress import ArchiverProgress, PartitionCursors, Totals
from mirec.logs.tables import PageRows
from mirec.redis.connection import REDIS_ERRORS, Client
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.events import EventStream, partition_counts
from mirec.store.feed import FeedStore
from mirec.store.pages import PageStream
from mirec.wire.events import EXPOSURE

logger = logging.getLogger(__name__)

_EVENTS_PER_BATCH = 200_000


@dataclass
class StreamBatch:
    pages: PageRows = field(default_factory=PageRows)
    events: pl.DataFrame = field(default_factory=lambda: event_rows([], arrived_ms=0))
    caught_up: bool = True
    # What was read before or beside a failure is still good.
    error: Exception | None = None

    @property
    def full(self) -> bool:
        return self.pages.full or self.events.height >= _EVENTS_PER_BATCH


class FeedReader:
    def __init__(self, redis: Client, settings: Settings, feed_name: str) -> None:
        self._store = FeedStore(redis, Keys(settings.namespace), feed_name)
        self._feed = settings.feeds[feed_name]
        self._limits = settings.limits
        self._streams: list[tuple[PageStream, EventStream]] = []

    async def read(self, progress: ArchiverProgress) -> StreamBatch:
        """Moves `progress` past what is in the batch."""
        batch = StreamBatch()
        try:
            await self._cover_partitions(progress)
        except REDIS_ERRORS as error:
            batch.error = error
        # The partition that is furthest behind goes first, so that none starves while batches come full.
        partitions = zip(self._streams, progress.places, strict=False)
        for (pages, events), place in sorted(partitions, key=lambda pair: pair[1].events_through_ms):
            try:
                await self._read_partition(pages, events, place, progress.totals, batch)
            except REDIS_ERRORS as error:
                batch.error = error
        return batch

    async def release(self, progress: ArchiverProgress) -> None:
        """Lets Redis drop what is on disk, and keep the rest."""
        for (pages, events), place in zip(self._streams, progress.places, strict=False):
            await events.hold(progress.reader, place.events)
            await pages.release(progress.reader, place.pages)

    async def _cover_partitions(self, progress: ArchiverProgress) -> None:
        count = max(*await partition_counts(self._store, self._feed), len(progress.places))
        progress.places += [PartitionCursors() for _ in range(len(progress.places), count)]
        for partition in range(len(self._streams), count):
            events = EventStream(self._store, self._feed, self._limits, partition)
            await events.hold(progress.reader, progress.places[partition].events)
            self._streams.append((PageStream(self._store, partition), events))

    async def _read_partition(
        self,
        pages: PageStream,
        events: EventStream,
        place: PartitionCursors,
        totals: Totals,
        batch: StreamBatch,
    ) -> None:
        """Keeps the two streams abreast, so that neither kind has long to wait for the other."""
        more_pages = more_events = True
        while (more_pages or more_events) and not batch.full:
            if more_events and (place.events_through_ms <= place.pages_through_ms or not more_pages):
                more_events = await self._read_events(events, place, totals, batch)
            else:
                more_pages = await self._read_pages(pages, place, totals, batch)
        batch.caught_up &= not (more_pages or more_events)

    async def _read_events(
        self, stream: EventStream, place: PartitionCursors, totals: Totals, batch: StreamBatch
    ) -> bool:
        step = await stream.read(place.events)
        if step.lost_entries:
            place.events_whole_from_ms = step.oldest_ms
            # What the controller trimmed before this archive began was never promised to it.
            if place.events_through_ms:
                totals.lost_event_batches += step.lost_entries
        # Where every served item counts as seen, exposures say nothing.
        served = self._feed.count == "served"
        if events := [event for event in step.events if not (served and event.type == EXPOSURE)]:
            batch.events = batch.events.vstack(event_rows(events, arrived_ms=step.through_ms))
        totals.unreadable += len(step.set_aside)
        place.events, place.events_through_ms = step.cursor, step.through_ms
        return not step.caught_up

    async def _read_pages(
        self, stream: PageStream, place: PartitionCursors, totals: Totals, batch: StreamBatch
    ) -> bool:
        step = await stream.read(place.pages)
        if step.rewound:
            logger.warning(
                "Redis lost data, which may include pages not yet archived", extra={"feed": self._store.name}
            )
        seen = None if self._feed.count == "served" else False
        for page, logged_ms in step.pages:
            if logged_ms < place.events_whole_from_ms:
                # Without its events, a page would teach the model that nobody liked it.
                totals.lost_pages += 1
                continue
            for slot in page.shown:
                slot.seen = seen
            batch.pages.add(page, logged_ms=logged_ms)
        totals.lost_pages += step.lost_entries
        totals.unreadable += step.unreadable
        place.pages, place.pages_through_ms = step.cursor, step.through_ms
        return not step.caught_up
