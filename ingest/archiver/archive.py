"""One feed's archive on disk, which one process at a time may write."""

import fcntl
import secrets
import time
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import IO

import msgspec
import polars as pl

from ingest.archiver.compaction import MIN_FILES_TO_MERGE, Merger, clear_unfinished
from ingest.archiver.erasing import erase_pages, erasure_rows
from ingest.archiver.joining import EVENT_SCHEMA, PAGE_QUERY, RECENT_PAGE_COLUMNS, LogJoiner, with_all_columns
from ingest.archiver.paced_job import PacedJob
from ingest.archiver.page_search import DayMatches, search_pages
from ingest.archiver.progress import ArchiverProgress, read_progress
from ingest.archiver.reader import StreamBatch
from ingest.archiver.scanning import query
from mirec.atomic_write import atomic_write
from mirec.errors import InvalidInputError
from mirec.logs.folder import (
    DAY_MS,
    LOG_VERSION,
    MANIFEST,
    LogManifest,
    Part,
    all_parts,
    day_folders,
    write_manifest,
)
from mirec.logs.tables import BRIEF_PAGES, OUTCOME_TABLES, PAGE_TABLES, PageRows, scan, write_batch
from mirec.settings import FeedSettings, Settings
from mirec.settings.values import folder_name
from mirec.store.erasures import MAX_READ, Erasure
from mirec.store.events import remembered_ms
from mirec.store.pages import keeps_brief_pages

DISK_ERRORS = (OSError, pl.exceptions.PolarsError)
# The table name of the file that holds events still waiting for their page.
_WAITING = "waiting"
# The minimum time that an event waits for its page, however short `late_events` is. Pages can arrive late
# because a ranker buffers them while Redis is unreachable.
_MIN_WAIT_SECONDS = 60
# How far this machine's clock may lag behind Redis's, when file times are compared with `logged_ms`.
_CLOCK_SLACK_SECONDS = 3600
_COMPACTION_INTERVAL_SECONDS = 60
# Pages stay in memory for this much of `archive.attribution`. Later events find theirs on disk.
_MAX_RECENT_SECONDS = 3600
# A page normally reaches Redis within this time of being served. A search or an erasure waits that long.
_SETTLE_MS = 300
# An erasure is applied again until it is this old, in case one of the user's pages was held up.
_ERASE_AGAIN_MS = 60_000
# How much later than it was served a page can seem to be: its request may be dated ahead, and Redis be away.
_SERVED_SLACK_MS = 60_000
# A search or an erasure runs for this fraction of a flush interval at a time, or for the minimum.
_SLICE_FRACTION = 0.2
_MIN_SLICE_SECONDS = 0.25


def feed_folder(settings: Settings, feed_name: str) -> Path:
    """Return a feed's log folder. The name is escaped so that it is one visible folder inside the archive."""
    return settings.archive_dir / folder_name(feed_name)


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


def erased_for_good_ms(erasures: Sequence[Erasure], pages_through_ms: int) -> int:
    """The time before which no erasure need be read again, once this read of them has been applied."""
    done_ms = pages_through_ms - _ERASE_AGAIN_MS
    return min(done_ms, erasures[-1].erased_ms) if len(erasures) == MAX_READ else done_ms


