"""Times as logs hold them: epoch numbers in any unit, ISO 8601, or dates written for people."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, tzinfo

from dateutil import parser

from ingest.readers.cells import is_empty, refuse_rounded
from ingest.readers.numbers import parse_number
from ingest.readers.options import ReadOptions
from ingest.readers.summary import BadValueError, FileSummary
from mirec.errors import InvalidInputError
from mirec.settings.values import time_zone
from mirec.wire.times import epoch_ms

_UNIT_MS = {"seconds": 1000, "milliseconds": 1, "microseconds": 1e-3, "nanoseconds": 1e-6}
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
_COMPACT = re.compile(r"(?:19[7-9]|20\d)\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_EAST_ASIAN = re.compile(r"(\d{4})\s*[年년]\s*(\d{1,2})\s*[月월]\s*(\d{1,2})\s*[日일]")
# Spreadsheets count days from this one. The range is the years 2000 to 2050.
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (36_526, 55_153)
_NO_DATE = datetime(1, 1, 1)


@dataclass
class TimeEvidence:
    """What a column's values show about how all of them are written."""

    day_first: bool = False
    month_first: bool = False
    doubtful: tuple[int, str] | None = None
    all_compact: bool = True
    all_spreadsheet_days: bool = True

    def add(self, line: int, cell: object) -> None:
        text = str(cell)
        if is_empty(cell) or not any(map(str.isdigit, text)):
            return
        self.all_compact = self.all_compact and _COMPACT.fullmatch(text) is not None
        if self.all_spreadsheet_days:
            self.all_spreadsheet_days = _SPREADSHEET_DAYS[0] <= (_number(text) or 0) < _SPREADSHEET_DAYS[1]
        if not text.isdigit() and (written := _DAY_AND_MONTH.search(text)):
            first, second = int(written[1]), int(written[3])
            self.day_first |= first > 12 or (written[2] == "." and second <= 12)
            self.month_first |= second > 12
            if first != second and max(first, second) <= 12:
                self.doubtful = self.doubtful or (line, text)


class TimeReader:
    def __init__(
        self, evidence: TimeEvidence, column: str, options: ReadOptions, summary: FileSummary
    ) -> None:
        self._summary, self._zone, self._format = summary, _zone(options.timezone), options.time_format
        self._zone_stated = options.timezone is not None
        if self._format and "%" not in self._format and self._format not in _UNIT_MS:
            expected = f"expected a pattern such as %d/%m/%Y, or one of {', '.join(_UNIT_MS)}"
            raise InvalidInputError(expected, field="--time-format")
        self._compact, self._spreadsheet = evidence.all_compact, evidence.all_spreadsheet_days
        self._day_first = options.dates == "day-first" if options.dates else evidence.day_first
        if evidence.doubtful and not (options.dates or self._format):
            line, text = evidence.doubtful
            if evidence.day_first == evidence.month_first:
                raise InvalidInputError(
                    f"{text!r} could be either; add --dates day-first or --dates month-first",
                    field=summary.where(line, column),
                )
            summary.infer(f"dates are {'day' if self._day_first else 'month'} first")

    def __call__(self, cell: object) -> int | None:
        """Epoch milliseconds."""
        if is_empty(cell):
            return None
        if isinstance(cell, str):
            refuse_rounded(cell)
        try:
            moment = self._moment(cell)
            if isinstance(moment, datetime):
                moment = (moment if moment.tzinfo else self._placed(moment)).timestamp() * 1000
            # Far enough from the year 10000 for any time zone.
            if 0 <= moment < 2.5e14:
                return round(moment)
        except BadValueError:
            raise
        except (ValueError, OverflowError, InvalidInputError):
            pass
        raise BadValueError(cell, "is not a time since 1970 that we can read (see --time-format)")

    def _moment(self, cell: object) -> datetime | float:
        if isinstance(cell, date):
            return cell if isinstance(cell, datetime) else datetime(cell.year, cell.month, cell.day)
        text = str(cell)
        if self._format and "%" in self._format:
            return datetime.strptime(text, self._format)
        number = _number(text)
        if number is None:
            return self._written(text)
        if self._format:
            return number * _UNIT_MS[self._format]
        if self._compact:
            return datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")
        if self._spreadsheet:
            self._summary.infer(
                "times are a spreadsheet's day numbers (--time-format seconds says otherwise)"
            )
            return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86400))
        while number >= 1e14:
            number /= 1000
        return epoch_ms(number)

    def _written(self, text: str) -> datetime:
        try:
            return datetime.fromisoformat(text)
        except ValueError:
            text = _DAY_AND_MONTH.sub(self._year_first, _EAST_ASIAN.sub(r"\1-\2-\3 ", text))
        # dateutil reads GMT+2 the POSIX way, as two hours behind.
        text = re.sub(r"(?:GMT|UTC)(?=[-+]\d)| \(.*\)$", "", " ".join(text.split()))
        moment = parser.parse(text, default=_NO_DATE, tzinfos=self._named_zone)
        if moment.year == _NO_DATE.year:
            raise ValueError(text)
        return moment

    def _year_first(self, written: re.Match[str]) -> str:
        day, month = (written[1], written[3]) if self._day_first else (written[3], written[1])
        year = written[4] if len(written[4]) == 4 else str(datetime.strptime(written[4], "%y").year)
        return date(int(year), int(month), int(day)).isoformat()

    def _named_zone(self, name: str | None, offset: int | None) -> int | None:
        """An abbreviation such as CST means several zones, so only --timezone can place it."""
        if name and offset is None and not self._zone_stated:
            raise BadValueError(name, "can mean several time zones, so it needs --timezone")
        return offset

    def _placed(self, moment: datetime) -> datetime:
        if not self._zone_stated:
            self._summary.infer("times without a zone are UTC (--timezone sets another)")
        return moment.replace(tzinfo=self._zone)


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
