"""Queries a day's files a few at a time, while the archiver goes on writing and merging them in between."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import polars as pl

from mirec.logs.folder import Part, live_parts
from mirec.logs.tables import scan

logger = logging.getLogger(__name__)

_FILES_PER_QUERY = 32
# An archive is opened only after uncommitted files have been removed, so its writer may read every batch.
_ANY_BATCH = sys.maxsize


def file_groups(day: Path, table: str) -> Iterator[list[Part]]:
    """Yield a table's files in groups, newest first. After a merge, some rows may come again."""
    remaining = live_parts(day, table, _ANY_BATCH)
    while remaining:
        group = remaining[-_FILES_PER_QUERY:]
        if all(part.path.exists() for part in group):
            del remaining[-_FILES_PER_QUERY:]
            yield group
        else:
            listed = (part for part in live_parts(day, table, _ANY_BATCH) if part.first <= group[-1].last)
            remaining = [part for part in listed if part.path.exists()]


def query(parts: Sequence[Part], select: Callable[[pl.LazyFrame], pl.LazyFrame]) -> list[pl.DataFrame]:
    """Run a query on some files. A damaged one is logged and left out, so that it stops nothing."""
    try:
        return [select(scan(parts)).collect()]
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        if len(parts) == 1:
            logger.error("a log file is damaged", extra={"file": str(parts[0].path)})
            return []
    return [rows for part in parts for rows in query([part], select)]
