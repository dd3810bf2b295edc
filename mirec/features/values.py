"""Reads a feature's value as a number, a category or a list, however it was spelled.

These functions never raise: a value that makes no sense for its field is treated as absent.
"""

import math

from mirec.parsing.numbers import lone_number

_BOOLEAN_DIGITS = {"true": "1", "True": "1", "TRUE": "1", "false": "0", "False": "0", "FALSE": "0"}


def as_number(value: object) -> float | None:
    """The value as a finite float, or None. Booleans count as 0 and 1, and a list as its first element."""
    if isinstance(value, list):
        value = value[0] if value else None
    if isinstance(value, str):
        number = lone_number(_BOOLEAN_DIGITS.get(value, value))
        return None if number is None else float(number)
    if not isinstance(value, (int, float)):
        return None
    try:
        number = float(value)
    except OverflowError:
        return None
    return number if math.isfinite(number) else None


def as_category(value: object) -> str | None:
    """The value as canonical text, or None.

    39, 39.0, "39" and "39.0" are the same category, as are true, "true" and 1. "039" is a different one.
    """
    if isinstance(value, str):
        text = value.strip()
        if text.endswith(".0") and text[:-2].lstrip("-").isdigit():
            return text[:-2]
        return _BOOLEAN_DIGITS.get(text, text) or None
    if isinstance(value, int):
        return str(int(value))
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    if isinstance(value, list) and value:
        return as_category(value[0])
    return None


def as_list(value: object, limit: int) -> list[str]:
    """The distinct categories among the first `limit` elements of a list or of comma-separated text."""
    if isinstance(value, str):
        value = value.split(",", limit)
    elements = value[:limit] if isinstance(value, list) else [value]
    return list(dict.fromkeys(filter(None, map(as_category, elements))))
