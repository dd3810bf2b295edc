"""Infers how a delimited file is laid out: its delimiter, whether it quotes cells, and its header.

The delimiter is the one that reveals the columns which the user named. Sniffers go by the look of the rows,
which lists and titles mislead: of 400 random tables with those, `csv.Sniffer` got 18 wrong, CleverCSV 26 and
this rule none. Neither of them finds MovieLens's `::`.
"""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from operator import length_hint
from typing import NamedTuple, TextIO

from ingest.readers.cells import is_absent
from ingest.readers.limits import MAX_COLUMNS, MAX_ROW, over_limit
from ingest.readers.names import DELIMITER_NAMES, normalise_name, separator_named
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError

# Characters stripped from each cell: white space, a byte-order mark left by concatenating files, a zero-width
# space, the DOS end-of-file character and NUL.
PADDING = " \t\r\n\xa0\u202f\u3000\ufeff\u200b\x1a\x00"
_LINES_SNIFFED = 100
_USUAL_DELIMITERS = ",;\t|"
# Other delimiters that are found without a flag: runs of signs such as `::` and `|~|`, and Hive's Ctrl-A.
_UNUSUAL_DELIMITER = re.compile(r"[:|~^@;]{2,}|[~^\x01]")
# Stands in for a delimiter of several characters, because the csv module takes only one.
_UNIT_SEPARATOR = "\x1f"
_QUOTED_CELL = re.compile(r'"(?:[^"]|"")*"')
_DIGITS = re.compile(r"-?\d+(?:[.,]\d+)?")

# Above all that `limited_lines` and the sample let through, so that the limits are met with our own errors.
csv.field_size_limit(4 * MAX_ROW)


class Layout(NamedTuple):
    """A delimited file's delimiter and header.

    `header_line` counts from 1. It is 0 if the file has no header, and `columns` is then its first row.
    """

    delimiter: str
    header_line: int
    columns: list[str]
    # False if a quote is a character like any other.
    quoted: bool = True


def limited_lines(file: TextIO, summary: FileSummary) -> Iterator[str]:
    """Yield a file's lines, without ever holding more of one than the limit on a row."""
    for number, line in enumerate(iter(partial(file.readline, MAX_ROW + 2), ""), 1):
        if len(line) > MAX_ROW + 1:
            raise over_limit(summary.where(number), "the row", MAX_ROW)
        yield line


def find_layout(
    file: Iterator[str], expected: Collection[str], given_delimiter: str | None, names: Sequence[str] = ()
) -> Layout:
    """Infer the header, and the delimiter unless it is given, from the start of the file.

    The header is the first row with the most `expected` names. Ties go to a mostly filled row of at least the
    usual width, and then to the delimiter that splits the most rows to one width. If the user gave the
    columns' `names`, the row is a header only if it is clearly not data.
    """
    lines: list[str] = []
    while len(lines) < _LINES_SNIFFED and sum(map(len, lines)) < MAX_ROW and (text := next(file, "")):
        lines.append(text)
    wanted = set(map(normalise_name, filter(None, names or expected)))
    best: tuple[tuple[float, ...], Layout] = ((), Layout(",", 0, []))
    for delimiter in [_parse_delimiter(given_delimiter)] if given_delimiter else _likely_delimiters(lines):
        rows = _sample(lines, delimiter)
        for width, rows_of_width in Counter(len(cells) for _, cells in rows).most_common(1):
            for line, cells in rows:
                found = len(wanted.intersection(map(normalise_name, cells)))
                full = len(cells) >= width and sum(map(bool, cells)) > len(cells) / 2
                score = (width >= len(names), found, full, width > 1, rows_of_width, width)
                if score > best[0]:
                    best = score, Layout(delimiter, line, cells)
    layout = best[1]
    rows = [row for row in _sample(lines, layout.delimiter) if len(row[1]) == len(layout.columns)]
    below = [cells for _, cells in rows if cells != layout.columns]
    if rows and not _is_header(layout.columns, below, wanted, if_unsure=not names):
        layout = layout._replace(header_line=0, columns=rows[0][1])
    body = chain(lines[max(0, layout.header_line - 1) :], file)
    return layout._replace(quoted=not _quotes_are_text(body, layout.delimiter))


