"""Reads a column of times, whose format is inferred from all of its cells."""

import re
import time
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo

from ingest.readers.cells import is_absent
from ingest.readers.options import ReadOptions
from ingest.readers.summary import BadValueError, FileSummary
from mirec.errors import InvalidInputError
from mirec.parsing.numbers import parse_number
from mirec.parsing.times import (
    AmbiguousZoneError,
    day_order,
    epoch_number_ms,
    is_compact,
    parse_compact,
    parse_written,
)
from mirec.settings.values import DAY_SECONDS, time_zone
from mirec.wire.times import iso

_UNIT_MS = {"seconds": 1000, "milliseconds": 1, "microseconds": 1e-3, "nanoseconds": 1e-6}
# Spreadsheets store a time as days since this epoch. The range covers the years 2000 to 2050.
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (36_526, 55_153)
# Later times are rejected. This is far enough before the year 10000 to be valid in any time zone.
_MAX_EPOCH_MS = 2.5e14
# A log's times are plausible from the start of 1990 until a day from now.
_EARLIEST_PLAUSIBLE_MS = 631_152_000_000
# A long number that a spreadsheet has rounded to scientific notation, such as 1.23457E+15.
_ROUNDED_NUMBER = re.compile(r"\d(?:[.,]\d{1,8})?[eE]\+\d\d")
# The names that columns of times usually have.
TIME_COLUMN_NAME = re.compile(r"(?i:time|date|stamp|(?:^|[\W_])(?:at|ts|on)$)|[a-z](?:At|Ts)$")


def is_plausible(time_ms: float) -> bool:
    """Return whether a log could have this time."""
    return _EARLIEST_PLAUSIBLE_MS <= time_ms <= (time.time() + DAY_SECONDS) * 1000


@dataclass
class TimeEvidence:
    """What the cells of a time column show about its format."""

    # Whether any date implies that order. Both may be true.
    day_first: bool = False
    month_first: bool = False
    # The line and text of the first date that gives different valid dates in the two orders.
    first_ambiguous: tuple[int, str] | None = None
    all_compact: bool = True
    all_spreadsheet_days: bool = True
    # The latest cell added. A page's rows share one time, which need not be examined again.
    previous: object = None

    def add(self, line: int, cell: object) -> None:
        if cell == self.previous:
            return
        self.previous = cell
        text = str(cell)
        if is_absent(cell) or not any(map(str.isdigit, text)):
            return
        self.all_compact = self.all_compact and is_compact(text)
        if self.all_spreadsheet_days:
            self.all_spreadsheet_days = _SPREADSHEET_DAYS[0] <= (_number(text) or 0) < _SPREADSHEET_DAYS[1]
        day_first, month_first, order_matters = day_order(text)
        self.day_first |= day_first
        self.month_first |= month_first
        if order_matters:
            self.first_ambiguous = self.first_ambiguous or (line, text)


class TimeReader:
    """Parses the cells of one time column. Creating it fails if the order of day and month is ambiguous."""

    def __init__(
        self, evidence: TimeEvidence, column: str, options: ReadOptions, summary: FileSummary
    ) -> None:
        self._summary = summary
        self._previous: tuple[object, int | None] = (None, None)
        self._zone = _zone(options.timezone)
        self._format = options.time_format
        self._zone_given = options.timezone is not None
        if self._format and "%" not in self._format and self._format not in _UNIT_MS:
            expected = f"expected a pattern such as %d/%m/%Y, or one of {', '.join(_UNIT_MS)}"
            raise InvalidInputError(expected, field="--time-format")
        self._compact = evidence.all_compact
        self._spreadsheet = evidence.all_spreadsheet_days
        self._day_first = options.dates == "day-first" if options.dates else evidence.day_first
        if evidence.first_ambiguous and not (options.dates or self._format):
            line, text = evidence.first_ambiguous
            if evidence.day_first == evidence.month_first:
                raise InvalidInputError(
                    f"{text!r} could be either; add --dates day-first or --dates month-first",
                    field=summary.where(line, column),
                )
            summary.infer(f"dates are {'day' if self._day_first else 'month'} first")

    def __call__(self, cell: object) -> int | None:
        """Return the cell's time in epoch milliseconds, or None if it is empty."""
        if cell != self._previous[0]:
            self._previous = cell, self.plausible(cell, self.read(cell))
        return self._previous[1]

    def plausible(self, cell: object, time_ms: int | None) -> int | None:
        """Return the time that `read` gave for `cell`, or raise BadValueError if no log could have it."""
        if time_ms is None or is_plausible(time_ms):
            return time_ms
        advice = "--time-format takes a unit, or a pattern such as %y%m%d%H"
        raise BadValueError(cell, f"is {iso(time_ms / 1000)}, an implausible time for a log ({advice})")

    def read(self, cell: object) -> int | None:
        """Return the cell's time in epoch milliseconds, plausible or not, or None if it is empty."""
        if is_absent(cell):
            return None
        if isinstance(cell, str) and _ROUNDED_NUMBER.fullmatch(cell):
            raise BadValueError(cell, "has lost digits, as in a spreadsheet; export the column as text")
        try:
            parsed = self._parse(cell)
            is_local = isinstance(parsed, datetime) and not parsed.tzinfo
            if isinstance(parsed, datetime):
                parsed = (self._localise(parsed) if is_local else parsed).timestamp() * 1000
            if 0 <= parsed < _MAX_EPOCH_MS:
                if parsed and (kind := "local" if is_local else "zoned") not in self._summary.first_times:
                    self._summary.first_times[kind] = str(cell)
                return round(parsed)
        except AmbiguousZoneError as error:
            raise BadValueError(str(error), "can mean several time zones, so it needs --timezone") from None
        except (ValueError, OverflowError):
            pass
        raise BadValueError(cell, "is not a time since 1970 that we can read (see --time-format)")

    def _parse(self, cell: object) -> datetime | float:
        """Return a datetime, which may have no time zone, or epoch milliseconds."""
        if isinstance(cell, date):
            return cell if isinstance(cell, datetime) else datetime(cell.year, cell.month, cell.day)
        text = str(cell)
        if self._format and "%" in self._format:
            return datetime.strptime(text, self._format)
        number = _number(text)
        if number is None:
            return parse_written(text, day_first=self._day_first, ignore_abbreviations=self._zone_given)
        if self._format:
            return number * _UNIT_MS[self._format]
        if self._compact:
            return parse_compact(text)
        if self._spreadsheet:
            self._summary.infer(
                "times are a spreadsheet's day numbers (--time-format seconds says otherwise)"
            )
            return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86400))
        return epoch_number_ms(number)

    def _localise(self, parsed: datetime) -> datetime:
        if not self._zone_given:
            self._summary.infer("times without a zone are UTC (--timezone sets another)")
        return parsed.replace(tzinfo=self._zone)


def _number(text: str) -> float | None:
    if text.isascii() and text.isdigit():
        return int(text)
    number = parse_number(text, "point")
    return parse_number(text, "comma") if number is None else number


def _zone(name: str | None) -> tzinfo:
    try:
        return time_zone(name) if name else UTC
    except ValueError as error:
        raise InvalidInputError(str(error), field="--timezone") from None
