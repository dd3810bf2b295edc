"""Single cells as ids, flags and features."""

import ast
import json
import re
import unicodedata
from datetime import date, time, timedelta
from typing import Any

from ingest.readers.numbers import plain_number
from ingest.readers.summary import BadValueError

# How databases and spreadsheets write an empty cell.
EMPTY = frozenset({"", "\\N", "NULL", "null", "#N/A", "<NA>", "NaN", "nan", "NaT", "(null)"})
# Empty among numbers, but each can be real text: NA is also Namibia.
PLACEHOLDERS = frozenset(
    {"na", "n/a", "n.a.", "none", "nil", "null", "nan", "-", "--", "–", "—", "?", ".", "inf", "-inf"}
    | {"#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
TRUTH = {"true": True, "false": False}
_FLAGS = {
    **dict.fromkeys(
        ("true", "t", "yes", "y", "on", "x", "✓", "✔", "wahr", "ja", "vrai", "oui", "sí", "si"), True
    ),
    **dict.fromkeys(("false", "f", "no", "n", "off", "falsch", "nein", "faux", "non", "falso"), False),
    "verdadero": True,
}
# Spreadsheets keep leading zeros as ="007" or '007, and data frames turn 7 into 7.0.
_DISGUISED_ID = re.compile(r'="(.*)"|\'(\d+)|(-?(?:0|[1-9]\d*))[.,]0')
_ROUNDED = re.compile(r"\d(?:[.,]\d{1,8})?[eE]\+\d\d")


def is_empty(cell: object) -> bool:
    return cell is None or cell != cell or (isinstance(cell, str) and cell in EMPTY)


def refuse_rounded(text: str) -> None:
    if _ROUNDED.fullmatch(text):
        raise BadValueError(text, "has lost digits, as in a spreadsheet; export the column as text")


def as_id(cell: object) -> str | None:
    """An integer id means the same as its decimal string, and `007` is not `7`."""
    if is_empty(cell):
        return None
    if isinstance(cell, str):
        if cell.isalnum() and cell.isascii():
            return cell
        refuse_rounded(cell)
        disguised = _DISGUISED_ID.fullmatch(cell)
        return (disguised[disguised.lastindex or 0] if disguised else as_text(cell)) or None
    if isinstance(cell, float) and abs(cell) >= 2**53:
        raise BadValueError(cell, "has lost digits as a float; export the column as text")
    if isinstance(cell, int | float):
        return str(plain_number(cell)).lower()
    raise BadValueError(cell, "is not an id")


def as_text(text: str) -> str:
    """A Mac may save é as e and an accent. It is the same name."""
    return unicodedata.normalize("NFC", text)


def as_flag(text: str) -> bool | None:
    return _FLAGS.get(text.casefold())


def as_written_list(text: str) -> list[Any] | None:
    """From `["a", "b"]` or `['a', 'b']`, as data frames save a list."""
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
    separator = next((sign for sign in "|;" if sign in text), ",")
    return [as_text(member.strip()) for member in text.split(separator) if member.strip()]


def as_feature(value: object) -> Any:
    """A JSON or Parquet value as a boolean, number, string or list of them, or None if it is none."""
    if isinstance(value, list | tuple):
        members = (as_feature(member) for member in value if not isinstance(member, list | tuple))
        return [member for member in members if member is not None]
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, int) and abs(value) >= 2**63:
        return str(value)
    if isinstance(value, int | float):
        return plain_number(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return value.total_seconds() if isinstance(value, timedelta) else None
