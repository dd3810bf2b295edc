"""One feed's archive on disk, which one process at a time may write."""

import fcntl
import secrets
import time
from pathlib import Path
from typing import IO
from urllib.parse import quote

import msgspec
import polars as pl

from ingest.archiver.compaction import MIN_FILES_TO_MERGE, Merger, clear_unfinished, delete_days_before
from ingest.archiver.joining import EVENT_SCHEMA, RECENT_PAGE_COLUMNS, Joiner
from ingest.archiver.progress import ArchiverProgress
from ingest.archiver.reader import StreamBatch
from mirec.atomic_write import atomic_write
from mirec.errors import InvalidInputError
from mirec.logs.folder import (
    LOG_VERSION,
    MANIFEST,
    LogManifest,
    Part,
    all_parts,
    day_folders,
    read_manifest,
    write_manifest,
)
from mirec.logs.tables import OUTCOMES, PAGES, PageRows, scan, translate_read_errors, write_batch
from mirec.settings import Settings

# The table name of the file that holds events still waiting for their page.
_WAITING = "waiting"
# The minimum time that an event waits for its page, however short `late_events` is. Pages can arrive late
# because a ranker buffers them while Redis is unreachable.
_MIN_WAIT_SECONDS = 60
# How far this machine's clock may lag behind Redis's, when file times are compared with `logged_ms`.
_CLOCK_SLACK_SECONDS = 3600
_COMPACTION_INTERVAL_SECONDS = 60


def feed_folder(settings: Settings, feed_name: str) -> Path:
    """Return a feed's log folder. The name is escaped so that it is one visible folder inside the archive."""
    name = "".join(char if char.isalnum() or char in "-_. " else quote(char, safe="") for char in feed_name)
    return settings.archive_dir / ("%2E" + name[1:] if name.startswith(".") else name)


def try_lock(folder: Path) -> IO[bytes] | None:
    """Take the folder's exclusive lock, or return None if it is already taken.

    The lock is released when the returned file is closed or the process ends, even by a crash.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / ".lock").open("ab")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        return None
    return lock


def read_progress(folder: Path) -> tuple[int, ArchiverProgress]:
    """Return the last committed batch number and the archiver's progress, from the manifest."""
    manifest = read_manifest(folder)
    if manifest.archiver is None:
        raise InvalidInputError(f"{folder} holds imported logs; move them, or set archive.dir")
    try:
        return manifest.batch, msgspec.convert(manifest.archiver, ArchiverProgress)
    except msgspec.ValidationError as error:
        raise InvalidInputError(f"{folder / MANIFEST} is damaged: {error}") from None


class Archive:
    """Writes batches of pages and events to one feed's log folder.

    Create it only while holding the folder's lock. After any error, create a new one, because the state in
    memory may be ahead of what is on disk.
    """

    def __init__(self, settings: Settings, feed_name: str) -> None:
        self._folder = feed_folder(settings, feed_name)
        self._feed = settings.feeds[feed_name]
        self._retention = settings.archive.retention
        self._join_window_ms = round((settings.archive.attribution + self._feed.late_events) * 1000)
        self._wait_ms = round(max(self._feed.late_events, _MIN_WAIT_SECONDS) * 1000)
        if not (self._folder / MANIFEST).exists():
            if day_folders(self._folder):
                raise InvalidInputError(f"{self._folder} has days but no {MANIFEST}; restore it or move them")
            self._batch = 0
            self.progress = ArchiverProgress(f"archive-{secrets.token_hex(6)}")
            self._write_manifest()
        self._batch, self.progress = read_progress(self._folder)
        clear_unfinished(self._folder, self._batch)
        self._clear_old_waiting()
        self._joiner = Joiner(self._recent_pages(), self._waiting_events(), self.progress.totals)
        self._merger = Merger(self._folder, time.time())
        # The batch number and the Unix time of the last compaction.
        self._last_compaction = (0, 0.0)

    def commit(self, batch: StreamBatch) -> None:
        """Join a batch's events to their pages, write the rows, and commit them.

        One rename of the manifest commits both the rows and the stream cursors, so a crash neither loses nor
        duplicates rows.
        """
        waiting_before = self._joiner.waiting
        if batch.pages or batch.events.height:
            pages = self._joiner.deduplicate_pages(batch.pages.frame())
            outcomes = self._joiner.join_events(batch.events, log_sample=self._feed.log_sample)
            for table, rows in ((PAGES, pages), (OUTCOMES, outcomes)):
                self._merger.record_writes(
                    write_batch(self._folder, table, rows, self._batch + 1), time.time()
                )
        self._joiner.expire(
            pages_before_ms=self.progress.events_through_ms - self._join_window_ms,
            events_before_ms=self.progress.pages_through_ms - self._wait_ms,
        )
        waiting_changed = not self._joiner.waiting.equals(waiting_before)
        self._batch += bool(batch.pages or batch.events.height or waiting_changed)
        if waiting_changed:
            self.progress.waiting_batch = self._batch if self._joiner.waiting.height else 0
            if self.progress.waiting_batch:
                with atomic_write(self._waiting_part().path) as file:
                    self._joiner.waiting.write_parquet(file, compression="lz4")
        self._write_manifest()
        self._clear_old_waiting()

    def compact(self) -> None:
        """Delete expired days and merge small files, once enough batches or time have passed."""
        now = time.time()
        last_batch, last_time = self._last_compaction
        if (
            self._batch >= last_batch + MIN_FILES_TO_MERGE
            or abs(now - last_time) > _COMPACTION_INTERVAL_SECONDS
        ):
            self._last_compaction = self._batch, now
            delete_days_before(self._folder, now - self._retention)
            self._merger.merge(self._batch, now)

    def _write_manifest(self) -> None:
        write_manifest(
            self._folder, LogManifest(LOG_VERSION, self._batch, msgspec.to_builtins(self.progress))
        )

    def _recent_pages(self) -> pl.DataFrame:
        """Load the join columns of the archived pages that are still in the join window."""
        since_ms = self.progress.events_through_ms - self._join_window_ms
        pieces = [PageRows().frame().select(RECENT_PAGE_COLUMNS)]
        for day in day_folders(self._folder):
            for part in all_parts(day, PAGES):
                if part.path.stat().st_mtime > since_ms / 1000 - _CLOCK_SLACK_SECONDS:
                    recent = scan([part]).filter(pl.col("logged_ms") >= since_ms).select(RECENT_PAGE_COLUMNS)
                    with translate_read_errors(part):
                        pieces.append(recent.collect())
        return pl.concat(pieces, rechunk=True)

    def _waiting_part(self) -> Part:
        return Part.from_batches(
            self._folder, _WAITING, self.progress.waiting_batch, self.progress.waiting_batch
        )

    def _waiting_events(self) -> pl.DataFrame:
        if not self._waiting_part().path.exists():
            return EVENT_SCHEMA.to_frame()
        with translate_read_errors(self._waiting_part()):
            return scan([self._waiting_part()]).collect()

    def _clear_old_waiting(self) -> None:
        for part in all_parts(self._folder, _WAITING):
            if part != self._waiting_part():
                part.path.unlink()
