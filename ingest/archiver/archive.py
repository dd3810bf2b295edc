"""One feed's archive on disk, held by one process at a time."""

import fcntl
import secrets
import time
from pathlib import Path
from typing import IO
from urllib.parse import quote

import msgspec
import polars as pl

from ingest.archiver.compaction import FILES_WORTH_MERGING, Merger, clear_unfinished, delete_days_before
from ingest.archiver.joining import EVENT_SCHEMA, REMEMBERED, Joiner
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
from mirec.logs.tables import OUTCOMES, PAGES, PageRows, reading, scan, write_batch
from mirec.settings import Settings

_WAITING = "waiting"
# A ranker holds its pages while Redis is away, however short `late_events` is.
_MIN_WAIT_SECONDS = 60
# How far this machine's clock may be behind Redis's.
_CLOCK_SLACK_SECONDS = 3600
_TRIM_SECONDS = 60


def feed_folder(settings: Settings, feed_name: str) -> Path:
    """Any name gives one visible folder inside the archive."""
    name = "".join(sign if sign.isalnum() or sign in "-_. " else quote(sign, safe="") for sign in feed_name)
    return settings.archive_dir / ("%2E" + name[1:] if name.startswith(".") else name)


def try_lock(folder: Path) -> IO[bytes] | None:
    """Held until it is closed or the process ends, however that happens."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = (folder / ".lock").open("ab")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        return None
    return lock


def read_progress(folder: Path) -> tuple[int, ArchiverProgress]:
    """With the last committed batch."""
    manifest = read_manifest(folder)
    if manifest.archiver is None:
        raise InvalidInputError(f"{folder} holds imported logs; move them, or set archive.dir")
    try:
        return manifest.batch, msgspec.convert(manifest.archiver, ArchiverProgress)
    except msgspec.ValidationError as error:
        raise InvalidInputError(f"{folder / MANIFEST} is damaged: {error}") from None


class Archive:
    """Open it only under the folder's lock. After any error, open it again: the disk has the truth."""

    def __init__(self, settings: Settings, feed_name: str) -> None:
        self._folder, self._feed = feed_folder(settings, feed_name), settings.feeds[feed_name]
        self._retention = settings.archive.retention
        self._remember_ms = round((settings.archive.attribution + self._feed.late_events) * 1000)
        self._wait_ms = round(max(self._feed.late_events, _MIN_WAIT_SECONDS) * 1000)
        if not (self._folder / MANIFEST).exists():
            if day_folders(self._folder):
                raise InvalidInputError(f"{self._folder} has days but no {MANIFEST}; restore it or move them")
            self._batch, self.progress = 0, ArchiverProgress(f"archive-{secrets.token_hex(6)}")
            self._write_manifest()
        self._batch, self.progress = read_progress(self._folder)
        clear_unfinished(self._folder, self._batch)
        self._clear_old_waiting()
        self._joiner = Joiner(self._recent_pages(), self._waiting_events(), self.progress.totals)
        self._merger = Merger(self._folder, time.time())
        self._tidied = (0, 0.0)

    def commit(self, batch: StreamBatch) -> None:
        """The rows and the progress past them become real in one rename, so a crash loses or doubles none."""
        waited = self._joiner.waiting
        if batch.pages or batch.events.height:
            pages = self._joiner.new_pages(batch.pages.frame())
            outcomes = self._joiner.outcomes(batch.events, log_sample=self._feed.log_sample)
            for table, rows in ((PAGES, pages), (OUTCOMES, outcomes)):
                self._merger.written(write_batch(self._folder, table, rows, self._batch + 1), time.time())
        self._joiner.forget(
            pages_before_ms=self.progress.events_through_ms - self._remember_ms,
            events_before_ms=self.progress.pages_through_ms - self._wait_ms,
        )
        waiting_changed = not self._joiner.waiting.equals(waited)
        self._batch += bool(batch.pages or batch.events.height or waiting_changed)
        if waiting_changed:
            self.progress.waiting_batch = self._batch if self._joiner.waiting.height else 0
            if self.progress.waiting_batch:
                with atomic_write(self._waiting_part().path) as file:
                    self._joiner.waiting.write_parquet(file, compression="lz4")
        self._write_manifest()
        self._clear_old_waiting()

    def tidy(self) -> None:
        """Does nothing until enough batches or time have passed."""
        now, (batch, moment) = time.time(), self._tidied
        if self._batch >= batch + FILES_WORTH_MERGING or abs(now - moment) > _TRIM_SECONDS:
            self._tidied = self._batch, now
            delete_days_before(self._folder, now - self._retention)
            self._merger.merge(self._batch, now)

    def _write_manifest(self) -> None:
        write_manifest(
            self._folder, LogManifest(LOG_VERSION, self._batch, msgspec.to_builtins(self.progress))
        )

    def _recent_pages(self) -> pl.DataFrame:
        since_ms = self.progress.events_through_ms - self._remember_ms
        pieces = [PageRows().frame().select(REMEMBERED)]
        for day in day_folders(self._folder):
            for part in all_parts(day, PAGES):
                if part.path.stat().st_mtime > since_ms / 1000 - _CLOCK_SLACK_SECONDS:
                    recent = scan([part]).filter(pl.col("logged_ms") >= since_ms).select(REMEMBERED)
                    with reading(part):
                        pieces.append(recent.collect())
        return pl.concat(pieces, rechunk=True)

    def _waiting_part(self) -> Part:
        return Part.named(self._folder, _WAITING, self.progress.waiting_batch, self.progress.waiting_batch)

    def _waiting_events(self) -> pl.DataFrame:
        if not self._waiting_part().path.exists():
            return EVENT_SCHEMA.to_frame()
        with reading(self._waiting_part()):
            return scan([self._waiting_part()]).collect()

    def _clear_old_waiting(self) -> None:
        for part in all_parts(self._folder, _WAITING):
            if part != self._waiting_part():
                part.path.unlink()
