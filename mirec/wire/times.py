"""Parses the timestamps that callers send, and formats those in replies."""

from datetime import UTC, datetime

from mirec.errors import InvalidInputError
from mirec.parsing.numbers import MAX_TEXT_LENGTH, NULL_TEXTS, lone_number
from mirec.parsing.times import (
    LATEST_MS,
    AmbiguousZoneError,
    day_order,
    epoch_number_ms,
    is_compact,
    parse_compact,
    parse_written,
)

Timestamp = str | int | float

# Compact times have twelve or fourteen digits. Eight would be a date alone, or epoch seconds.
_COMPACT_RANGES = (range(1970 * 10**8, 2100 * 10**8), range(1970 * 10**10, 2100 * 10**10))


def epoch_ms(stamp: Timestamp, *, field: str = "timestamp") -> int:
    """Convert a time to epoch milliseconds, if it can be read in only one way. With no zone, it is UTC."""
    try:
        milliseconds = _from_text(stamp, field) if isinstance(stamp, str) else _from_number(stamp)
        if 0 <= milliseconds <= LATEST_MS:
            return round(milliseconds)
    except AmbiguousZoneError:
        message = "the time zone's abbreviation can mean several zones; send its offset"
        raise InvalidInputError(message, field=field) from None
    except (ValueError, ArithmeticError):
        pass
    raise InvalidInputError("expected ISO 8601, epoch seconds or epoch milliseconds", field=field)


def optional_epoch_ms(stamp: Timestamp | None, *, field: str = "timestamp") -> int | None:
    """Like `epoch_ms`, but None and empty text mean absent."""
    return None if stamp is None or stamp in NULL_TEXTS else epoch_ms(stamp, field=field)


def iso(seconds: float) -> str:
    """Format epoch seconds as ISO 8601 in UTC, to the second: "2026-01-31T09:00:00Z"."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def _from_number(number: float) -> float:
    whole = int(number)
    if (whole in _COMPACT_RANGES[0] or whole in _COMPACT_RANGES[1]) and is_compact(str(whole)):
        return _from_moment(parse_compact(str(whole)))
    return epoch_number_ms(number)


def _from_text(text: str, field: str) -> float:
    if len(text) > MAX_TEXT_LENGTH:
        raise ValueError(text)
    if (number := lone_number(text)) is not None:
        return _from_number(number)
    day_first, _, order_matters = day_order(text)
    if order_matters and not day_first:
        raise InvalidInputError("the day and the month could be either way round; send ISO 8601", field=field)
    return _from_moment(parse_written(text, day_first=day_first))


def _from_moment(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * 1000
