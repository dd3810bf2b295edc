"""Reads ids, and tells them from the words that stand for no id."""

import re
from collections.abc import Callable

from ingest.readers.cells import as_text, is_empty
from ingest.readers.summary import BadValueError, FileSummary
from mirec.parsing.absent import is_no_id, is_no_user
from mirec.parsing.numbers import number_as_id

IdReader = Callable[[object], str | None]
# Spreadsheets keep leading zeros as ="007" or '007, and data frames turn 7 into 7.0.
_DECORATED_ID = re.compile(r'="(.*)"|\'(\d+)|(-?(?:0|[1-9]\d*))[.,]0')
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d\d")


def as_id(cell: object) -> str | None:
    """Convert a cell to an id, or None if it is empty.

    `7`, `7.0` and `"7"` are one id, and `007` is another.
    """
    if is_empty(cell):
        return None
    if isinstance(cell, str):
        if cell.isalnum() and cell.isascii():
            return cell
        if _SCIENTIFIC.fullmatch(cell):
            raise BadValueError(cell, "has lost digits, as in a spreadsheet; export the column as text")
        decorated = _DECORATED_ID.fullmatch(cell)
        return (decorated[decorated.lastindex or 0] if decorated else as_text(cell)) or None
    if not isinstance(cell, int | float):
        raise BadValueError(cell, "is not an id")
    if (text := number_as_id(cell)) is None:
        raise BadValueError(cell, "has lost digits as a float; export the column as text")
    return text


def id_reader(role: str, summary: FileSummary) -> IdReader:
    """Return a function that reads the id of a user, item or other `role`.

    A marker of absence such as `NA` gives None, and the summary says so.
    """
    is_marker = is_no_user if role == "user" else is_no_id

    def read(cell: object) -> str | None:
        if type(cell) is str and cell.isdigit() and cell.isascii():
            return cell
        if type(cell) is int and cell >= 0:
            return str(cell)
        text = as_id(cell)
        if text is not None and not is_marker(text):
            return text
        if marker := text or (isinstance(cell, str) and cell):
            summary.infer(f"{marker!r} is read as no {role}")
        return None

    return read
