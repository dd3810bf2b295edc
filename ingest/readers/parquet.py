"""Reads a Parquet file's rows, with the values that the same table would have as CSV or JSON."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ingest.readers.layout import PADDING
from ingest.readers.limits import MAX_CELL, MAX_ROW, check_row, check_unpacked, over_limit
from ingest.readers.source import Source
from mirec.errors import InvalidInputError

_MAX_BATCH_ROWS = 5000
# A value stored as its difference from the one before can be any size, whatever the file's metadata says.
_MAX_DELTA_BATCH_ROWS = 100
_BYTES_PER_VALUE = 8


class ParquetRows:
    """A Parquet file, of which only `names`, the columns that pass `is_used`, are ever decoded."""

    def __init__(self, source: Source, is_used: Callable[[str], bool]) -> None:
        self._source = source
        self._path = source.unpacked()
        with self._errors(source.name), pq.ParquetFile(self._path) as file:
            self._metadata = file.metadata
            schema = file.schema_arrow
        self.names = list(filter(is_used, schema.names))
        # A record with every column and field of the schema. The keys of maps are only in the rows.
        self.skeleton = {field.name: _skeleton(field.type) for field in schema}
        self.has_maps = any("map<" in str(field.type) for field in schema if field.name in self.names)
        self._leaves = []
        for index, leaf in enumerate(self._metadata.schema):
            if any(f"{leaf.path}.".startswith(f"{name}.") for name in self.names):
                if leaf.converted_type == "INTERVAL":
                    problem = "is an INTERVAL; export it as a number, or leave it out with --ignore"
                    raise InvalidInputError(problem, field=f"{source.name}, column {leaf.path!r}")
                self._leaves.append(index)

    def __iter__(self) -> Iterator[tuple[int, tuple[Any, ...]]]:
        number = unpacked = 0
        for batch in self._batches():
            sizes = np.array([_sizes(column) for column in batch.columns]).reshape(-1, len(batch))
            for row in np.flatnonzero(sizes.sum(axis=0) > MAX_CELL):
                check_row(sizes[:, row], self._where(number + int(row)))
            unpacked += sizes.sum()
            check_unpacked(unpacked, self._source.size, self._where(number))
            columns = []
            for name, column in zip(batch.schema.names, batch.columns, strict=True):
                with self._errors(f"{self._source.name}, column {name!r},"):
                    columns.append(_values(column))
            yield from enumerate(zip(*columns, strict=True), number + 1)
            number += len(batch)

    def _batches(self) -> Iterator[Any]:
        """Yield batches of rows. The metadata gives a row group's size before any of it is unpacked."""
        rows_before = 0
        for index in range(self._metadata.num_row_groups):
            group = self._metadata.row_group(index)
            chunks = [group.column(leaf) for leaf in self._leaves]
            size = sum(max(c.total_uncompressed_size, _BYTES_PER_VALUE * c.num_values) for c in chunks)
            if size > _BYTES_PER_VALUE * MAX_ROW * max(1, group.num_rows):
                raise over_limit(self._where(rows_before), "a row from here on", MAX_ROW)
            check_unpacked(size, self._source.size, self._where(rows_before))
            is_delta = any("DELTA_BYTE_ARRAY" in chunk.encodings for chunk in chunks)
            most_rows = _MAX_DELTA_BATCH_ROWS if is_delta else _MAX_BATCH_ROWS
            batch_rows = min(most_rows, 1 + MAX_ROW * group.num_rows // max(1, size))
            # A text that many rows share stays one text until its size has been checked.
            shared = [c.path_in_schema for c in chunks if c.has_dictionary_page and not is_delta]
            with (
                self._errors(self._source.name),
                pq.ParquetFile(self._path, metadata=self._metadata, read_dictionary=shared) as file,
            ):
                yield from file.iter_batches(batch_rows, [index], self.names, use_threads=False)
            rows_before += group.num_rows

    def _where(self, rows_before: int) -> str:
        return f"{self._source.name}, row {rows_before + 1}"

    @staticmethod
    @contextmanager
    def _errors(name: str) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
            raise InvalidInputError(f"{name} cannot be read as Parquet: {error}") from None


def _skeleton(kind: Any) -> Any:
    if pa.types.is_struct(kind):
        return {field.name: _skeleton(field.type) for field in kind}
    if pa.types.is_map(kind):
        return {}
    return [_skeleton(kind.value_type)] if pa.types.is_nested(kind) else None


def _members(lists: Any) -> tuple[Any, list[int]]:
    """Return the members of an array of lists or maps, end to end, and how many each list has."""
    if pa.types.is_map(lists.type):
        lists = lists.cast(pa.list_(pa.struct([lists.type.key_field, lists.type.item_field])))
    return lists.flatten(), pc.list_value_length(lists).to_pylist()


def _sizes(array: Any) -> Any:
    """Return the size of each cell: the characters of its texts, and one for each other value."""
    kind = array.type
    if isinstance(kind, pa.BaseExtensionType):
        return _sizes(array.storage)
    if pa.types.is_dictionary(kind):
        return np.append(_sizes(array.dictionary), 0)[array.indices.cast("int64").fill_null(-1).to_numpy()]
    if pa.types.is_struct(kind):
        return sum(map(_sizes, array.flatten()))
    if pa.types.is_nested(kind):
        members, lengths = _members(array)
        ends = np.cumsum([0, *(length or 0 for length in lengths)])
        return np.diff(np.append(0, np.cumsum(_sizes(members) + 1))[ends])
    if "string" in str(kind):
        return pc.utf8_length(array.cast("large_string")).fill_null(0).to_numpy()
    if "binary" in str(kind):
        return pc.binary_length(array.cast("large_binary")).fill_null(0).to_numpy()
    return np.ones(len(array), int)


def _values(array: Any) -> list[Any]:
    """Convert an array to the values that JSON has, and dates and times."""
    kind = array.type
    if kind == pa.uuid():
        return [value and str(value) for value in array.to_pylist()]
    if isinstance(kind, pa.BaseExtensionType):
        return _values(array.storage)
    if pa.types.is_dictionary(kind):
        return _values(array.dictionary_decode())
    if pa.types.is_struct(kind):
        fields = zip(*map(_values, array.flatten()), strict=True)
        return [dict(zip(kind.names, values, strict=True)) for values in fields]
    if pa.types.is_nested(kind):
        members, lengths = _members(array)
        values = iter(_values(members))
        lists = [None if length is None else list(islice(values, length)) for length in lengths]
        if pa.types.is_map(kind):
            return [{str(key): value for key, value in map(dict.values, each or ())} for each in lists]
        return lists
    if "string" in str(kind):
        array = pc.utf8_trim(array.cast("large_string"), PADDING)
    elif kind == pa.float32():
        # Cast through text, so that 0.1 does not become 0.10000000149.
        array = array.cast("string").cast("float64")
    elif getattr(kind, "unit", None) == "ns":
        # Python's times go no finer than microseconds.
        coarse = pa.timestamp("us", kind.tz) if pa.types.is_timestamp(kind) else str(kind).replace("ns", "us")
        array = array.cast(coarse, safe=False)
    cells: list[Any] = array.to_pylist()
    return list(map(_plain, cells)) if pa.types.is_decimal(kind) or "binary" in str(kind) else cells


def _plain(value: Decimal | bytes | None) -> int | float | str | None:
    """Keep every digit of a whole decimal, and give bytes as UTF-8, or else as hexadecimal."""
    if isinstance(value, Decimal):
        return int(value) if value == int(value) else float(value)
    try:
        return None if value is None else value.decode()
    except UnicodeDecodeError:
        return bytes(value or b"").hex()
