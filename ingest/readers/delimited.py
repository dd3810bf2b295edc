"""Yields the data rows of CSV and similar files."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import TextIO

from ingest.readers.bad_rows import BadRows
from ingest.readers.layout import PADDING, Layout, limited_lines, split_lines
from ingest.readers.limits import MAX_CELL, MAX_ROW, check_row, over_limit
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

Records = Iterator[tuple[int, list[str]]]

_HORIZONTAL_RULE = re.compile(r"[-=+:| ]*")


def delimited_rows(file: TextIO, layout: Layout, bad_rows: BadRows) -> Records:
    """Yield each data row with its line number, stripped and fitted to the header's width."""
    summary = bad_rows.summary
    width = len(layout.columns)
    header = layout.columns if layout.header_line else None
    records = _records(islice(limited_lines(file, summary), layout.header_line, None), layout, summary)
    for line, cells in _without_blanks_and_totals(records, summary):
        if cells == header:
            summary.drop("repeating the header", line)
        elif _is_remark(cells, width):
            bad_rows.drop("with a remark instead of data", line)
        elif len(cells) == width:
            yield line, cells
        elif any(cells[width:]):
            usual = "the header has" if header else "most rows have"
            bad_rows.add(line, None, f"has {len(cells)} cells but {usual} {width}, so one may need quotes")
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
    length = 0

    def tracked_lines() -> Iterator[str]:
        nonlocal length
        for text in lines:
            record_lines.append(text)
            if (length := length + len(text)) > MAX_ROW + 1:
                raise over_limit(summary.where(line), "the row, in which a quote is open,", MAX_ROW)
            yield text

    line = layout.header_line + 1
    try:
        for cells in split_lines(tracked_lines(), layout.delimiter, quoted=layout.quoted):
            if len(record_lines) > 1:
                # A stray quote swallows the rows after it, and only strict parsing detects that.
                list(split_lines(record_lines, layout.delimiter, strict=True))
            if length > MAX_CELL:
                check_row(map(len, cells), summary.where(line))
            yield line, [cell.strip(PADDING) for cell in cells]
            line += len(record_lines)
            record_lines.clear()
            length = 0
    except csv.Error:
        raise InvalidInputError(
            'a quote opens here and is never closed; write " as ""', field=summary.where(line)
        ) from None
