"""CSV and its relatives: finds the delimiter and the header, and yields the rows under it."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TextIO

from ingest.readers.names import matching_form
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

Records = Iterator[tuple[int, list[str]]]

DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", "|": "bar"}
_LINES_SNIFFED = 100
# Besides white space: a byte-order mark left by joining files, a zero-width space, DOS's end of file.
PADDING = " \t\r\n\xa0\u202f\u3000\ufeff\u200b\x1a\x00"
_RULE = re.compile(r"[-=+:| ]*")

csv.field_size_limit(2**24)


class Layout(NamedTuple):
    delimiter: str
    header_line: int
    columns: list[str]


def find_layout(file: TextIO, expected: Collection[str], stated: str | None) -> Layout:
    """The header is the first row with the most `expected` names, or else with the usual width."""
    lines = list(islice(file, _LINES_SNIFFED))
    wanted = set(map(matching_form, expected))
    best: tuple[tuple[float, ...], Layout] = ((), Layout(",", 0, []))
    for delimiter in [_stated(stated)] if stated else DELIMITER_NAMES:
        rows = _sample(lines, delimiter)
        for width, rows_of_width in Counter(len(cells) for _, cells in rows).most_common(1):
            for line, cells in rows:
                found = len(wanted.intersection(map(matching_form, cells)))
                full = len(cells) >= width and sum(map(bool, cells)) > len(cells) / 2
                merit = (found, full, width > 1, rows_of_width, width)
                if merit > best[0]:
                    best = merit, Layout(delimiter, line, cells)
    return best[1]


def _stated(delimiter: str) -> str:
    by_name = {name: sign for sign, name in DELIMITER_NAMES.items()} | {"\\t": "\t"}
    character = by_name.get(delimiter, delimiter)
    if len(character) != 1 or character in '"\r\n':
        raise InvalidInputError("expected one character, or `tab`", field="--delimiter")
    return character


def _sample(lines: list[str], delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    rows = ((reader.line_num, [cell.strip(PADDING) for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def delimited_rows(file: TextIO, layout: Layout, summary: FileSummary, *, skip_bad: bool) -> Records:
    """Each row with its line, trimmed, and as wide as the header."""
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
    """Only the last row can be the totals, since `total` is also a name that a user can have."""
    held = None
    for line, cells in records:
        if not any(cells):
            summary.drop("blank", line)
            continue
        if held:
            yield held
        held = line, cells
    if held and held[1][0].casefold().rstrip(":") in ("total", "totals", "grand total", "sum"):
        summary.drop("of totals", held[0])
    elif held:
        yield held


def _is_remark(cells: list[str], width: int) -> bool:
    if cells[0].startswith("---"):
        return all(map(_RULE.fullmatch, cells))
    return len(cells) < width and (len(cells) == 1 or cells[0].startswith("# "))


def _records(lines: Iterable[str], layout: Layout, summary: FileSummary) -> Records:
    taken: list[str] = []

    def remembered() -> Iterator[str]:
        for text in lines:
            taken.append(text)
            yield text

    delimiter, spaces = layout.delimiter, layout.delimiter != "\t"
    line = layout.header_line + 1
    try:
        for cells in csv.reader(remembered(), delimiter=delimiter, skipinitialspace=spaces):
            if len(taken) > 1:
                # A stray quote swallows the rows after it, and only a strict reading tells.
                list(csv.reader(taken, delimiter=delimiter, skipinitialspace=spaces, strict=True))
            yield line, [cell.strip(PADDING) for cell in cells]
            line += len(taken)
            taken.clear()
    except csv.Error:
        raise InvalidInputError(
            'a quote opens here and is never closed; write " as ""', field=summary.where(line)
        ) from None
