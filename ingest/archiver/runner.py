"""Runs the archiver, either until it is stopped or until it has caught up."""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import IO

from msgspec.structs import replace
from redis.exceptions import RedisClusterException, RedisError

from ingest.archiver.archive import DISK_ERRORS, Archive, feed_folder, try_lock
from ingest.archiver.disk_space import DiskSpace, Room
from ingest.archiver.former_feeds import FormerFeeds
from ingest.archiver.late_actions import LateActionSender
from ingest.archiver.progress import ArchiverProgress, ArchiveTotals, read_progress
from ingest.archiver.reader import FeedReader, StreamBatch
from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, Client, connect, redacted_url
from mirec.settings import Settings
from mirec.signals import on_stop_signal
from mirec.store.archivers import write_archive_status
from mirec.store.erasures import read_erasures
from mirec.structured_log import FailureLog
from mirec.wire.status import ArchiveStatus

logger = logging.getLogger(__name__)

_REDIS_TIMEOUT_SECONDS = 2.0
# How long archiving continues after a stop signal.
_DRAIN_SECONDS = 5.0
_WARNING_INTERVAL_SECONDS = 60.0
# How long `archive_once` waits for another archiver to catch up, on top of one flush interval.
_CATCH_UP_TIMEOUT_SECONDS = 60.0
# An archiver is no longer listed once it has not reported for this long, plus a few flush intervals.
_STATUS_TTL_SECONDS = 60
# The warning to log when each field of ArchiveTotals grows.
_WARNINGS = {
    "lost_pages": "pages left Redis before this archive read them; keep the archiver running, "
    "raise serving.page_log_mb or lower log_sample",
    "lost_event_batches": "events were dropped before they were archived",
    "unreadable": "stream entries could not be read and were skipped",
    "orphan_events": "events belong to no archived page; check their request_id and item_id",
    "late_events": "events came too long after their pages; raise archive.attribution",
    "skipped_pages": "pages were not logged for lack of disk space; free some, lower log_sample, "
    "or see archive.reserve and archive.max_size",
}


class FeedArchiver:
    """Moves one feed's pages and events from Redis to its archive, a batch at a time."""

    def __init__(self, redis: Client, settings: Settings, feed_name: str, disk: DiskSpace) -> None:
        self._settings = settings
        self._disk = disk
        self._room = Room(1, None, 0)
        self._feed_name = feed_name
        self._reader = FeedReader(redis, settings, feed_name)
        self._sender = LateActionSender(self._reader.store, settings)
        self._lock: IO[bytes] | None = None
        self._archive: Archive | None = None
        self._reported = ArchiveTotals()
        self._reported_at = 0.0
        self.folder = feed_folder(settings, feed_name)
        self.redis_failures = FailureLog(logger, "reading Redis", feed=feed_name)
        self.disk_failures = FailureLog(logger, "writing logs", feed=feed_name)

    def open(self) -> Archive | None:
        """Lock the folder and open the archive. Return None while another archiver holds the lock."""
        self._lock = self._lock or try_lock(self.folder)
        if self._lock and not self._archive:
            self._archive = Archive(self._settings, self.folder, self._settings.feeds[self._feed_name])
            self._reported = _without_waiting_events(self._archive.progress.totals)
            self._disk.folders.add(self.folder)
        return self._archive

    def close(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = self._archive = None
        self._disk.folders.discard(self.folder)

    async def step(self, archive: Archive, *, hurry: bool = False) -> StreamBatch:
        """Make room, read and commit one batch, release it in Redis, search a little, and compact if due.

        Making room comes first, since it is what lets writing succeed again on a full disk.
        """
        self._room = self._disk.make_room(self.folder)
        batch = await self._reader.read(
            archive.progress, room=self._room, with_erasures=archive.erasing.may_start(hurry=hurry)
        )
        archive.commit(batch, hurry=hurry)
        try:
            await self._reader.release(archive.progress)
            await self._search(archive, hurry=hurry)
        except REDIS_ERRORS as error:
            batch.error = error
        archive.compact()
        if hurry:
            self._disk.make_room(self.folder, hurry=True)
        return batch

    async def _search(self, archive: Archive, *, hurry: bool) -> None:
        """Find waiting events' pages on disk, and send on the actions among them before committing them.

        So after a kill or a Redis error the events are still waiting, and are found and sent again.
        """
        for events, found in archive.search(hurry=hurry):
            try:
                kept = await self._sender.without_erased(events)
                await self._sender.send(kept, found)
            except REDIS_ERRORS:
                archive.searching.cancel()
                raise
            archive.commit_found(kept)

    async def has_erased(self, progress: ArchiverProgress, *, by_ms: float) -> bool:
        """Whether an archive with this progress has applied every erasure up to `by_ms`."""
        store = self._reader.store
        erasures = await read_erasures(
            store.redis, store.keys, from_ms=max(progress.erased_before_ms, progress.last_erased_ms + 1)
        )
        return not erasures or erasures[0].erased_ms > by_ms

    async def report_status(self, error: Exception | None) -> None:
        """Tell operators how the disk stands. A Redis outage is logged when reading fails."""
        room = self._room
        problem = None if error is None else str(error).partition("\n")[0]
        status = ArchiveStatus(room.fraction, room.limited_by, room.free_bytes, problem)
        seconds = _STATUS_TTL_SECONDS + 3 * math.ceil(self._settings.archive.flush_interval)
        with contextlib.suppress(*REDIS_ERRORS):
            name = f"{socket.gethostname()}:{self.folder}"
            await write_archive_status(self._reader.store, name, status, seconds=seconds)

    def warn_of_losses(self, totals: ArchiveTotals) -> None:
        """Log the losses and orphans since the last warning, at most once a minute."""
        if time.monotonic() < self._reported_at + _WARNING_INTERVAL_SECONDS and self._reported_at:
            return
        previous = self._reported
        self._reported = _without_waiting_events(totals)
        for name, message in _WARNINGS.items():
            if (count := getattr(self._reported, name) - getattr(previous, name)) > 0:
                logger.warning(message, extra={"feed": self._feed_name, name: count})
                self._reported_at = time.monotonic()


def _without_waiting_events(totals: ArchiveTotals) -> ArchiveTotals:
    """Return totals whose orphan count excludes the events that may still find their page."""
    return replace(totals, orphan_events=totals.orphan_events - totals.waiting_events)


async def archive_until_stopped(settings: Settings) -> None:
    """Archive every feed until a stop signal arrives, then drain the streams for a few seconds."""
    stop = asyncio.Event()
    on_stop_signal(stop.set)
    async with _archivers(settings) as (archivers, former_feeds):
        for name, archiver in archivers.items():
            state = "archiving" if archiver.open() else "standing by while another archiver has the folder"
            logger.info(state, extra={"feed": name, "folder": str(archiver.folder)})
        while not stop.is_set():
            await former_feeds.step()
            if all([await _try_step(archiver) for archiver in archivers.values()]):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), settings.archive.flush_interval)
        # Anything not drained by the deadline stays in Redis for the next start.
        deadline = time.monotonic() + _DRAIN_SECONDS
        for archiver in archivers.values():
            while time.monotonic() < deadline and not await _try_step(archiver):
                pass


