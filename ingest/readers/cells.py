"""Converts single cells to ids, flags, lists and feature values."""

import ast
import json
import re
import unicodedata
from datetime import date, time, timedelta
from typing import Any

from ingest.readers.summary import BadValueError
from mirec.parsing.numbers import NULL_TEXTS, normalise_number, number_as_id

# How databases and spreadsheets write an empty cell.
EMPTY = NULL_TEXTS | {"#N/A", "<NA>", "NaN", "nan", "NaT"}
# These mean a missing value in a column of numbers, but can be real text elsewhere: NA is also Namibia.
PLACEHOLDERS = frozenset(
    {"na", "n/a", "n.a.", "none", "nil", "null", "nan", "-", "--", "–", "—", "?", ".", "inf", "-inf"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
BOOLEANS = {"true": True, "false": False}
_FLAGS = {
    **dict.fromkeys(
        ("true", "t", "yes", "y", "on", "x", "✓", "✔", "wahr", "ja", "vrai", "oui", "sí", "si"), True
    ),
    **dict.fromkeys(("false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"), False),
    "verdadero": True,
}
# Spreadsheets keep leading zeros as ="007" or '007, and data frames turn 7 into 7.0.
_DECORATED_ID = re.compile(r'="(.*)"|\'(\d+)|(-?(?:0|[1-9]\d*))[.,]0')
# A long number that a spreadsheet has rounded to scientific notation, such as 1.23457E+15.
_ROUNDED_NUMBER = re.compile(r"\d(?:[.,]\d{1,8})?[eE]\+\d\d")


def is_empty(cell: object) -> bool:
    """Return whether a cell is None, NaN or one of the EMPTY strings."""
    return cell is None or cell != cell or (isinstance(cell, str) and cell in EMPTY)


def reject_rounded(text: str) -> None:
    """Raise BadValueError if `text` is a number that lost digits to scientific notation."""
    if _ROUNDED_NUMBER.fullmatch(text):
        raise BadValueError(text, "has lost digits, as in a spreadsheet; export the column as text")


def as_id(cell: object) -> str | None:
    """Convert a cell to an id, or None if it is empty.

    `7`, `7.0` and `"7"` are one id, and `007` is another.
    """
    if is_empty(cell):
        return None
    if isinstance(cell, str):
        if cell.isalnum() and cell.isascii():
            return cell
        reject_rounded(cell)
        decorated = _DECORATED_ID.fullmatch(cell)
        return (decorated[decorated.lastindex or 0] if decorated else as_text(cell)) or None
    if not isinstance(cell, int | float):
        raise BadValueError(cell, "is not an id")
    if (text := number_as_id(cell)) is None:
        raise BadValueError(cell, "has lost digits as a float; export the column as text")
    return text


def as_text(text: str) -> str:
    """Normalise text to NFC, since macOS may save é as an e followed by a combining accent."""
    return unicodedata.normalize("NFC", text)


def as_flag(text: str) -> bool | None:
    """Parse a word for yes or no, in any of several languages. Return None for any other text."""
    return _FLAGS.get(text.casefold())


def parse_list_literal(text: str) -> list[Any] | None:
    """Parse `["a", "b"]` or `['a', 'b']`, as data frames save a list. Return None for any other text."""
    if not (text.startswith("[") and text.endswith("]")):
        return None
    for parse in (json.loads, ast.literal_eval):
        try:
            members = parse(text)
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            continue
        return members if isinstance(members, list) else None
    return None


def split_list(text: str) -> list[str]:
    """Split text on `|` if it has one, else on `;`, else on `,`. Empty members are dropped."""
    separator = next((char for char in "|;" if char in text), ",")
    return [as_text(member.strip()) for member in text.split(separator) if member.strip()]


def as_feature(value: object) -> Any:
    """Convert a JSON or Parquet value to a boolean, number, string or flat list of them, or else to None."""
    if isinstance(value, list | tuple):
        members = (as_feature(member) for member in value if not isinstance(member, list | tuple))
        return [member for member in members if member is not None]
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    if isinstance(value, int | float):
        return normalise_number(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return value.total_seconds() if isinstance(value, timedelta) else None
