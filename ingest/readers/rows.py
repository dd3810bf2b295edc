"""Presents CSV, JSON, Parquet and Excel files through one interface: named columns and numbered rows."""

import difflib
import shlex
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from ingest.readers.bad_rows import BadRows
from ingest.readers.delimited import delimited_rows
from ingest.readers.encodings import detect_encoding
from ingest.readers.json_records import JsonRecords, flatten, json_records
from ingest.readers.json_values import SNIFF_CHARACTERS, looks_like_json
from ingest.readers.layout import find_layout
from ingest.readers.names import DELIMITER_NAMES, normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.parquet import scan_parquet
from ingest.readers.source import first_bytes, is_workbook, plain_file
from ingest.readers.summary import FileSummary
from ingest.readers.workbooks import sheet_as_csv
from mirec.errors import InvalidInputError
from mirec.wire.decoding import clipped

Rows = Iterator[tuple[int, Sequence[Any]]]


@dataclass
class Table:
    """An open input file, whose rows can be read more than once."""

    columns: list[str]
    bad_rows: BadRows
    # Reads the rows from the start, and reports those that it drops to the BadRows passed to it.
    read: Callable[[BadRows], Rows]
    delimiter: str | None = None
    # False if the first row is data, so that only `--columns` can name the columns.
    has_header: bool = True
    # Reads a JSON file's objects as they are written.
    records: JsonRecords | None = None
    # Turns the file's rows into those that the table yields, which may be several for each.
    expand: Callable[[Rows, BadRows], Rows] = lambda rows, _: rows

    @property
    def summary(self) -> FileSummary:
        return self.bad_rows.summary

    def rows(self) -> Rows:
        """Yield each row with its line number (row number in Parquet), and count it in the summary."""
        return self.expand(self.bad_rows.counted(self.read(self.bad_rows)), self.bad_rows)

    def preview(self) -> Rows:
        """Yield the same rows as `rows`, without changing the summary or stopping at a bad row."""
        ignored = self.bad_rows.for_preview()
        return self.expand(self.read(ignored), ignored)

    def find(self, name: str) -> int | None:
        """Return a column's index, or None. An exact match is preferred to a normalised one."""
        matches = [index for index, column in enumerate(self.columns) if column == name] or [
            index
            for index, column in enumerate(self.columns)
            if column and normalise_name(column) == normalise_name(name)
        ]
        if len(matches) > 1:
            raise InvalidInputError(
                f"{self.summary.file} has {len(matches)} columns named {name!r}; rename one"
            )
        return matches[0] if matches else None

    def require(self, name: str, flag: str, advice: str = "") -> int:
        """Return a column's index, or raise an error that names `flag` and lists the columns."""
        found = self.find(name)
        if found is not None:
            return found
        similar = difflib.get_close_matches(name, self.columns, 1)
        hint = f"did you mean {similar[0]!r}? It" if similar else "it"
        listed = ", ".join(repr(clipped(column)) for column in self.columns[:30])
        if self.delimiter and len(self.columns) == 1:
            advice = "name the sign between its cells, as in --delimiter space"
        message = f"{self.summary.file} has no column {name!r}; {hint} has {listed}"
        raise InvalidInputError(f"{message}; {advice}" if advice else message, field=flag)


@contextmanager
def open_table(
    path: Path,
    expected: Collection[str],
    options: ReadOptions,
    summary: FileSummary,
    *,
    is_main: bool,
    partitions: Mapping[str, str | None],
) -> Iterator[Table]:
    """Open a file as a Table, detecting its format from its content rather than its name.

    The `expected` column names help to find the header. A main file is one that `--columns` applies to
    without naming it. `partitions` are columns to add, each with one value for every row.
    """
    names = options.column_names(path, is_main=is_main)
    bad_rows = BadRows(summary, skip=options.skip_bad_rows)
    with plain_file(path) as plain, _open_plain(plain, expected, names, options, bad_rows) as table:
        if names:
            table.columns = _renamed(table, names)
        elif not table.has_header:
            raise _no_header_error(table, expected, is_main=is_main)
        yield _with_partitions(table, partitions)


