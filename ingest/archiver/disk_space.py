"""Keeps the logs within their retention, their size limit and the disk's reserve of free space."""

import logging
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from mirec.atomic_write import UNFINISHED_SUFFIX
from mirec.logs.folder import day_folders, day_name
from mirec.settings.root import ArchiveSettings
from mirec.wire.status import ArchiveLimit

logger = logging.getLogger(__name__)

# The default reserve is the smaller of these. The first is room for Valkey to rewrite its append-only file.
_RESERVE_BYTES = 2 * 10**9
_RESERVE_FRACTION = 0.1
# Fewer pages are logged once the days that cannot be deleted leave less than this fraction of `max_size`.
_TAPER_FRACTION = 0.2
# Adding up the files' sizes is followed by a rest of this many times as long as it took.
_REST_FACTOR = 50


class Room(NamedTuple):
    """The fraction of pages that there is room to log, and the setting that holds it below 1, if any."""

    fraction: float
    limited_by: ArchiveLimit | None
    free_bytes: int
    # Brief pages go on past `max_size` and into the reserve, but never fill the disk.
    fits_brief_pages: bool = True


class DiskSpace:
    """One archiver's use of the disk, over all of its feeds. Nothing here needs to write."""

    def __init__(self, settings: ArchiveSettings) -> None:
        self._settings = settings
        # The folders that count towards `max_size`: those of this process's feeds, and of former feeds.
        self.folders: set[Path] = set()
        # For each day's folder: its modification time and the bytes in it.
        self._sizes: dict[Path, tuple[int, int]] = {}
        self._size_check_due = 0.0
        self._fraction_within_size = 1.0

    def make_room(self, folder: Path, *, hurry: bool = False) -> Room:
        """Delete the days that are too old or over the size limit, and say what `folder` can then take."""
        oldest_kept = day_name(max(0, int((time.time() - self._settings.retention) * 1000)))
        for day in day_folders(folder):
            if day.name < oldest_kept:
                _delete_day(day, "is past archive.retention")
        started = time.monotonic()
        if self._settings.max_size is not None and (hurry or started >= self._size_check_due):
            self._keep_to(self._settings.max_size)
            self._size_check_due = time.monotonic() + _REST_FACTOR * (time.monotonic() - started)
        disk = shutil.disk_usage(folder)
        default = min(_RESERVE_BYTES, _RESERVE_FRACTION * disk.total)
        reserve = default if self._settings.reserve is None else self._settings.reserve
        within_reserve = _clamped(disk.free / reserve - 1) if reserve else 1.0
        fits_brief_pages = disk.free >= min(reserve, default) / 2
        if within_reserve <= self._fraction_within_size:
            return Room(
                within_reserve, "reserve" if within_reserve < 1 else None, disk.free, fits_brief_pages
            )
        return Room(self._fraction_within_size, "max_size", disk.free, fits_brief_pages)

    def _keep_to(self, max_bytes: int) -> None:
        """Delete the oldest days of any feed until the logs fit. Today is never deleted."""
        days = sorted(
            (day for folder in filter(Path.is_dir, self.folders) for day in day_folders(folder)),
            key=lambda day: day.name,
        )
        self._sizes = {day: self._measure(day) for day in days}
        sizes = {day: size for day, (_, size) in self._sizes.items()}
        today = day_name(int(time.time() * 1000))
        total = sum(sizes.values())
        for day in days:
            if total > max_bytes and day.name < today:
                _delete_day(day, "is the oldest, to keep to archive.max_size")
                total -= sizes[day]
        kept_anyway = sum(size for day, size in sizes.items() if day.name >= today)
        self._fraction_within_size = _clamped((max_bytes - kept_anyway) / (_TAPER_FRACTION * max_bytes))

    def _measure(self, day: Path) -> tuple[int, int]:
        modified = day.stat().st_mtime_ns
        if (known := self._sizes.get(day)) and known[0] == modified:
            return known
        with os.scandir(day) as files:
            return modified, sum(file.stat().st_size for file in files)


def _delete_day(day: Path, why: str) -> None:
    # Renaming first keeps readers from finding pages without their outcomes, but a full disk may refuse it.
    to_delete = day
    with suppress(OSError):
        to_delete = day.rename(day.with_name(f".{day.name}{UNFINISHED_SUFFIX}"))
    shutil.rmtree(to_delete)
    logger.info("deleted a day that %s", why, extra={"folder": str(day)})


def _clamped(fraction: float) -> float:
    return min(max(fraction, 0.0), 1.0)
