"""Archive maintenance: cleans up after a crash, and merges small files."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from mirec.atomic_write import UNFINISHED_SUFFIX
from mirec.errors import InvalidInputError
from mirec.logs.folder import MANIFEST, Part, all_parts, day_folders, live_parts
from mirec.logs.tables import OUTCOME_TABLES, PAGE_TABLES, deduplicate_outcomes, scan, write_part

logger = logging.getLogger(__name__)

# Sizes here are estimates of a file's rows in memory, where merging happens, not of the file on disk.
_MAX_MERGE_BYTES = 64 * 2**20
# A file of this size or more is not merged again.
_LARGE_FILE_BYTES = _MAX_MERGE_BYTES // 4
# The estimated size of a row, excluding a page's JSON.
_ROW_BYTES = 150
# While a day is still being written, its newest files are merged only once there are this many.
MIN_FILES_TO_MERGE = 8
# A day with no writes for this long is quiet, and gets a final merge.
_QUIET_SECONDS = 600
# At start-up, only days modified within this time are checked for small files.
_STARTUP_LOOKBACK_SECONDS = 2 * 86400


def clear_unfinished(folder: Path, committed: int) -> None:
    """Remove what a crash left behind: an uncommitted batch, already merged files and temporary files."""
    stale: list[Part] = []
    for day in day_folders(folder):
        for table in PAGE_TABLES + OUTCOME_TABLES:
            stale += set(all_parts(day, table)) - set(live_parts(day, table, committed))
    # A crash leaves at most one uncommitted batch. More than that means the manifest is out of date.
    if any(part.last > committed + 1 for part in stale):
        raise InvalidInputError(
            f"{folder / MANIFEST} is older than the files beside it; restore it or move them"
        )
    for part in stale:
        part.path.unlink()
    for path in (*folder.glob(f".*{UNFINISHED_SUFFIX}"), *folder.glob(f"*/.*{UNFINISHED_SUFFIX}")):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


class Merger:
    """Merges the small files of recently written days into larger ones."""

    def __init__(self, folder: Path, now: float) -> None:
        self._sizes: dict[Part, int] = {}
        since = now - _STARTUP_LOOKBACK_SECONDS
        # The tables of each day that may have small files, with the time of their last write. A late purchase
        # adds only outcomes to an old day, whose many files of pages need not be looked at again.
        self._pending = {
            (day, table): written_at
            for day in day_folders(folder)
            if day.stat().st_mtime > since
            for table in PAGE_TABLES + OUTCOME_TABLES
            for newest in all_parts(day, table)[-1:]
            if (written_at := newest.path.stat().st_mtime) > since
        }

    def record_writes(self, days: Sequence[Path], table: str, now: float) -> None:
        self._pending.update({(day, table): now for day in days})

    def merge(self, committed: int, now: float) -> None:
        """Run the merges that are due. `committed` is the last committed batch number."""
        cached_sizes = self._sizes
        self._sizes = {}
        for (day, table), written_at in list(self._pending.items()):
            quiet = now - written_at > _QUIET_SECONDS
            parts = live_parts(day, table, committed)
            self._sizes.update({part: cached_sizes.get(part) or _memory_bytes(part, table) for part in parts})
            for span in spans_to_merge([self._sizes[part] for part in parts], quiet=quiet):
                _merge(parts[span], table)
            if quiet:
                del self._pending[day, table]


def spans_to_merge(sizes: Sequence[int], *, quiet: bool) -> Iterator[slice]:
    """Yield the runs of adjacent small files to merge, given the sizes of a table's files in batch order.

    A run ends at a large file, or before it would exceed `_MAX_MERGE_BYTES`. The last run is still growing
    unless the day is `quiet`, so its oldest file is included only if the merge at least doubles it. This
    limits how often a row is rewritten.
    """
    start = 0
    for end, size in enumerate(sizes):
        if size >= _LARGE_FILE_BYTES or sum(sizes[start : end + 1]) > _MAX_MERGE_BYTES:
            if end - start > 1:
                yield slice(start, end)
            start = end + (size >= _LARGE_FILE_BYTES)
    while not quiet and start < len(sizes) and sizes[start] > sum(sizes[start + 1 :]):
        start += 1
    if len(sizes) - start >= (2 if quiet else MIN_FILES_TO_MERGE):
        yield slice(start, len(sizes))


def _memory_bytes(part: Part, table: str) -> int:
    size = pl.len().cast(pl.Int64) * _ROW_BYTES + (pl.col("page_bytes").sum() if table in PAGE_TABLES else 0)
    try:
        return int(scan([part]).select(size).collect().item())
    except pl.exceptions.PolarsError:
        # Treat it as a large file, which is never merged, so that it does not stop the archiver.
        logger.error("a log file is damaged", extra={"file": str(part.path)})
        return _LARGE_FILE_BYTES


def _merge(parts: Sequence[Part], table: str) -> None:
    rows = scan(parts).collect()
    merged = Part.from_batches(parts[0].path.parent, table, parts[0].first, parts[-1].last)
    write_part(merged, deduplicate_outcomes(rows) if table in OUTCOME_TABLES else rows)
    for part in parts:
        part.path.unlink()