@contextmanager
def _open_plain(
    path: Path, expected: Collection[str], names: Sequence[str], options: ReadOptions, bad_rows: BadRows
) -> Iterator[Table]:
    summary = bad_rows.summary
    if first_bytes(path, 4) == b"PAR1":
        summary.format = "Parquet"
        columns, read = scan_parquet(path, summary.file)
        yield Table(columns, bad_rows, lambda _: enumerate(read(), start=1))
    elif is_workbook(path):
        with sheet_as_csv(path, expected, summary) as sheet:
            table = _delimited_table(sheet, "utf-8", ",", expected, names, bad_rows)
            summary.format = "Excel"
            yield table
    else:
        encoding = detect_encoding(path, options.encoding, summary)
        with path.open(encoding=encoding) as file:
            start = file.read(SNIFF_CHARACTERS)
        if not start.strip():
            raise InvalidInputError(f"{summary.file} is empty")
        if looks_like_json(start):
            yield _json_table(partial(json_records, path, encoding), bad_rows)
        else:
            yield _delimited_table(path, encoding, options.delimiter, expected, names, bad_rows)


def _delimited_table(
    path: Path,
    encoding: str,
    delimiter: str | None,
    expected: Collection[str],
    names: Sequence[str],
    bad_rows: BadRows,
) -> Table:
    with path.open(encoding=encoding) as file:
        layout = find_layout(file, expected, delimiter, names)
    summary = bad_rows.summary
    summary.format = f"{DELIMITER_NAMES.get(layout.delimiter, repr(layout.delimiter))}-separated"
    if layout.header_line > 1 or (layout.header_line and names):
        summary.infer(f"the header is on line {layout.header_line}")
    if not layout.quoted:
        summary.infer("quotes are part of the text")

    def read(pass_bad_rows: BadRows) -> Rows:
        with path.open(encoding=encoding) as file:
            yield from delimited_rows(file, layout, pass_bad_rows)

    return Table(layout.columns, bad_rows, read, layout.delimiter, has_header=layout.header_line > 0)


def _json_table(records: JsonRecords, bad_rows: BadRows) -> Table:
    bad_rows.summary.format = "JSON"
    names: dict[str, Any] = {}
    malformed = bad_rows.for_preview()
    for _, record in records(malformed):
        names.update(flatten(record))
    if not names:
        malformed.raise_first()
    # An object that is null in some records, or a list of objects that is empty, is not a column of its own.
    parents = {name.rpartition(".")[0] for name in names} | {"features"}
    columns = [name for name, last in names.items() if name not in parents or last not in (None, [])]

    def read(pass_bad_rows: BadRows) -> Rows:
        for line, record in records(pass_bad_rows):
            yield line, list(map(flatten(record).get, columns))

    return Table(columns, bad_rows, read, records=records)


def _renamed(table: Table, names: Sequence[str]) -> list[str]:
    """Return `names`, padded to the table's width. A column with an empty name is not read."""
    unnamed = len(table.columns) - len(names)
    if unnamed < 0:
        raise InvalidInputError(
            f"has {len(names)} names, but {table.summary.file} has {len(table.columns)} columns; "
            "check the names, or add --delimiter",
            field="--columns",
        )
    if unnamed:
        table.summary.note(f"--columns names the first {len(names)} of {len(table.columns)} columns")
    return [*names, *[""] * unnamed]


def _no_header_error(table: Table, expected: Collection[str], *, is_main: bool) -> InvalidInputError:
    file = table.summary.file
    numbers = [str(number) for number in range(1, len(table.columns) + 1)]
    if "id" in expected:
        numbers[0] = "id"
    flag = shlex.quote(("" if is_main else f"{file}=") + ",".join(numbers))
    return InvalidInputError(
        f"{file} seems to have no header, as its first row looks like data: "
        f"{clipped(', '.join(table.columns))}; name its {len(numbers)} columns in order, "
        f"as in --columns {flag} or with words of your own, and use those names in the other flags"
    )


def _with_partitions(table: Table, partitions: Mapping[str, str | None]) -> Table:
    added = {name: value for name, value in partitions.items() if table.find(name) is None}
    if not added:
        return table

    def read(pass_bad_rows: BadRows) -> Rows:
        return ((line, (*row, *added.values())) for line, row in table.read(pass_bad_rows))

    return replace(table, columns=[*table.columns, *added], read=read)
