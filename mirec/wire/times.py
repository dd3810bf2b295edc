"""Parses the timestamps that callers send, and formats those in replies."""

from datetime import UTC, datetime

from mirec.errors import InvalidInputError

Timestamp = str | int | float

# A number this large or larger is read as milliseconds. As seconds it would be the year 5138, and as
# milliseconds it is 1973, so no realistic time is ambiguous.
_MILLISECONDS_FROM = 1e11
# The last second of the year 9999, which is as far as `datetime` goes.
LATEST_MS = 253_402_300_799_000


def epoch_ms(stamp: Timestamp, *, field: str = "timestamp") -> int:
    """Convert ISO 8601 (UTC unless it has an offset), epoch seconds or epoch milliseconds to milliseconds."""
    try:
        milliseconds = _from_text(stamp) if isinstance(stamp, str) else _from_number(stamp)
        if 0 <= milliseconds <= LATEST_MS:
            return round(milliseconds)
    except (ValueError, OverflowError):
        pass
    raise InvalidInputError("expected ISO 8601, epoch seconds or epoch milliseconds", field=field)


def iso(seconds: float) -> str:
    """Format epoch seconds as ISO 8601 in UTC, to the second: "2026-01-31T09:00:00Z"."""
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def _from_number(number: float) -> float:
    return number if number >= _MILLISECONDS_FROM else number * 1000


def _from_text(text: str) -> float:
    try:
        return _from_number(float(text))
    except ValueError:
        moment = datetime.fromisoformat(text.strip().upper())
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp() * 1000