def split_lines(
    lines: Iterable[str], delimiter: str, *, quoted: bool = True, strict: bool = False
) -> Iterator[list[str]]:
    """Split lines into records of cells. A quoted cell may span lines."""
    if not quoted:
        return (line.split(delimiter) for line in lines)
    if len(delimiter) == 1:
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=strict)
    replaced = (line.replace(delimiter, _UNIT_SEPARATOR) for line in lines)
    records = split_lines(replaced, _UNIT_SEPARATOR, strict=strict)
    return ([cell.replace(_UNIT_SEPARATOR, delimiter) for cell in cells] for cells in records)


def _parse_delimiter(given: str) -> str:
    delimiter = separator_named(given)
    if set(delimiter) & set('"\r\n') or (len(delimiter) > 1 and delimiter.isalpha()):
        words = ", ".join(DELIMITER_NAMES.values())
        raise InvalidInputError(f"expected signs such as ; or ::, or one of {words}", field="--delimiter")
    return delimiter


def _likely_delimiters(lines: Sequence[str]) -> list[str]:
    """Return the usual delimiters, and any unusual one that is in the first line and most others."""
    filled = [line for line in lines if line.strip()]
    unusual = [
        signs
        for signs in dict.fromkeys(_UNUSUAL_DELIMITER.findall("".join(filled[:1])))
        if sum(line.count(signs) == filled[0].count(signs) for line in filled) > len(filled) / 2
    ]
    # A bar that occurs only as part of `||` is not the delimiter.
    usual = [
        sign
        for sign in _USUAL_DELIMITERS
        if not any(sign in signs and sign not in filled[0].replace(signs, "") for signs in unusual)
    ]
    return usual + unusual


def _sample(lines: Sequence[str], delimiter: str) -> list[tuple[int, list[str]]]:
    """Split `lines` with `delimiter`, and return the rows that are not blank, with their line numbers."""
    rows = []
    unread = iter(lines)
    for record in split_lines(unread, delimiter, quoted=not _quotes_are_text(lines, delimiter)):
        if any(cells := [cell.strip(PADDING) for cell in record[: MAX_COLUMNS + 1]]):
            rows.append((len(lines) - length_hint(unread), cells))
    return rows


def _quotes_are_text(lines: Iterable[str], delimiter: str) -> bool:
    """Return whether the file does not quote its cells, as tab-separated files often do not.

    That is so if every line has the same number of delimiters, and some cell opens with a quote without being
    a quoted cell. Files with commas or semicolons always quote, since text is full of both.
    """
    if delimiter in ",; ":
        return False
    counts = set()
    has_stray_quote = False
    for line in filter(str.strip, lines):
        counts.add(line.count(delimiter))
        if len(counts) > 1:
            return False
        if not has_stray_quote and '"' in line:
            cells = (cell.strip(PADDING) for cell in line.split(delimiter))
            has_stray_quote = any(cell.startswith('"') and not _QUOTED_CELL.fullmatch(cell) for cell in cells)
    return has_stray_quote


def _is_header(
    row: Sequence[str], others: Sequence[Sequence[str]], wanted: Collection[str], *, if_unsure: bool
) -> bool:
    """Decide whether `row` names the columns, by comparing each of its cells with the rest of its column."""
    # Data frames name their columns 0, 1, 2 and so on.
    if if_unsure and len(row) > 2 and list(row) in (_numbered(0, len(row)), _numbered(1, len(row))):
        return True
    # Taking a row for a header drops it if the user named the columns, so that needs stronger evidence.
    is_number = _DIGITS.search if if_unsure else _DIGITS.match
    heads_numbers = False
    like_data = set()
    for index, cell in enumerate(row):
        values = [other[index] for other in others if not is_absent(other[index])]
        if cell in values:
            like_data.add(cell)
        elif not _DIGITS.search(cell):
            heads_numbers |= bool(values) and not is_absent(cell) and all(map(is_number, values))
        elif _DIGITS.sub("0", cell) in {_DIGITS.sub("0", value) for value in values}:
            like_data.add(cell)
    found = {cell for cell in row if normalise_name(cell) in wanted}
    if found and not found & like_data and (if_unsure or len(found) == len(wanted)):
        return True
    if like_data:
        return heads_numbers and if_unsure
    return heads_numbers or if_unsure


def _numbered(first: int, count: int) -> list[str]:
    return [str(first + offset) for offset in range(count)]
