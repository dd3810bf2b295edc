"""Reads CSV and similar files: finds the delimiter and the header, and yields the rows below it."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TextIO

from ingest.readers.names import normalise_name
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

Records = Iterator[tuple[int, list[str]]]

DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_LINES_SNIFFED = 100
# Characters stripped from each cell: white space, a byte-order mark left by concatenating files, a zero-width
# space, the DOS end-of-file character and NUL.
PADDING = " \t\r\n\xa0\u202f\u3000\ufeff\u200b\x1a\x00"
_HORIZONTAL_RULE = re.compile(r"[-=+:| ]*")

csv.field_size_limit(2**24)


class Layout(NamedTuple):
    """A delimited file's delimiter and header. `header_line` counts from 1."""

    delimiter: str
    header_line: int
    columns: list[str]


def find_layout(file: TextIO, expected: Collection[str], given_delimiter: str | None) -> Layout:
    """Infer the header, and the delimiter unless it is given, from the start of the file.

    The header is the first row with the most `expected` names. Ties go to a mostly filled row of at least the
    usual width, and then to the delimiter that splits the most rows to one width.
    """
    lines = list(islice(file, _LINES_SNIFFED))
    wanted = set(map(normalise_name, expected))
    best: tuple[tuple[float, ...], Layout] = ((), Layout(",", 0, []))
    for delimiter in [_parse_delimiter(given_delimiter)] if given_delimiter else DELIMITER_NAMES:
        rows = _sample(lines, delimiter)
        for width, rows_of_width in Counter(len(cells) for _, cells in rows).most_common(1):
            for line, cells in rows:
                found = len(wanted.intersection(map(normalise_name, cells)))
                full = len(cells) >= width and sum(map(bool, cells)) > len(cells) / 2
                score = (found, full, width > 1, rows_of_width, width)
                if score > best[0]:
                    best = score, Layout(delimiter, line, cells)
    return best[1]


def _parse_delimiter(delimiter: str) -> str:
    by_name = {name: char for char, name in DELIMITER_NAMES.items()} | {"\\t": "\t"}
    character = by_name.get(delimiter, delimiter)
    if len(character) != 1 or character in '"\r\n':
        raise InvalidInputError("expected one character, or `tab`", field="--delimiter")
    return character


def _sample(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Split `lines` with `delimiter`, and return the rows that are not blank, with their line numbers."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = ((reader.line_num, [cell.strip(PADDING) for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def delimited_rows(file: TextIO, layout: Layout, summary: FileSummary, *, skip_bad: bool) -> Records:
    """Yield each data row with its line number, stripped and fitted to the header's width."""
    width = len(layout.columns)
    records = _records(islice(file, layout.header_line, None), layout, summary)
    for line, cells in _without_blanks_and_totals(records, summary):
        if cells == layout.columns:
            summary.drop("repeating the header", line)
        elif _is_remark(cells, width):
            summary.drop("with a remark instead of data", line)
        elif len(cells) == width:
            yield line, cells
        elif any(cells[width:]):
            problem = f"has {len(cells)} cells but the header has {width}, so one may need quotes"
            summary.bad_row(line, None, problem, skip=skip_bad)
        else:
            if len(cells) < width and any(layout.columns[len(cells) :]):
                summary.infer("cells missing at the end of a row are empty")
            yield line, (cells + [""] * width)[:width]


def _without_blanks_and_totals(records: Records, summary: FileSummary) -> Records:
    """Drop blank rows and a final row of totals.

    Only the last row can be the totals, because `total` could also be a user's name.
    """
    pending = None
    for line, cells in records:
        if not any(cells):
            summary.drop("blank", line)
            continue
        if pending:
            yield pending
        pending = line, cells
    if pending and pending[1][0].casefold().rstrip(":") in ("total", "totals", "grand total", "sum"):
        summary.drop("of totals", pending[0])
    elif pending:
        yield pending


def _is_remark(cells: list[str], width: int) -> bool:
    """Return whether a row is a horizontal rule, a comment or a lone cell of text, rather than data."""
    if cells[0].startswith("---"):
        return all(map(_HORIZONTAL_RULE.fullmatch, cells))
    return len(cells) < width and (len(cells) == 1 or cells[0].startswith("# "))


def _records(lines: Iterable[str], layout: Layout, summary: FileSummary) -> Records:
    """Yield each CSV record with the number of its first line. A quoted cell may span lines."""
    record_lines: list[str] = []

    def tracked_lines() -> Iterator[str]:
        for text in lines:
            record_lines.append(text)
            yield text

    delimiter = layout.delimiter
    skip_spaces = layout.delimiter != "\t"
    line = layout.header_line + 1
    try:
        for cells in csv.reader(tracked_lines(), delimiter=delimiter, skipinitialspace=skip_spaces):
            if len(record_lines) > 1:
                # A stray quote swallows the rows after it, and only strict parsing detects that.
                list(csv.reader(record_lines, delimiter=delimiter, skipinitialspace=skip_spaces, strict=True))
            yield line, [cell.strip(PADDING) for cell in cells]
            line += len(record_lines)
            record_lines.clear()
    except csv.Error:
        raise InvalidInputError(
            'a quote opens here and is never closed; write " as ""', field=summary.where(line)
        ) from None
