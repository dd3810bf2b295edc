"""Parses a single time, which has no column of others to show its format."""

from datetime import UTC, datetime

from mirec.parsing.numbers import MAX_TEXT_LENGTH, lone_number
from mirec.parsing.times import day_order, epoch_number_ms, is_compact, parse_compact, parse_written

# Compact times have twelve or fourteen digits. Eight would be a date alone, or epoch seconds.
_COMPACT_RANGES = (range(1970 * 10**8, 2100 * 10**8), range(1970 * 10**10, 2100 * 10**10))


class AmbiguousDateError(ValueError):
    """A date such as 03/04/2026, whose day and month could be either way round."""


def lone_time_ms(stamp: str | float) -> float:
    """Convert a time to epoch milliseconds. With no zone, it is UTC. Raises ValueError or ArithmeticError."""
    return _from_text(stamp) if isinstance(stamp, str) else _from_number(stamp)


def _from_number(number: float) -> float:
    whole = int(number)
    if (whole in _COMPACT_RANGES[0] or whole in _COMPACT_RANGES[1]) and is_compact(str(whole)):
        return _from_moment(parse_compact(str(whole)))
    return epoch_number_ms(number)


def _from_text(text: str) -> float:
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(text)
    if (number := lone_number(text)) is not None:
        return _from_number(number)
    day_first, _, order_matters = day_order(text)
    if order_matters and not day_first:
        raise AmbiguousDateError(text)
    return _from_moment(parse_written(text, day_first=day_first))


def _from_moment(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * 1000