class Archive:
    """Writes batches of pages and events to one feed's log folder.

    Create it only while holding the folder's lock. After any error, create a new one, because the state in
    memory may be ahead of what is on disk.
    """

    def __init__(self, settings: Settings, folder: Path, feed: FeedSettings) -> None:
        self._folder = folder
        self._feed = feed
        attribution = settings.archive.attribution
        self._attribution_ms = round((attribution + self._feed.late_events) * 1000)
        self._recent_ms = round((min(attribution, _MAX_RECENT_SECONDS) + self._feed.late_events) * 1000)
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
        self._count_erased()
        self._saved_waiting = self._waiting_events()
        self._joiner = LogJoiner(
            self._recent_pages(),
            self._saved_waiting,
            self.progress.totals,
            prompt_ms=remembered_ms(feed) - _SERVED_SLACK_MS,
        )
        self._merger = Merger(self._folder, time.time())
        # The batch number and the Unix time of the last compaction.
        self._last_compaction = (0, 0.0)
        slice_seconds = max(_SLICE_FRACTION * settings.archive.flush_interval, _MIN_SLICE_SECONDS)
        self.searching: PacedJob[DayMatches | None] = PacedJob(slice_seconds)
        self.erasing: PacedJob[None] = PacedJob(slice_seconds)

    def commit(self, batch: StreamBatch, *, hurry: bool = False) -> None:
        """Join a batch's events to the pages in memory, commit the rows, and erase a little.

        One rename of the manifest commits both the rows and the stream cursors, so a crash neither loses nor
        duplicates rows. In a `hurry`, erasing runs to its end.
        """
        has_rows = bool(batch.pages or batch.brief_pages or batch.events.height)
        if has_rows:
            pages = batch.pages.frame().with_columns(is_brief=False)
            if batch.brief_pages:
                pages = pages.vstack(batch.brief_pages.frame().with_columns(is_brief=True))
            self._write(PAGE_TABLES, self._joiner.deduplicate_pages(pages))
            outcomes = self._joiner.join_events(
                batch.events,
                log_sample=1 if keeps_brief_pages(self._feed) else self._feed.log_sample,
                exposure_sample=1 if batch.keeps_brief_pages else batch.logged_share,
            )
            self._write(OUTCOME_TABLES, outcomes)
        self._joiner.expire(
            pages_before_ms=self.progress.events_through_ms - self._recent_ms,
            events_before_ms=self.progress.pages_through_ms - self._wait_ms,
        )
        self.save(has_new_batch=has_rows)
        if self._advance_erasure(batch.erasures, hurry=hurry):
            self.save()

    def search(self, *, hurry: bool) -> Iterator[tuple[pl.DataFrame, DayMatches]]:
        """Go on with the search for waiting events' pages, or begin one. In a `hurry`, run it to its end.

        Yield each day's events, as `LogJoiner.events_of` gives them, with what the day has for them. They go
        on waiting unless they are passed to `commit_found`.
        """
        if self.searching.may_start(hurry=hurry):
            events = self._joiner.unsearched(arrived_by_ms=self._settled_ms)
            if events.height:
                self.searching.start(self._search_steps(events))
        for found in filter(None, self.searching.advance(hurry=hurry)):
            yield self._joiner.events_of(found.matches, window_ms=self._attribution_ms), found

    def commit_found(self, events: pl.DataFrame) -> None:
        self._write(OUTCOME_TABLES, self._joiner.join_found(events))
        self.save()

    def erase(self, erasures: Sequence[Erasure]) -> Iterator[None]:
        """Remove these users' pages and waiting actions, yielding after each piece of work."""
        users = erasure_rows(erasures)
        self._joiner.forget_users(users)
        for step in erase_pages(self._folder, users):
            if isinstance(step, Part):
                self.progress.rewriting = (str(step.path.relative_to(self._folder)), _count_rows(step))
                self._write_manifest()
                continue
            self._count_erased()
            if step is not None:
                self._joiner.forget_pages(step)
            yield

    def has_unsearched(self, *, by_ms: float) -> bool:
        """Whether the disk has yet to be searched for the page of an event from `by_ms` or earlier."""
        return bool(self._joiner.unsearched(arrived_by_ms=int(by_ms)).height)

    def compact(self) -> None:
        """Merge small files, once enough batches or time have passed."""
        now = time.time()
        last_batch, last_time = self._last_compaction
        if (
            self._batch >= last_batch + MIN_FILES_TO_MERGE
            or abs(now - last_time) > _COMPACTION_INTERVAL_SECONDS
        ):
            self._last_compaction = self._batch, now
            self._merger.merge(self._batch, now)

    def save(self, *, has_new_batch: bool = False) -> None:
        """Write the waiting events if they have changed, and commit by writing the manifest."""
        waiting = self._joiner.waiting
        waiting_changed = not waiting.equals(self._saved_waiting)
        self._batch += has_new_batch or waiting_changed
        if waiting_changed:
            self.progress.waiting_batch = self._batch if waiting.height else 0
            if self.progress.waiting_batch:
                with atomic_write(self._waiting_part().path) as file:
                    waiting.write_parquet(file, compression="lz4")
            self._saved_waiting = waiting
        self._write_manifest()
        self._clear_old_waiting()

    @property
    def _settled_ms(self) -> int:
        """The pages that were served before this time have normally been archived."""
        return self.progress.pages_through_ms - _SETTLE_MS

    def _write(self, tables: tuple[str, str], rows: pl.DataFrame) -> None:
        """Write the rows of whole pages to the first table, and those of brief pages to the second."""
        for table, is_brief in zip(tables, (False, True), strict=True):
            if (chosen := rows.filter(is_brief=is_brief).drop("is_brief")).height:
                days = write_batch(self._folder, table, chosen, self._batch + 1)
                self._merger.record_writes(days, table, time.time())

    def _search_steps(self, events: pl.DataFrame) -> Iterator[DayMatches | None]:
        wanted = events.select(PAGE_QUERY).unique()
        # Searching a day further tells an event that is too late from one with a wrong id.
        since_ms = events.select(pl.col("stamped_ms").min()).item() - self._attribution_ms - DAY_MS
        since_ms = min(since_ms, self._joiner.oldest_recent_page_ms(events))
        yield from search_pages(self._folder, wanted, since_ms=since_ms)
        self._joiner.end_search(events)
        self.save()

    def _advance_erasure(self, erasures: Sequence[Erasure], *, hurry: bool) -> bool:
        """Go on with the erasure under way, or begin one. Return whether any work was done."""
        if self.erasing.may_start(hurry=hurry) and erasures and erasures[0].erased_ms <= self._settled_ms:
            self.erasing.start(self._erasure_steps(erasures))
        return bool(list(self.erasing.advance(hurry=hurry)))

    def _erasure_steps(self, erasures: Sequence[Erasure]) -> Iterator[None]:
        settled = [erasure for erasure in erasures if erasure.erased_ms <= self._settled_ms]
        done_ms = erased_for_good_ms(erasures, self.progress.pages_through_ms)
        yield from self.erase(settled)
        self.progress.erased_before_ms = done_ms
        self.progress.last_erased_ms = settled[-1].erased_ms
        yield

    def _count_erased(self) -> None:
        """Count the pages that have gone from the file that was being rewritten, also after a crash."""
        if self.progress.rewriting:
            name, rows_before = self.progress.rewriting
            part = Part(self._folder / name, 0, 0)
            self.progress.totals.erased_pages += rows_before - (part.path.exists() and _count_rows(part))
            self.progress.rewriting = None

    def _write_manifest(self) -> None:
        write_manifest(
            self._folder, LogManifest(LOG_VERSION, self._batch, msgspec.to_builtins(self.progress))
        )

    def _recent_pages(self) -> pl.DataFrame:
        """Load the join columns of the archived pages that are recent enough to be kept in memory."""
        since_ms = self.progress.events_through_ms - self._recent_ms

        def recent(pages: pl.LazyFrame, *, is_brief: bool) -> pl.LazyFrame:
            pages = pages.filter(pl.col("logged_ms") >= since_ms)
            return pages.with_columns(is_brief=is_brief).select(RECENT_PAGE_COLUMNS)

        pieces = [recent(PageRows().frame().lazy(), is_brief=False).collect()]
        for day, table in product(day_folders(self._folder), PAGE_TABLES):
            for part in all_parts(day, table):
                if part.path.stat().st_mtime > since_ms / 1000 - _CLOCK_SLACK_SECONDS:
                    pieces += query([part], partial(recent, is_brief=table == BRIEF_PAGES))
        return pl.concat(pieces, rechunk=True)

    def _waiting_part(self) -> Part:
        return Part.from_batches(
            self._folder, _WAITING, self.progress.waiting_batch, self.progress.waiting_batch
        )

    def _waiting_events(self) -> pl.DataFrame:
        part = self._waiting_part()
        found = query([part], lambda events: events) if part.path.exists() else []
        return with_all_columns(found[0]) if found else EVENT_SCHEMA.to_frame()

    def _clear_old_waiting(self) -> None:
        for part in all_parts(self._folder, _WAITING):
            if part != self._waiting_part():
                part.path.unlink()


def _count_rows(part: Part) -> int:
    return int(scan([part]).select(pl.len()).collect().item())
