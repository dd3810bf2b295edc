"""Reads side files: tables of items or users, with an id column and a feature in every other column."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from ingest.importers.metarank_events import holds_events, stage_events
from ingest.importers.staging import Kind, Stage
from ingest.readers.columns import CellReader, ColumnFormats, gather_evidence
from ingest.readers.folders import data_files, partition_values
from ingest.readers.ids import id_reader
from ingest.readers.json_records import LIFETIME
from ingest.readers.lists import list_members
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table, open_table
from ingest.readers.summary import BadValueError, Summary
from mirec.errors import InvalidInputError
from mirec.logs.records import HISTORY_LENGTH

# The column names that data-frame libraries give to a saved row index.
_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


class SideFile(NamedTuple):
    """A file of item or user features. If `id_column` is None, the id column is inferred."""

    path: Path
    id_column: str | None = None


def side_files(
    items: Path | None, item_id: str | None, users: Path | None, user_id: str | None
) -> dict[Kind, SideFile]:
    """Collect the side files given on the command line, by kind."""
    given: dict[Kind, tuple[Path | None, str | None]] = {"item": (items, item_id), "user": (users, user_id)}
    for kind, (path, id_column) in given.items():
        if id_column and not path:
            raise InvalidInputError(f"names a column of --{kind}s, which is not given", field=f"--{kind}-id")
    return {kind: SideFile(path, id_column) for kind, (path, id_column) in given.items() if path}


def stage_side_file(
    stage: Stage,
    side: SideFile,
    kind: Kind,
    options: ReadOptions,
    summary: Summary,
    *,
    likely_id: str = "id",
    history: str | None = None,
    is_load: bool = False,
) -> list[str]:
    """Stage the features in a side file or folder, and return their names, and that of a `history` column.

    If the user named no id column, `likely_id` is the first name tried. A column named `history` is staged as
    the users' earlier clicks. `is_load` says that the file is for the feature store.
    """
    id_names = [side.id_column] if side.id_column else [likely_id, "id", f"{kind}_id", kind]
    ignored = set(map(normalise_name, options.ignored))
    names: list[str] = []
    for path in data_files(side.path):
        with open_table(
            path,
            id_names,
            options,
            summary.add_file(path),
            lambda name: normalise_name(name) not in ignored,
            is_main=is_load,
            partitions=partition_values(path.relative_to(side.path)),
        ) as table:
            if table.records and holds_events(table.records, table.bad_rows):
                names += stage_events(stage, table.records, table.bad_rows, options, only=kind)[kind]
                continue
            id_index = _find_id_column(table, id_names, f"--{kind}-id", guess=side.id_column is None)
            history_index = table.find(history) if history else None
            used = []
            for index, name in enumerate(table.columns):
                if normalise_name(name) in ignored or (name == LIFETIME and not is_load):
                    table.summary.columns[name] = "ignored"
                elif index not in (id_index, history_index) and not _UNNAMED.fullmatch(name):
                    used.append(index)
            _stage_table(
                stage, table, kind, options, id_index, feature_names(table, used, names), history_index
            )
            names += [] if history_index is None else [table.columns[history_index]]
    return names


def _stage_table(
    stage: Stage,
    table: Table,
    kind: Kind,
    options: ReadOptions,
    id_index: int,
    names: Mapping[int, str],
    history_index: int | None,
) -> None:
    summary = table.summary
    # The server reads a lifetime, which may be seconds in one record and "6h" in the next.
    options = replace(options, texts=(*options.texts, LIFETIME))
    formats = ColumnFormats(table, gather_evidence(table, names, id_column=id_index)[0], options)
    readers = {index: formats.feature_reader(index) for index in names}
    if history_index is not None:
        readers[history_index] = history_reader(table, history_index, options)
    read_id = id_reader(kind, summary)
    for line, row in table.rows():
        index = id_index
        values = {}
        try:
            if (record_id := read_id(row[id_index])) is None:
                table.bad_rows.drop("without an id", line)
                continue
            for index, read in readers.items():
                values[index] = read(row[index])
        except BadValueError as error:
            table.bad_rows.add(line, table.columns[index], error)
            continue
        if history_index is not None:
            stage.add_history("user", record_id, values[history_index])
        features = {name: values[index] for index, name in names.items() if values[index] is not None}
        changed = stage.add_features(kind, record_id, features)
        if changed is not None:
            summary.drop("overridden by a later row with the same id" if changed else "repeated", line)


def history_reader(table: Table, index: int, options: ReadOptions) -> CellReader:
    """Return a function that reads a cell of ids, oldest first, as JSON of the latest distinct ones."""
    table.summary.columns[table.columns[index]] = "history"
    separator = options.list_separator(table.columns[index]) or ""
    read_id = id_reader("item", table.summary)
    # Each item of a page has the same cell, which is long.
    previous: tuple[object, bytes] = (None, b"[]")

    def read(cell: object) -> bytes:
        nonlocal previous
        if cell != previous[0]:
            latest_first = dict.fromkeys(filter(None, map(read_id, reversed(list_members(cell, separator)))))
            previous = cell, msgspec.json.encode(list(latest_first)[:HISTORY_LENGTH][::-1])
        return previous[1]

    return read


def feature_names(table: Table, columns: Sequence[int], known: list[str]) -> dict[int, str]:
    """Name each column's feature as the file spells it, or as an earlier file did. New names join `known`."""
    spellings = {normalise_name(name): name for name in known}
    names: dict[int, str] = {}
    for index in columns:
        column = table.columns[index]
        name = column if column in known else spellings.get(normalise_name(column), column)
        if name in names.values():
            raise InvalidInputError(f"{table.summary.file} has two columns named {name!r}; rename one")
        names[index] = name
    known += [name for name in names.values() if name not in known]
    return names


def _find_id_column(table: Table, names: Sequence[str], flag: str, *, guess: bool) -> int:
    """Find the first of `names`, or else, with `guess`, the first named column if it looks like an id."""
    for name in names:
        if (found := table.find(name)) is not None:
            return found
    first = next((index for index, name in enumerate(table.columns) if not _UNNAMED.fullmatch(name)), None)
    if guess and first is not None and re.search(r"(?i:[\W_]id|^sku)$|[a-z]I[dD]$", table.columns[first]):
        table.summary.infer(f"the ids are in {table.columns[first]!r} ({flag} names another column)")
        return first
    advice = f"if it has no header, --columns {table.summary.file}=NAMES gives it names"
    return table.require(names[0], flag, advice if table.delimiter else "")
