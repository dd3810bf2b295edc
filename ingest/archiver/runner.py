"""Runs the archiver: for good, or until it has caught up."""

import asyncio
import contextlib
import logging
import signal
import time
from collections.abc import AsyncIterator
from typing import IO

import polars as pl
from msgspec.structs import replace

from ingest.archiver.archive import Archive, feed_folder, read_progress, try_lock
from ingest.archiver.progress import Totals
from ingest.archiver.reader import FeedReader, StreamBatch
from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, Client, connect, describe
from mirec.settings import Settings
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

_REDIS_TIMEOUT = 2.0
_DRAIN_SECONDS = 5.0
_REPORT_SECONDS = 60.0
_PATIENCE_SECONDS = 60.0
_DISK_ERRORS = (OSError, pl.exceptions.PolarsError)
_TROUBLES = {
    "lost_pages": "pages left Redis before this archive read them; keep the archiver running, "
    "raise serving.page_log_mb or lower log_sample",
    "lost_event_batches": "events were dropped before they were archived",
    "unreadable": "stream entries could not be read and were skipped",
    "orphan_events": "events belong to no archived page; check their request_id and item_id",
}


class FeedArchiver:
    def __init__(self, redis: Client, settings: Settings, feed_name: str) -> None:
        self._settings, self._feed_name = settings, feed_name
        self._intake = FeedReader(redis, settings, feed_name)
        self._lock: IO[bytes] | None = None
        self._archive: Archive | None = None
        self._reported, self._reported_at = Totals(), 0.0
        self.folder = feed_folder(settings, feed_name)
        self.redis_trouble = FailureLog(logger, "reading Redis", feed=feed_name)
        self.disk_trouble = FailureLog(logger, "writing logs", feed=feed_name)

    def open(self) -> Archive | None:
        """None while another archiver has the folder."""
        self._lock = self._lock or try_lock(self.folder)
        if self._lock and not self._archive:
            self._archive = Archive(self._settings, self._feed_name)
            self._reported = _settled(self._archive.progress.totals)
        return self._archive

    def close(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = self._archive = None

    async def step(self, archive: Archive) -> StreamBatch:
        batch = await self._intake.read(archive.progress)
        archive.commit(batch)
        try:
            await self._intake.release(archive.progress)
        except REDIS_ERRORS as error:
            batch.error = error
        archive.tidy()
        return batch

    def report(self, totals: Totals) -> None:
        """Warns of what went wrong since the last warning, at most once a minute."""
        if time.monotonic() < self._reported_at + _REPORT_SECONDS and self._reported_at:
            return
        earlier, self._reported = self._reported, _settled(totals)
        for name, message in _TROUBLES.items():
            if (count := getattr(self._reported, name) - getattr(earlier, name)) > 0:
                logger.warning(message, extra={"feed": self._feed_name, name: count})
                self._reported_at = time.monotonic()


def _settled(totals: Totals) -> Totals:
    return replace(totals, orphan_events=totals.orphan_events - totals.waiting_events)


async def archive_until_stopped(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with _archivers(settings) as archivers:
        for name, archiver in archivers.items():
            state = "archiving" if archiver.open() else "standing by while another archiver has the folder"
            logger.info(state, extra={"feed": name, "folder": str(archiver.folder)})
        while not stop.is_set():
            if all([await _step_through_faults(archiver) for archiver in archivers.values()]):
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), settings.archive.flush_interval)
        # What is not drained in time stays in Redis for the next start.
        deadline = time.monotonic() + _DRAIN_SECONDS
        for archiver in archivers.values():
            while time.monotonic() < deadline and not await _step_through_faults(archiver):
                pass


async def _step_through_faults(archiver: FeedArchiver) -> bool:
    """Says whether it is time to rest."""
    try:
        if (archive := archiver.open()) is None:
            return True
        batch = await archiver.step(archive)
    except _DISK_ERRORS as error:
        archiver.disk_trouble.failed(error)
        archiver.close()
        return True
    archiver.disk_trouble.succeeded()
    if batch.error:
        archiver.redis_trouble.failed(batch.error)
    else:
        archiver.redis_trouble.succeeded()
    archiver.report(archive.progress.totals)
    return batch.caught_up


async def archive_once(settings: Settings) -> dict[str, Totals]:
    """Returns when all that Redis held at the start is on disk, by our hand or a running archiver's."""
    started_ms = time.time() * 1000
    async with _archivers(settings) as archivers:
        return {name: await _catch_up(archiver, settings, started_ms) for name, archiver in archivers.items()}


async def _catch_up(archiver: FeedArchiver, settings: Settings, started_ms: float) -> Totals:
    deadline = time.monotonic() + settings.archive.flush_interval + _PATIENCE_SECONDS
    while (archive := archiver.open()) is None:
        with contextlib.suppress(FileNotFoundError):
            _, progress = read_progress(archiver.folder)
            if progress.through_ms >= started_ms:
                return progress.totals
        if time.monotonic() > deadline:
            raise MirecError(f"another archiver has {archiver.folder} and has not caught up; see its log")
        await asyncio.sleep(0.1)
    while True:
        batch = await archiver.step(archive)
        if batch.error:
            raise MirecError(f"cannot read Redis at {describe(settings.redis_address)}: {batch.error}")
        if batch.caught_up or archive.progress.through_ms >= started_ms:
            return archive.progress.totals


@contextlib.asynccontextmanager
async def _archivers(settings: Settings) -> AsyncIterator[dict[str, FeedArchiver]]:
    redis = connect(settings.redis_address, timeout=_REDIS_TIMEOUT)
    archivers = {name: FeedArchiver(redis, settings, name) for name in settings.feeds}
    try:
        yield archivers
    finally:
        for archiver in archivers.values():
            archiver.close()
        await redis.aclose()
