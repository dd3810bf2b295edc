"""Applies retention and erasures to the logs of feeds that were renamed, or removed from the settings."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from ingest.archiver.archive import DISK_ERRORS, Archive, erased_for_good_ms, feed_folder, try_lock
from ingest.archiver.disk_space import DiskSpace
from ingest.archiver.paced_job import PacedJob
from ingest.archiver.progress import read_progress
from mirec.errors import MirecError
from mirec.logs.folder import MANIFEST, read_manifest
from mirec.redis.connection import REDIS_ERRORS, Client, call
from mirec.redis.keys import Keys
from mirec.settings import ChannelSettings, FeedSettings, Settings
from mirec.store.erasures import Erasure, read_erasures
from mirec.store.events import events_key
from mirec.store.pages import pages_key
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

# No event is joined for a former feed, so its archive may be opened with any feed's settings.
_ANY_FEED = FeedSettings(channels={"any": ChannelSettings()})
# How long a former feed's unread pages and events stay in Redis, in case the feed comes back.
_UNREAD_MS = 8 * 3600 * 1000
_SLICE_SECONDS = 0.25
_ERRORS: tuple[type[Exception], ...] = (*DISK_ERRORS, *REDIS_ERRORS, MirecError)


class FormerFeeds:
    """The folders under `archive.dir` that an archiver wrote, and that no feed of the settings has.

    A folder is locked only while it is worked on, since another archiver's settings may still have its feed.
    """

    def __init__(self, redis: Client, settings: Settings, disk: DiskSpace) -> None:
        self._redis = redis
        self._keys = Keys(settings.namespace)
        self._settings = settings
        self._disk = disk
        self._job: PacedJob[None] = PacedJob(_SLICE_SECONDS)
        # By folder, the time before which erasures have been applied. It is not stored, because a feed that
        # comes back has to apply them again, to the pages that it left unread.
        self._erased_before_ms: dict[Path, int] = {}
        self._failure_log = FailureLog(logger, "tidying the logs of former feeds")
        # The folders that the latest pass left undone, each with the error, or None if it was locked.
        self.unfinished: dict[Path, Exception | None] = {}

    async def step(self, *, hurry: bool = False) -> None:
        """Go on with a pass over the folders, or begin one. In a `hurry`, run it to its end."""
        if self._job.may_start(hurry=hurry):
            current = {feed_folder(self._settings, name) for name in self._settings.feeds}
            folders = {path.parent for path in self._settings.archive_dir.glob(f"*/{MANIFEST}")} - current
            self.unfinished = {}
            due = {}
            for folder in sorted(folders):
                try:
                    if read_manifest(folder).archiver is not None:
                        due[folder] = await self._trim_streams_and_read_erasures(folder)
                except _ERRORS as error:
                    self.unfinished[folder] = error
            self._job.start(self._steps(due, started_ms=int(time.time() * 1000)))
        for _ in self._job.advance(hurry=hurry):
            pass

    async def _trim_streams_and_read_erasures(self, folder: Path) -> list[Erasure]:
        _, progress = read_progress(folder)
        name = unquote(folder.name)
        for partition in range(len(progress.partitions)):
            for key in (pages_key(self._keys, name, partition), events_key(self._keys, name, partition)):
                await call(self._redis, "XTRIM", key, "MINID", int(time.time() * 1000) - _UNREAD_MS)
        from_ms = self._erased_before_ms.get(folder, progress.erased_before_ms)
        erasures = await read_erasures(self._redis, self._keys, from_ms=from_ms)
        return [] if progress.has_erased(erasures) else erasures

    def _steps(self, due: dict[Path, list[Erasure]], *, started_ms: int) -> Iterator[None]:
        for folder, erasures in due.items():
            try:
                if (lock := try_lock(folder)) is None:
                    if erasures:
                        self.unfinished[folder] = None
                    continue
                with lock:
                    self._disk.folders.add(folder)
                    self._disk.make_room(folder)
                    if erasures:
                        archive = Archive(self._settings, folder, _ANY_FEED)
                        yield from archive.erase(erasures)
                        archive.save()
                        self._erased_before_ms[folder] = erased_for_good_ms(erasures, started_ms)
            except _ERRORS as error:
                self.unfinished[folder] = error
        if failure := next(filter(None, self.unfinished.values()), None):
            self._failure_log.failed(failure)
        else:
            self._failure_log.succeeded()
