"""Collects a file's unreadable rows, and advises skipping them only if that would leave a usable file."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

Row = TypeVar("Row")
# Returns what to do about a bad row, or None if skipping it would do. It is called only for an error.
Adviser = Callable[[], str | None]
# How many rows are read after the first bad one, to tell a stray row from a misread file.
_LOOKAHEAD_ROWS = 5000


class _BadRow(NamedTuple):
    where: str
    problem: str
    adviser: Adviser | None


class BadRows:
    """The bad rows of one pass over a file. Each is counted in `summary` as dropped."""

    def __init__(self, summary: FileSummary, *, skip: bool) -> None:
        self.summary = summary
        self._skip = skip
        self._first: _BadRow | None = None
        self._last_row = (0, 0)
        self._bad_count = 0
        self._good_count = 0

    def for_preview(self) -> "BadRows":
        """Return a collector for another pass over the same file, whose counts are thrown away."""
        return BadRows(FileSummary(self.summary.file, self.summary.format), skip=True)

    def add(self, line: int, column: str | None, problem: object, adviser: Adviser | None = None) -> None:
        self.summary.drop(f"with a bad {column!r}" if column else "malformed", line)
        self._first = self._first or _BadRow(self.summary.where(line, column), str(problem), adviser)
        # A row may have several bad items, and a line of JSON may hold several rows.
        row = line, self.summary.rows
        self._bad_count += row != self._last_row
        self._last_row = row

    def counted(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield `rows`, counting them in the summary. Unless bad rows are skipped, raise soon after one."""
        lookahead = _LOOKAHEAD_ROWS
        for row in rows:
            self.summary.rows += 1
            bad_before = self._bad_count
            yield row
            self._good_count += self._bad_count == bad_before
            if self._first and not self._skip and not (lookahead := lookahead - 1):
                break
        if not self._skip:
            self.raise_first()

    def raise_first(self) -> None:
        """Raise InvalidInputError for the first bad row, if there is one."""
        if self._first is None:
            return
        where, problem, adviser = self._first
        parts = [problem]
        if self._bad_count > max(1, self._good_count):
            total = self._bad_count + self._good_count
            parts.append(f"{self._bad_count:,} of the {total:,} rows tried cannot be read")
        can_skip = self._bad_count <= self._good_count
        advice = adviser() if adviser else None
        parts.append(advice or ("fix it, or add --skip-bad-rows" if can_skip else "fix it"))
        raise InvalidInputError("; ".join(parts), field=where)
