"""Keeps an archive tidy: clears up after a crash, merges small files, and deletes old days."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from mirec.atomic_write import UNFINISHED
from mirec.errors import InvalidInputError
from mirec.logs.folder import MANIFEST, Part, all_parts, day_folders, day_name, live_parts
from mirec.logs.tables import OUTCOMES, PAGES, largest_reports, scan, write_part

logger = logging.getLogger(__name__)

# Sizes are those in memory, where a merge happens.
_MAX_MERGE = 64 * 2**20
_LARGE_ENOUGH = _MAX_MERGE // 4
_ROW_BYTES = 150
FILES_WORTH_MERGING = 8
_QUIET_SECONDS = 600


def clear_unfinished(folder: Path, committed: int) -> None:
    """Removes a batch that a crash kept from being committed, and what it left of a merge."""
    stale: list[Part] = []
    for day in day_folders(folder):
        for table in (PAGES, OUTCOMES):
            stale += set(all_parts(day, table)) - set(live_parts(day, table, committed))
    if any(part.last > committed + 1 for part in stale):
        raise InvalidInputError(
            f"{folder / MANIFEST} is older than the files beside it; restore it or move them"
        )
    for part in stale:
        part.path.unlink()
    for path in (*folder.glob(f".*{UNFINISHED}"), *folder.glob(f"*/.*{UNFINISHED}")):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def delete_days_before(folder: Path, moment: float) -> None:
    for day in day_folders(folder):
        if day.name < day_name(max(0, int(moment * 1000))):
            # Renamed first, so that no reader finds the day's pages without their outcomes.
            shutil.rmtree(day.rename(day.with_name(f".{day.name}{UNFINISHED}")))
            logger.info("deleted a day that is past archive.retention", extra={"folder": str(day)})


class Merger:
    def __init__(self, folder: Path, now: float) -> None:
        self._sizes: dict[Part, int] = {}
        # Days that may have small files, with when they were last written to.
        written = {day: day.stat().st_mtime for day in day_folders(folder)}
        self._untidy = {day: at for day, at in written.items() if at > now - 2 * 86400}

    def written(self, days: Sequence[Path], now: float) -> None:
        self._untidy.update(dict.fromkeys(days, now))

    def merge(self, committed: int, now: float) -> None:
        known, self._sizes = self._sizes, {}
        for day, written_at in list(self._untidy.items()):
            quiet = now - written_at > _QUIET_SECONDS
            for table in (PAGES, OUTCOMES):
                parts = live_parts(day, table, committed)
                self._sizes.update({part: known.get(part) or _size(part, table) for part in parts})
                for span in spans_to_merge([self._sizes[part] for part in parts], quiet=quiet):
                    _merge(parts[span], table)
            if quiet:
                del self._untidy[day]


def spans_to_merge(sizes: Sequence[int], *, quiet: bool) -> Iterator[slice]:
    """Runs of neighbouring small files. A row is rewritten only when that at least doubles its file."""
    start = 0
    for end, size in enumerate(sizes):
        if size >= _LARGE_ENOUGH or sum(sizes[start : end + 1]) > _MAX_MERGE:
            if end - start > 1:
                yield slice(start, end)
            start = end + (size >= _LARGE_ENOUGH)
    while not quiet and start < len(sizes) and sizes[start] > sum(sizes[start + 1 :]):
        start += 1
    if len(sizes) - start >= (2 if quiet else FILES_WORTH_MERGING):
        yield slice(start, len(sizes))


def _size(part: Part, table: str) -> int:
    size = pl.len().cast(pl.Int64) * _ROW_BYTES + (pl.col("page_bytes").sum() if table == PAGES else 0)
    try:
        return int(scan([part]).select(size).collect().item())
    except pl.exceptions.PolarsError:
        # Left alone like a large file, so that one damaged file does not stop the archive.
        logger.error("a log file is damaged", extra={"file": str(part.path)})
        return _LARGE_ENOUGH


def _merge(parts: Sequence[Part], table: str) -> None:
    rows = scan(parts).collect()
    merged = Part.named(parts[0].path.parent, table, parts[0].first, parts[-1].last)
    write_part(merged, largest_reports(rows) if table == OUTCOMES else rows)
    for part in parts:
        part.path.unlink()