async def _try_step(archiver: FeedArchiver) -> bool:
    """Archive one batch, logging Redis and disk errors instead of raising them.

    Return False if there is a backlog to read at once, and True if the caller should sleep.
    """
    try:
        if (archive := archiver.open()) is None:
            return True
        batch = await archiver.step(archive)
    except DISK_ERRORS as error:
        archiver.disk_failures.failed(error)
        archiver.close()
        await archiver.report_status(error)
        return True
    archiver.disk_failures.succeeded()
    if batch.error:
        archiver.redis_failures.failed(batch.error)
    else:
        archiver.redis_failures.succeeded()
        await archiver.report_status(None)
    archiver.warn_of_losses(archive.progress.totals)
    return batch.caught_up


async def archive_once(settings: Settings) -> dict[str, ArchiveTotals]:
    """Archive everything that Redis held at the start, and return each feed's totals.

    If another archiver holds a feed's lock, wait for that one to catch up instead.
    """
    started_ms = time.time() * 1000
    try:
        async with _archivers(settings) as (archivers, former_feeds):
            totals = {name: await _catch_up(each, settings, started_ms) for name, each in archivers.items()}
            await _tidy(former_feeds, settings)
            return totals
    except (RedisError, RedisClusterException) as error:
        raise _cannot_read(settings, error) from None


async def _catch_up(archiver: FeedArchiver, settings: Settings, started_ms: float) -> ArchiveTotals:
    deadline = time.monotonic() + settings.archive.flush_interval + _CATCH_UP_TIMEOUT_SECONDS
    while (archive := archiver.open()) is None:
        with contextlib.suppress(FileNotFoundError):
            _, progress = read_progress(archiver.folder)
            if progress.through_ms >= started_ms and await archiver.has_erased(progress, by_ms=started_ms):
                return progress.totals
        await _wait_for_other_archiver(archiver.folder, deadline)
    while True:
        batch = await archiver.step(archive, hurry=True)
        if batch.error:
            raise _cannot_read(settings, batch.error)
        if batch.caught_up or archive.progress.through_ms >= started_ms:
            is_erased = await archiver.has_erased(archive.progress, by_ms=started_ms)
            if is_erased and not archive.has_unsearched(by_ms=started_ms):
                return archive.progress.totals
            await asyncio.sleep(0.1)


async def _tidy(former_feeds: FormerFeeds, settings: Settings) -> None:
    deadline = time.monotonic() + settings.archive.flush_interval + _CATCH_UP_TIMEOUT_SECONDS
    while True:
        await former_feeds.step(hurry=True)
        if not former_feeds.unfinished:
            return
        folder, error = former_feeds.unfinished.popitem()
        if error:
            raise MirecError(f"cannot apply retention and erasures to {folder}: {error}")
        await _wait_for_other_archiver(folder, deadline)


async def _wait_for_other_archiver(folder: Path, deadline: float) -> None:
    if time.monotonic() > deadline:
        raise MirecError(f"another archiver has {folder} and has not caught up; see its log")
    await asyncio.sleep(0.1)


def _cannot_read(settings: Settings, error: Exception) -> MirecError:
    return MirecError(f"cannot read Redis at {redacted_url(settings.redis_address)}: {error}")


@contextlib.asynccontextmanager
async def _archivers(settings: Settings) -> AsyncIterator[tuple[dict[str, FeedArchiver], FormerFeeds]]:
    redis = connect(settings.redis_address, timeout=_REDIS_TIMEOUT_SECONDS)
    disk = DiskSpace(settings.archive)
    archivers = {name: FeedArchiver(redis, settings, name, disk) for name in settings.feeds}
    try:
        yield archivers, FormerFeeds(redis, settings, disk)
    finally:
        for archiver in archivers.values():
            archiver.close()
        await redis.aclose()
