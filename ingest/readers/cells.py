"""Converts single cells to flags and feature values."""

import unicodedata
from datetime import date, time, timedelta
from typing import Any

from ingest.readers.summary import BadValueError
from mirec.parsing.absent import EMPTY, PLACEHOLDERS
from mirec.parsing.numbers import normalise_number

_CONTAINERS = (dict, list, tuple, set)
BOOLEANS = {"true": True, "false": False}
_FLAGS = {
    **dict.fromkeys(
        ("true", "t", "yes", "y", "on", "x", "✓", "✔", "wahr", "ja", "vrai", "oui", "sí", "si"), True
    ),
    **dict.fromkeys(("false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"), False),
    "verdadero": True,
}


def is_empty(cell: object) -> bool:
    """Return whether a cell is None, NaN or one of the EMPTY strings."""
    return cell is None or cell != cell or (isinstance(cell, str) and cell in EMPTY)


def is_absent(cell: object) -> bool:
    """Return whether a cell that should hold a number or a time is empty or one of the PLACEHOLDERS."""
    return is_empty(cell) or (isinstance(cell, str) and cell.casefold() in PLACEHOLDERS)


def as_text(text: str) -> str:
    """Normalise text to NFC, since macOS may save é as an e followed by a combining accent."""
    return unicodedata.normalize("NFC", text)


def as_flag(text: str) -> bool | None:
    """Parse a word for yes or no, in any of several languages. Return None for any other text."""
    return _FLAGS.get(text.casefold())


def as_feature(value: object) -> Any:
    """Convert a JSON or Parquet value to a boolean, number, string or flat list of them, or else to None."""
    if type(value) is float:
        return normalise_number(value)
    if isinstance(value, _CONTAINERS):
        if isinstance(value, dict) or not set(map(type, value)).isdisjoint(_CONTAINERS):
            raise BadValueError(value, "has objects or lists in it, which no feature can have")
        members = list(map(as_feature, value))
        # A vector keeps its gaps, because dropping one would move every number after it.
        if float in map(type, members) and str not in map(type, members):
            return members
        return [member for member in members if member is not None]
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, int):
        return value if abs(value) < 2**63 else str(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return value.total_seconds() if isinstance(value, timedelta) else None
