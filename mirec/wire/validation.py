"""Ids as callers send them, held to the stated length."""

from typing import cast

import msgspec

from mirec.errors import InvalidInputError
from mirec.settings import Limits
from mirec.wire.decoding import Features, Id


def checked_id(value: Id, limits: Limits, field: str) -> str:
    text = str(value)
    if not 0 < len(text) <= limits.id_length:
        message = f"must have 1 to {limits.id_length} characters (limits.id_length)"
        raise InvalidInputError(message, field=field)
    return text


def optional_id(value: Id | None, limits: Limits, field: str) -> str | None:
    # Many serialisers write an unset string as "".
    return None if value is None or value == "" else checked_id(value, limits, field)


_encode = msgspec.json.Encoder().encode


def checked_ids(values: list[Id], limits: Limits, field: str, member: str = "") -> list[str]:
    """`field` names the list, and `member` the id's place within an element."""
    ids = cast(list[str], values)
    try:
        lengths = set(map(len, ids))
    except TypeError:
        ids = list(map(str, values))
        lengths = set(map(len, ids))
    if 0 in lengths or max(lengths, default=0) > limits.id_length:
        for index, text in enumerate(ids):
            checked_id(text, limits, f"{field}[{index}]{member}")
    return ids


def check_count(count: int, limits: Limits, limit: str, field: str) -> None:
    most = getattr(limits, limit)
    if count > most:
        raise InvalidInputError(f"{count} is more than limits.{limit} ({most})", field=field)


def checked_features(features: Features, limits: Limits, field: str) -> bytes:
    """As JSON, without the nulls, which mean absent."""
    check_count(len(features), limits, "features", field)
    encoded = _encode(features)
    check_count(len(encoded), limits, "feature_bytes", field)
    if b":null" in encoded:
        return _encode({name: value for name, value in features.items() if value is not None})
    return encoded
