"""Reads a Parquet file in batches, with its nested columns flattened as those of JSON are."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from mirec.errors import InvalidInputError
from mirec.signals import let_ctrl_c_interrupt_system_calls

let_ctrl_c_interrupt_system_calls()

_BATCH_ROWS = 20_000
# Rows that hold lists, such as vectors or whole pages, are far larger.
_BATCH_ROWS_WITH_LISTS = 2000


def scan_parquet(path: Path, name: str) -> tuple[list[str], Callable[[], Iterator[Sequence[Any]]]]:
    """Return the file's columns, and a function that reads its rows. `name` stands for it in errors."""
    with _parquet_errors(name):
        frame = _flattened(pl.scan_parquet(path.absolute(), glob=False, hive_partitioning=False))
        schema = frame.collect_schema()
        frame = frame.select(_plain(pl.nth(index), kind) for index, kind in enumerate(schema.values()))
    batch_rows = _BATCH_ROWS_WITH_LISTS if pl.List in schema.dtypes() else _BATCH_ROWS

    def read() -> Iterator[Sequence[Any]]:
        with _parquet_errors(name):
            for batch in frame.collect_batches(chunk_size=batch_rows):
                yield from batch.iter_rows()

    return [column.strip() for column in schema], read


def _flattened(frame: pl.LazyFrame) -> pl.LazyFrame:
    """Give each field of a struct its own column. A list of structs gives a list for each field."""
    for index, (name, kind) in enumerate(frame.collect_schema().items()):
        column = pl.nth(index)
        if isinstance(kind, pl.Array):
            return _flattened(frame.with_columns(column.arr.to_list()))
        if isinstance(kind, pl.Struct):
            return _flattened(frame.unnest(name, separator=None if name == "features" else "."))
        if isinstance(kind, pl.List) and isinstance(kind.inner, pl.Struct):
            fields = [field.name for field in kind.inner.fields]
            lists = (column.list.eval(pl.element().struct.field(field)).alias(field) for field in fields)
            return _flattened(frame.with_columns(pl.struct(*lists).alias(name)))
    return frame


def _plain(column: pl.Expr, kind: Any) -> pl.Expr:
    """Convert a column to the types that JSON has."""
    if isinstance(kind, pl.List):
        return column.list.eval(_plain(pl.element(), kind.inner))
    if kind == pl.String:
        return column.str.strip_chars()
    if kind == pl.Binary:
        return column.map_elements(_binary_as_text, return_dtype=pl.String)
    if kind == pl.Float32:
        # Cast through text, so that 0.1 does not become 0.10000000149.
        return column.cast(pl.String).cast(pl.Float64)
    return column.cast(pl.Float64) if kind == pl.Decimal else column


def _binary_as_text(value: bytes) -> str:
    """Decode bytes as UTF-8, or else give them in hexadecimal, as suits a UUID or a hash."""
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.hex()


@contextmanager
def _parquet_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        reason = str(error).splitlines()[0]
        raise InvalidInputError(f"{name} cannot be read as Parquet: {reason}") from None
