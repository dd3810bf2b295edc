"""Collects a file's unreadable and incomplete rows, and stops the import unless it can do without them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TypeVar

from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

Row = TypeVar("Row")
# How many rows are read after the first bad one, to tell a stray row from a misread file.
_LOOKAHEAD_ROWS = 5000
# This many rows or actions may always be lost, so that a small file can have a footer or a stray event.
_STRAYS = 3


def is_most(lost: int, kept: int) -> bool:
    """Return whether so many rows or actions are lost that the rest would misrepresent the whole."""
    return lost > max(kept, _STRAYS)


class BadRows:
    """The bad rows of one pass over a file. Each is counted in `summary` as dropped."""

    def __init__(self, summary: FileSummary, *, skip: bool) -> None:
        self.summary = summary
        self._skip = skip
        # The place and problem of the first bad row.
        self._first: tuple[str, object] | None = None
        self._last_row = (0, 0)
        self._bad_count = 0
        self._good_count = 0
        self._incomplete: Counter[str] = Counter()

    def for_preview(self) -> "BadRows":
        """Return a collector for another pass over the same file, whose counts are thrown away."""
        return BadRows(FileSummary(self.summary.file, self.summary.format), skip=True)

    def add(self, line: int, column: str | None, problem: object) -> None:
        self.summary.drop(f"with a bad {column!r}" if column else "malformed", line)
        self._first = self._first or (self.summary.where(line, column), problem)
        self._bad_count += self._is_new_row(line)

    def drop(self, reason: str, line: int) -> None:
        """Drop a row that can be read, but lacks something that it needs."""
        self.summary.drop(reason, line)
        self._incomplete[reason] += self._is_new_row(line)

    def _is_new_row(self, line: int) -> bool:
        # A row may have several bad items, and a line of JSON may hold several rows.
        previous, self._last_row = self._last_row, (line, self.summary.rows)
        return previous != self._last_row

    def counted(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield and count `rows`. Raise if most are dropped, or soon after a bad one that is not skipped."""
        lookahead = _LOOKAHEAD_ROWS
        for row in rows:
            self.summary.rows += 1
            last_row = self._last_row
            yield row
            self._good_count += self._last_row == last_row
            if self._first and not self._skip and not (lookahead := lookahead - 1):
                break
        if not self._skip:
            self.raise_first()
        if is_most(self._incomplete.total(), self._good_count):
            ((reason, count),) = self._incomplete.most_common(1)
            raise InvalidInputError(
                f"most rows would be dropped: {count:,} {reason}, of which this is the first",
                field=self.summary.where(self.summary.first_dropped[reason]),
            )

    def raise_first(self) -> None:
        """Raise InvalidInputError for the first bad row, if there is one."""
        if self._first is None:
            return
        where, problem = self._first
        advice = "fix it, or add --skip-bad-rows"
        if self._bad_count > self._good_count:
            advice = (
                f"{self._bad_count:,} of the {self._bad_count + self._good_count:,} rows tried cannot be read"
            )
        raise InvalidInputError(f"{problem}; {advice}", field=where)
