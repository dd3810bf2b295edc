"""Converts a sheet of an Excel workbook to CSV, so that its header and values are found as in any CSV.

openpyxl streams a sheet. calamine allocates its whole range: for one stray cell in the last row and one in
the last column, python-calamine 0.12 refused the sheet, and fastexcel 0.22 aborted on asking for 550 GB.
"""

import csv
import re
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import closing
from datetime import date, time, timedelta
from functools import partial
from pathlib import Path
from typing import Any

from ingest.readers.limits import MAX_COLUMNS, MAX_ROW, check_row, check_unpacked, over_limit
from ingest.readers.names import normalise_name
from ingest.readers.source import Source
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

_ROWS_SEARCHED_FOR_HEADER = 20
# A character takes at most four bytes, so a whole block within one row or text is over the limit on a row.
_BLOCK_BYTES = 4 * MAX_ROW
_SHARED_TEXTS = "xl/sharedStrings.xml"
# The start of a row, with its number if it has one, or of a text in `_SHARED_TEXTS`.
_ELEMENT = re.compile(rb'<(?:\w+:)?(?:row\b(?:[^>]*? r="(\d+)")?|si\b)')


def sheet_as_csv(source: Source, expected: Collection[str], named: int, summary: FileSummary) -> Path:
    """Write the sheet that has the most `expected` column names as UTF-8 CSV, at least `named` cells wide."""
    # Imported here because it takes a tenth of a second, and most imports have no workbook.
    from openpyxl import load_workbook

    path = source.unpacked()
    try:
        _check_parts(path, source)
        # openpyxl warns about styles and extensions that it drops, none of which hold values.
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            closing(load_workbook(file, read_only=True, data_only=True)) as workbook,
        ):
            sheet, width = _choose_sheet(workbook, set(map(normalise_name, expected)), summary)
            return _write_csv(sheet, max(width, named), source)
    # The XML parsers' errors are SyntaxErrors, and a missing part of the workbook is a KeyError.
    except (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, TypeError) as error:
        raise InvalidInputError(f"{source.name} cannot be read as a workbook: {error}") from None


def _check_parts(path: Path, source: Source) -> None:
    """Refuse what openpyxl would take for an empty workbook, or would load whole although it is too large."""
    with zipfile.ZipFile(path) as archive:
        if b"//purl.oclc.org/ooxml/" in next(_blocks(archive, "xl/workbook.xml"), b""):
            raise ValueError("it is in Strict Open XML; save it as an ordinary .xlsx, or as CSV")
        sheets = [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+", name)]
        unpacked = 0
        for part in archive.namelist():
            count = row = 0
            for block in _blocks(archive, part):
                if starts := _ELEMENT.findall(block):
                    count += len(starts)
                    row = int(starts[-1] or count) if part in sheets else 0
                elif len(block) == _BLOCK_BYTES and part in (*sheets, _SHARED_TEXTS):
                    row = row or _row_with_text(archive, sheets, count - 1)
                    raise over_limit(f"{source.name}, row {row}", "the row", MAX_ROW)
                unpacked += len(block)
                check_unpacked(unpacked, source.size, f"{source.name}, row {row}" if row else source.name)


def _blocks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    with archive.open(part) as content:
        yield from iter(partial(content.read, _BLOCK_BYTES), b"")


def _row_with_text(archive: zipfile.ZipFile, sheets: Collection[str], index: int) -> int:
    """Return the first row with a cell that refers to the shared text `index`, or 0 if none is found."""
    cell = re.compile(rb' r="[A-Z]+(\d+)"[^>]* t="s"[^>]*><v>%d<' % index)
    matches = (cell.search(block) for sheet in sheets for block in _blocks(archive, sheet))
    return next((int(match[1]) for match in matches if match), 0)


def _choose_sheet(workbook: Any, wanted: set[str], summary: FileSummary) -> tuple[Any, int]:
    """Return the sheet whose header has the most `wanted` names, and that header's width."""
    found: dict[str, tuple[int, int, int]] = {}
    for sheet in workbook.worksheets:
        # Some programs record a wrong size for the sheet, which would cut rows and columns off.
        sheet.reset_dimensions()
        # The title lets a sheet named `Items` win over the log's sheet, which has the items' id column too.
        title = normalise_name(sheet.title).removesuffix("s")
        for row in sheet.iter_rows(max_row=_ROWS_SEARCHED_FOR_HEADER, values_only=True):
            if filled := {n: text for n, text in enumerate(map(_cell_text, row), 1) if text.strip()}:
                matches = len(wanted.intersection(map(normalise_name, filled.values()))) + (title in wanted)
                found[sheet.title] = max(
                    found.get(sheet.title, (0, 0, 0)), (matches, len(filled), max(filled))
                )
    if not found:
        raise InvalidInputError(f"{summary.file} is empty")
    most = max(matches for matches, _, _ in found.values())
    best, *rivals = (title for title in found if found[title][0] == most)
    if rivals and most:
        raise InvalidInputError(
            f"the sheets {best!r} and {rivals[0]!r} of {summary.file} fit equally well; "
            "save each one to be read as a file of its own"
        )
    if others := [title for title in found if title != best]:
        summary.note(f"only the sheet {best!r} was read, and not {', '.join(map(repr, others))}")
    return workbook[best], min(found[best][2], MAX_COLUMNS + 1)


def _write_csv(sheet: Any, width: int, source: Source) -> Path:
    """Write the first `width` columns. An empty row is a bare line, which keeps the rows' numbers."""
    copy = source.scratch / "sheet.csv"
    with copy.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        written = last_filled = 0
        for number, row in enumerate(sheet.iter_rows(max_col=width, values_only=True), 1):
            if row.count(None) < width and any(map(str.strip, cells := list(map(_cell_text, row)))):
                where = f"{source.name}, row {number}"
                check_row(map(len, cells), where)
                written += file.write("\n" * (number - last_filled - 1)) + writer.writerow(cells)
                check_unpacked(written, source.size, where)
                last_filled = number
    return copy


def _cell_text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else str(cell)
