"""Presents CSV, TSV, JSON and Parquet files through one interface: named columns and numbered rows."""

import difflib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from ingest.readers.delimited import DELIMITER_NAMES, PADDING, delimited_rows, find_layout
from ingest.readers.encodings import detect_encoding
from ingest.readers.json_values import SNIFF_CHARACTERS, json_values, looks_like_json
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.source import first_bytes, plain_file
from ingest.readers.summary import FileSummary
from mirec.errors import InvalidInputError
from mirec.signals import let_ctrl_c_interrupt_system_calls
from mirec.wire.decoding import clipped

let_ctrl_c_interrupt_system_calls()

Rows = Iterator[tuple[int, Sequence[Any]]]
_PARQUET_BATCH_ROWS = 20_000
_MAX_NESTING_DEPTH = 8


@dataclass
class Table:
    """An open input file, whose rows can be read more than once."""

    columns: list[str]
    summary: FileSummary
    # Reads the rows from the start, and records dropped rows in the summary passed to it.
    _read: Callable[[FileSummary], Rows]
    delimiter: str | None = None

    def rows(self) -> Rows:
        """Yield each row with its line number (row number in Parquet), and count it in the summary."""
        for row in self._read(self.summary):
            self.summary.rows += 1
            yield row

    def preview(self) -> Rows:
        """Yield the same rows as `rows`, without changing the summary."""
        return self._read(FileSummary(self.summary.file, self.summary.format))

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

    def require(self, name: str, flag: str) -> int:
        """Return a column's index, or raise an error that names `flag` and lists the columns."""
        found = self.find(name)
        if found is not None:
            return found
        similar = difflib.get_close_matches(name, self.columns, 1)
        hint = f"did you mean {similar[0]!r}? It" if similar else "it"
        listed = ", ".join(repr(clipped(column)) for column in self.columns[:30])
        raise InvalidInputError(
            f"{self.summary.file} has no column {name!r}; {hint} has {listed}", field=flag
        )


@contextmanager
def open_table(
    path: Path, expected: Collection[str], options: ReadOptions, summary: FileSummary
) -> Iterator[Table]:
    """Open a file as a Table, detecting its format from its content rather than its name.

    The `expected` column names help to find the header.
    """
    with plain_file(path) as plain:
        if first_bytes(plain, 4) == b"PAR1":
            yield _parquet_table(plain, summary)
            return
        encoding = detect_encoding(plain, options.encoding, summary)
        with plain.open(encoding=encoding) as file:
            start = file.read(SNIFF_CHARACTERS)
        if not start.strip():
            raise InvalidInputError(f"{path} is empty")
        if looks_like_json(start):
            yield _json_table(plain, encoding, options, summary)
        else:
            yield _delimited_table(plain, encoding, expected, options, summary)


def _delimited_table(
    path: Path, encoding: str, expected: Collection[str], options: ReadOptions, summary: FileSummary
) -> Table:
    with path.open(encoding=encoding) as file:
        layout = find_layout(file, expected, options.delimiter)
    summary.format = f"{DELIMITER_NAMES.get(layout.delimiter, repr(layout.delimiter))}-separated"
    if layout.header_line > 1:
        summary.infer(f"the header is on line {layout.header_line}")

    def read(pass_summary: FileSummary) -> Rows:
        with path.open(encoding=encoding) as file:
            yield from delimited_rows(file, layout, pass_summary, skip_bad=options.skip_bad_rows)

    return Table(layout.columns, summary, read, layout.delimiter)


def json_objects(
    path: Path, encoding: str, options: ReadOptions, summary: FileSummary
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each JSON object in the file with its line number. Any other value is a bad row."""

    def report_bad_row(line: int, problem: str) -> None:
        summary.bad_row(line, None, problem, skip=options.skip_bad_rows)

    with path.open(encoding=encoding) as file:
        for line, value in json_values(file, report_bad_row):
            # Unwrap an object whose only value is a list, such as the body of PUT /v1/items.
            wrapped = next(iter(value.values())) if isinstance(value, dict) and len(value) == 1 else None
            for member in wrapped if isinstance(wrapped, list) else [value]:
                if isinstance(member, dict):
                    yield line, member
                else:
                    report_bad_row(line, "is not a JSON object")


def _json_table(path: Path, encoding: str, options: ReadOptions, summary: FileSummary) -> Table:
    summary.format = "JSON"
    names: dict[str, Any] = {}
    for _, record in json_objects(path, encoding, options, FileSummary(summary.file)):
        names.update(_flatten(record))
    # An object that is null in some records is not a column of its own.
    parents = {name.rpartition(".")[0] for name in names} | {"features"}
    columns = [name for name, last in names.items() if name not in parents or last is not None]

    def read(pass_summary: FileSummary) -> Rows:
        for line, record in json_objects(path, encoding, options, pass_summary):
            yield line, list(map(_flatten(record).get, columns))

    return Table(columns, summary, read)


def _flatten(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested objects: `{"shop": {"id": 1}}` gives `shop.id`. Keys under `features` get no prefix."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        name = prefix + key.strip()
        if isinstance(value, dict) and prefix.count(".") < _MAX_NESTING_DEPTH:
            flat = _flatten(value, "" if name == "features" else f"{name}.") | flat
        else:
            flat[name] = value.strip(PADDING) if isinstance(value, str) else value
    return flat


def _parquet_table(path: Path, summary: FileSummary) -> Table:
    summary.format = "Parquet"
    with _parquet_errors(summary):
        frame = pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False)
        while nested := [name for name, kind in frame.collect_schema().items() if kind == pl.Struct]:
            frame = frame.unnest(nested[0], separator=None if nested[0] == "features" else ".")
        frame = frame.with_columns(
            pl.col(pl.String).str.strip_chars(),
            pl.col(pl.Binary).cast(pl.String, strict=False),
            # Cast through text, so that 0.1 does not become 0.10000000149.
            pl.col(pl.Float32).cast(pl.String).cast(pl.Float64),
            pl.selectors.decimal().cast(pl.Float64),
        )
        columns = [name.strip() for name in frame.collect_schema()]

    def read(pass_summary: FileSummary) -> Rows:
        with _parquet_errors(pass_summary):
            batches = frame.collect_batches(chunk_size=_PARQUET_BATCH_ROWS)
            yield from enumerate((row for batch in batches for row in batch.iter_rows()), start=1)

    return Table(columns, summary, read)


@contextmanager
def _parquet_errors(summary: FileSummary) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).splitlines()[0]
        raise InvalidInputError(f"{summary.file} cannot be read as Parquet: {reason}") from None
