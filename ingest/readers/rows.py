"""Presents CSV, JSON, Parquet and Excel files through one interface: named columns and numbered rows."""

import difflib
import shlex
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

from ingest.readers.bad_rows import BadRows
from ingest.readers.delimited import delimited_rows
from ingest.readers.encodings import choose_encoding
from ingest.readers.json_records import JsonRecords, flatten, json_records
from ingest.readers.json_values import looks_like_json
from ingest.readers.layout import find_layout, limited_lines
from ingest.readers.limits import MAX_COLUMNS, over_limit
from ingest.readers.names import DELIMITER_NAMES, normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.source import PARQUET, ZIP, Source, open_source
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
    is_used: Callable[[str], bool],
    *,
    is_main: bool,
    partitions: Mapping[str, str | None],
) -> Iterator[Table]:
    """Open a file as a Table, detecting its format from its content rather than its name.

    The `expected` column names help to find the header. A main file is one that `--columns` applies to
    without naming it. `partitions` are columns to add, each with one value for every row. The cells of a
    column that fails `is_used` may be left empty.
    """
    names = options.column_names(path, is_main=is_main)
    bad_rows = BadRows(summary, skip=options.skip_bad_rows)
    with open_source(path) as source:
        if source.start.startswith(PARQUET):
            table = _parquet_table(source, (lambda _: True) if names else is_used, bad_rows)
        elif source.start.startswith(ZIP):
            sheet = partial(sheet_as_csv(source, expected, len(names), summary).open, encoding="utf-8")
            table = _delimited_table(sheet, ",", expected, names, bad_rows)
            summary.format = "Excel"
        elif not source.start.strip():
            raise InvalidInputError(f"{path} is empty")
        elif records := as_json(source, options, summary):
            table = replace(_record_table(records, records, is_used, bad_rows), records=records)
        else:
            text = partial(source.text, summary.encoding or "")
            table = _delimited_table(text, options.delimiter, expected, names, bad_rows)
        if names:
            table.columns = _renamed(table, names)
        elif not table.has_header:
            raise InvalidInputError(
                f"{path} seems to have no header, as its first row looks like data: "
                f"{clipped(', '.join(table.columns))}; name its {len(table.columns)} columns in order, "
                f"as in --columns {'' if is_main else shlex.quote(f'{path}=')}NAME,NAME,..."
            )
        yield _with_partitions(table, partitions)


def as_json(source: Source, options: ReadOptions, summary: FileSummary) -> JsonRecords | None:
    """Choose a text file's encoding, and return the reader of its objects if it is JSON."""
    encoding = choose_encoding(source, options.encoding, summary)
    with source.text(encoding) as file:
        if not looks_like_json(file):
            return None
    summary.format = "JSON"
    return partial(json_records, source, encoding)


def _delimited_table(
    open_text: Callable[[], AbstractContextManager[TextIO]],
    delimiter: str | None,
    expected: Collection[str],
    names: Sequence[str],
    bad_rows: BadRows,
) -> Table:
    summary = bad_rows.summary
    with open_text() as file:
        layout = find_layout(limited_lines(file, summary), expected, delimiter, names)
    if len(layout.columns) > MAX_COLUMNS:
        raise over_limit(summary.where(layout.header_line or 1), "the row", MAX_COLUMNS, "columns")
    if not layout.columns:
        raise InvalidInputError(f"{summary.file} is empty")
    summary.format = f"{DELIMITER_NAMES.get(layout.delimiter, repr(layout.delimiter))}-separated"
    if layout.header_line > 1 or (layout.header_line and names):
        summary.infer(f"the header is on line {layout.header_line}")
    if not layout.quoted:
        summary.infer("quotes are part of the text")

    def read(pass_bad_rows: BadRows) -> Rows:
        with open_text() as file:
            yield from delimited_rows(file, layout, pass_bad_rows)

    return Table(layout.columns, bad_rows, read, layout.delimiter, has_header=layout.header_line > 0)


def _parquet_table(source: Source, is_used: Callable[[str], bool], bad_rows: BadRows) -> Table:
    # Imported here because it takes a tenth of a second, and many imports have no Parquet.
    from ingest.readers.parquet import ParquetRows

    bad_rows.summary.format = "Parquet"
    file = ParquetRows(source, is_used)
    columns = list(flatten(file.skeleton))
    if not file.has_maps and set(columns).issuperset(file.names):
        # With nothing nested to flatten, the cells are the row. The unused columns go last.
        unused = [name for name in columns if name not in file.names]
        padding = (None,) * len(unused)
        return Table([*file.names, *unused], bad_rows, lambda _: ((n, cells + padding) for n, cells in file))

    def records(_: BadRows) -> Iterator[tuple[int, dict[str, Any]]]:
        return ((number, dict(zip(file.names, cells, strict=True))) for number, cells in file)

    def samples(ignored: BadRows) -> Iterator[tuple[int, dict[str, Any]]]:
        return chain([(1, file.skeleton)], records(ignored) if file.has_maps else ())

    return _record_table(records, samples, is_used, bad_rows)


def _record_table(
    records: JsonRecords, samples: JsonRecords, is_used: Callable[[str], bool], bad_rows: BadRows
) -> Table:
    """Make a table of `records`, with a column for each name that flattening `samples` gives."""
    names: dict[str, Any] = {}
    malformed = bad_rows.for_preview()
    for line, record in samples(malformed):
        names.update(flatten(record))
        if len(names) > MAX_COLUMNS:
            names = {name: last for name, last in names.items() if is_used(name)}
        if len(names) > MAX_COLUMNS:
            raise over_limit(bad_rows.summary.where(line), "the table", MAX_COLUMNS, "columns")
    if not names:
        malformed.raise_first()
    # An object that is null in some records, or a list of objects that is empty, is not a column of its own.
    parents = {name.rpartition(".")[0] for name in names} | {"features"}
    columns = [name for name, last in names.items() if name not in parents or last not in (None, [])]

    def read(pass_bad_rows: BadRows) -> Rows:
        for line, record in records(pass_bad_rows):
            yield line, list(map(flatten(record).get, columns))

    return Table(columns, bad_rows, read)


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


def _with_partitions(table: Table, partitions: Mapping[str, str | None]) -> Table:
    added = {name: value for name, value in partitions.items() if table.find(name) is None}
    if not added:
        return table

    def read(pass_bad_rows: BadRows) -> Rows:
        return ((line, (*row, *added.values())) for line, row in table.read(pass_bad_rows))

    return replace(table, columns=[*table.columns, *added], read=read)
