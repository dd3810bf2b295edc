"""Parses the timestamps that callers send, and formats those in replies."""

from datetime import UTC, datetime

from mirec.errors import InvalidInputError
from mirec.parsing.numbers import NULL_TEXTS
from mirec.parsing.times import LATEST_MS, AmbiguousZoneError
from mirec.parsing.timestamps import AmbiguousDateError, lone_time_ms

Timestamp = str | int | float


def epoch_ms(stamp: Timestamp, *, field: str = "timestamp") -> int:
    """Convert a time to epoch milliseconds, if it can be read in only one way. With no zone, it is UTC."""
    try:
        milliseconds = lone_time_ms(stamp)
        if 0 <= milliseconds <= LATEST_MS:
            return round(milliseconds)
    except AmbiguousZoneError:
        message = "the time zone's abbreviation can mean several zones; send its offset"
        raise InvalidInputError(message, field=field) from None
    except AmbiguousDateError:
        message = "the day and the month could be either way round; send ISO 8601"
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
