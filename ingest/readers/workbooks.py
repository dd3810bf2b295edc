"""Converts a sheet of an Excel workbook to CSV, so that its header and values are found as in any CSV."""

import csv
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import date, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from ingest.readers.names import normalise_name
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

_ROWS_SEARCHED_FOR_HEADER = 20


@contextmanager
def sheet_as_csv(path: Path, expected: Collection[str], summary: FileSummary) -> Iterator[Path]:
    """Yield a temporary UTF-8 CSV copy of the first sheet that has the most `expected` column names."""
    with tempfile.TemporaryDirectory(prefix="mirec-") as scratch:
        copy = Path(scratch) / "sheet.csv"
        try:
            _convert(path, copy, expected, summary)
        # The XML parsers' errors are SyntaxErrors, and a missing part of the workbook is a KeyError.
        except (zipfile.BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, TypeError) as error:
            raise InvalidInputError(f"{summary.file} cannot be read as a workbook: {error}") from None
        yield copy


def _convert(path: Path, copy: Path, expected: Collection[str], summary: FileSummary) -> None:
    # Imported here because it takes a tenth of a second, and most imports have no workbook.
    from openpyxl import load_workbook

    wanted = set(map(normalise_name, expected))
    # openpyxl warns about styles and extensions that it drops, none of which hold values.
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        closing(load_workbook(file, read_only=True, data_only=True)) as workbook,
    ):
        sheets = {sheet.title: cells for sheet in workbook.worksheets if (cells := _first_cells(sheet))}
        if not sheets:
            raise InvalidInputError(f"{summary.file} is empty")
        title = max(sheets, key=lambda title: len(wanted & sheets[title]))
        if others := [other for other in sheets if other != title]:
            summary.note(f"only the sheet {title!r} was read, and not {', '.join(map(repr, others))}")
        _write_csv(workbook[title].values, copy)


def _first_cells(sheet: Any) -> set[str]:
    """Return the normalised text of the cells in a sheet's first rows, and its title in the singular.

    The title lets a sheet named `Items` win over the log's sheet, which has the items' id column too.
    """
    # Some programs record a wrong size for the sheet, which would cut rows and columns off.
    sheet.reset_dimensions()
    rows = islice(sheet.values, _ROWS_SEARCHED_FOR_HEADER)
    cells = {normalise_name(str(cell)) for row in rows for cell in row if cell is not None}
    return cells and cells | {normalise_name(sheet.title).removesuffix("s")}


def _write_csv(rows: Iterable[Collection[object]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        # A sheet leaves out the empty cells at the end of a row.
        width = 0
        for row in rows:
            width = max(width, len(row))
            writer.writerow([*map(_cell_text, row), *[""] * (width - len(row))])


def _cell_text(cell: object) -> str:
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        return str(cell.total_seconds())
    return "" if cell is None else str(cell)
