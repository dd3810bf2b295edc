"""Reads the ids, numbers and features that callers send, and checks them against the `limits` settings.

Each check raises an InvalidInputError that names `field`, the value's path in the request.
"""

from collections.abc import Callable, Sequence
from typing import cast

import msgspec

from mirec.errors import InvalidInputError
from mirec.parsing.numbers import NULL_TEXTS, lone_number, number_as_id
from mirec.settings import Limits
from mirec.wire.decoding import Features, SentId, decode
from mirec.wire.prechecks import precheck_features

_encode = msgspec.json.Encoder().encode
_FEATURES: msgspec.json.Decoder[Features | None] = msgspec.json.Decoder(Features | None)


def id_text(value: SentId, field: str) -> str:
    """Return an id as a string. Text stays as it is, and a whole number becomes its digits."""
    if isinstance(value, str):
        return value
    if (isinstance(value, float) and not value.is_integer()) or (text := number_as_id(value)) is None:
        raise InvalidInputError(
            "a number with a fraction, or with lost digits, is no id; send text", field=field
        )
    return text


def checked_id(value: SentId, limits: Limits, field: str) -> str:
    """Return the id as a string, after checking that it is neither empty nor too long."""
    text = value if type(value) is str else id_text(value, field)
    if not 0 < len(text) <= limits.id_length:
        message = f"must have 1 to {limits.id_length} characters (limits.id_length)"
        raise InvalidInputError(message, field=field)
    return text


def optional_id(
    value: SentId | None, limits: Limits, field: str, is_absent: Callable[[str], bool]
) -> str | None:
    """Like `checked_id`, but None, "" and the words that `is_absent` knows, such as "null", give None."""
    if value is None or value == "":
        return None
    text = checked_id(value, limits, field)
    return None if is_absent(text) else text


def checked_ids(values: Sequence[SentId], limits: Limits, field_at: Callable[[int], str]) -> list[str]:
    """Apply `checked_id` to a list, with a fast path for ids that are all valid strings.

    `field_at` gives the path of the id with an index.
    """
    ids = cast(list[str], values)
    try:
        lengths = set(map(len, ids))
    except TypeError:
        # Some of the ids are numbers.
        if float in set(map(type, values)):
            values = [id_text(value, field_at(index)) for index, value in enumerate(values)]
        ids = list(map(str, values))
        lengths = set(map(len, ids))
    if 0 in lengths or max(lengths, default=0) > limits.id_length:
        for index, text in enumerate(ids):
            checked_id(text, limits, field_at(index))
    return ids


def checked_number(value: float | str | None, low: float, high: float, field: str) -> float | None:
    """Read a number that may be written as text, and check its range. Empty text means absent."""
    if isinstance(value, str):
        if value.strip() in NULL_TEXTS:
            return None
        if (value := lone_number(value)) is None:
            raise InvalidInputError("expected a number, or text that reads as only one number", field=field)
    if value is None:
        return None
    if not low <= value <= high:
        raise InvalidInputError(f"must be from {low:g} to {high:g}", field=field)
    return float(value)


def checked_whole_number(value: float | str | None, low: float, high: float, field: str) -> int | None:
    """Like `checked_number`, for a count or a position."""
    if (number := checked_number(value, low, high, field)) is None:
        return None
    if not number.is_integer():
        raise InvalidInputError("expected a whole number", field=field)
    return int(number)


def check_count(count: int, limits: Limits, limit: str, field: str) -> None:
    """Check that `count` is at most the setting named `limit`."""
    maximum = getattr(limits, limit)
    if count > maximum:
        raise InvalidInputError(f"{count} is more than limits.{limit} ({maximum})", field=field)


def checked_features(features: Features, limits: Limits, field: str) -> bytes:
    """Check the number and size of the features, and return them as JSON. Nulls are dropped as absent."""
    check_count(len(features), limits, "features", field)
    encoded = _encode(features)
    check_count(len(encoded), limits, "feature_bytes", field)
    if b":null" in encoded:
        return _encode({name: value for name, value in features.items() if value is not None})
    return encoded


def checked_raw_features(sent: bytes, limits: Limits, field: str) -> bytes:
    """Like `checked_features`, for features that are still JSON. Huge ones are refused undecoded."""
    precheck_features(sent, limits, field)
    features = decode(_FEATURES, sent, base_path=field)
    return checked_features(features or {}, limits, field)
