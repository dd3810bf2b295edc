"""Parses times: epoch numbers in any unit, ISO 8601, compact digits and written dates."""

import re
from datetime import date, datetime

from dateutil import parser

# The last second of the year 9999, which is as far as `datetime` goes.
LATEST_MS = 253_402_300_799_000
# A number this large or larger is read as milliseconds. As seconds it would be the year 5138, and as
# milliseconds it is 1973, so no realistic time is ambiguous.
_MILLISECONDS_FROM = 1e11

_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?!\d)")
# Digits only: YYYYMMDD, optionally followed by HHMM or HHMMSS.
_COMPACT = re.compile(r"(?:19[7-9]|20\d)\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_EAST_ASIAN = re.compile(r"(\d{4})\s*[年년]\s*(\d{1,2})\s*[月월]\s*(\d{1,2})\s*[日일]")
# dateutil fills in missing parts from this date, so year 1 in a result means that the text had no year.
_NO_DATE = datetime(1, 1, 1)


class AmbiguousZoneError(ValueError):
    """A time zone's abbreviation, such as CST, that can mean several zones. It is the only argument."""


def epoch_number_ms(number: float) -> float:
    """Convert a finite number of epoch seconds, milliseconds, microseconds or nanoseconds to milliseconds."""
    if number < _MILLISECONDS_FROM:
        return number * 1000
    for _ in ("microseconds", "nanoseconds"):
        if number > LATEST_MS:
            number /= 1000
    return number


def is_compact(text: str) -> bool:
    """Whether `text` is YYYYMMDD, optionally followed by HHMM or HHMMSS."""
    return _COMPACT.fullmatch(text) is not None


def parse_compact(text: str) -> datetime:
    return datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S")


def day_order(text: str) -> tuple[bool, bool, bool]:
    """Return whether a date implies day first, whether it implies month first, and whether order matters.

    A date written with dots is taken to be day first, unless that is impossible.
    """
    if text.isdigit() or not (match := _DAY_AND_MONTH.search(text)):
        return False, False, False
    first = int(match[1])
    second = int(match[3])
    day_first = first > 12 or (match[2] == "." and second <= 12)
    return day_first, second > 12, first != second and max(first, second) <= 12


def parse_written(text: str, *, day_first: bool, ignore_abbreviations: bool = False) -> datetime:
    """Parse ISO 8601 or a written date. The result has no time zone if the text has none.

    Raises ValueError or OverflowError. An abbreviated zone other than UTC or GMT raises AmbiguousZoneError,
    unless it is to be ignored.
    """

    def to_iso_date(match: re.Match[str]) -> str:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else str(datetime.strptime(match[4], "%y").year)
        return date(int(year), int(month), int(day)).isoformat()

    def zone_offset(name: str | None, offset: int | None) -> int | None:
        if name and offset is None and not ignore_abbreviations:
            raise AmbiguousZoneError(name)
        return offset

    try:
        return datetime.fromisoformat(text.strip().upper())
    except ValueError:
        text = _DAY_AND_MONTH.sub(to_iso_date, _EAST_ASIAN.sub(r"\1-\2-\3 ", text))
    # dateutil reads GMT+2 the POSIX way, as two hours behind.
    text = re.sub(r"(?:GMT|UTC)(?=[-+]\d)| \(.*\)$", "", " ".join(text.split()))
    parsed = parser.parse(text, default=_NO_DATE, tzinfos=zone_offset)
    if parsed.year == _NO_DATE.year:
        raise ValueError(text)
    return parsed
