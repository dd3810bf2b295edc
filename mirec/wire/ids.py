"""Ids as callers send them, held to the stated length."""

from mirec.errors import InvalidInputError
from mirec.settings import Limits
from mirec.wire.decoding import Id


def checked_id(value: Id, limits: Limits, field: str) -> str:
    text = str(value)
    if not 0 < len(text) <= limits.id_length:
        message = f"must have 1 to {limits.id_length} characters (limits.id_length)"
        raise InvalidInputError(message, field=field)
    return text


def optional_id(value: Id | None, limits: Limits, field: str) -> str | None:
    # Many serialisers write an unset string as "".
    return None if value is None or value == "" else checked_id(value, limits, field)
