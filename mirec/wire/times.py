"""Timestamps as callers send them, and as we show them."""

from datetime import UTC, datetime

from mirec.errors import InvalidInputError

Timestamp = str | int | float

# As seconds this is the year 5138, as milliseconds 1973, so no real time is ambiguous.
_MILLISECONDS_FROM = 1e11
LATEST_MS = 253_402_300_799_000


def epoch_ms(stamp: Timestamp, *, field: str = "timestamp") -> int:
    """From ISO 8601 (UTC unless it says otherwise), epoch seconds or epoch milliseconds."""
    try:
        milliseconds = _from_text(stamp) if isinstance(stamp, str) else _from_number(stamp)
        if 0 <= milliseconds <= LATEST_MS:
            return round(milliseconds)
    except (ValueError, OverflowError):
        pass
    raise InvalidInputError("expected ISO 8601, epoch seconds or epoch milliseconds", field=field)


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def _from_number(number: float) -> float:
    return number if number >= _MILLISECONDS_FROM else number * 1000


def _from_text(text: str) -> float:
    try:
        return _from_number(float(text))
    except ValueError:
        moment = datetime.fromisoformat(text.strip().upper())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * 1000
