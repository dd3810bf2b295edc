"""Reads side files: tables of items or users, with an id column and a feature in every other column."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from ingest.importers.metarank_events import holds_events, stage_events
from ingest.importers.staging import Kind, Stage
from ingest.readers.columns import CellReader, ColumnFormats, gather_evidence
from ingest.readers.folders import data_files, partition_values
from ingest.readers.ids import id_reader
from ingest.readers.lists import list_members
from ingest.readers.names import feature_name, normalise_name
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
    is_main: bool = False,
) -> dict[str, str]:
    """Stage the features in a side file or folder, and map each normalised column name to its feature's name.

    If the user named no id column, `likely_id` is the first name tried. A column named `history` is staged as
    the users' earlier clicks. `is_main` is as for `open_table`.
    """
    id_names = [side.id_column] if side.id_column else [likely_id, "id", f"{kind}_id", kind]
    features: dict[str, str] = {}
    for path in data_files(side.path):
        file_summary = summary.add_file(path)
        partitions = partition_values(path.relative_to(side.path))
        with open_table(
            path, id_names, options, file_summary, is_main=is_main, partitions=partitions
        ) as table:
            if table.records and holds_events(table.records, table.bad_rows):
                fields = stage_events(stage, table.records, table.bad_rows, options, only=kind)[kind]
                features |= {normalise_name(name): name for name in fields}
            else:
                id_index = _find_id_column(table, id_names, f"--{kind}-id", guess=side.id_column is None)
                features |= _stage_table(stage, table, id_index, kind, options, history)
    return features


def _stage_table(
    stage: Stage, table: Table, id_index: int, kind: Kind, options: ReadOptions, history: str | None
) -> dict[str, str]:
    summary = table.summary
    history_index = table.find(history) if history else None
    ignored = [index for name in options.ignored if (index := table.find(name)) is not None]
    summary.columns |= {table.columns[index]: "ignored" for index in ignored}
    used = [
        index
        for index, name in enumerate(table.columns)
        if index not in (id_index, history_index, *ignored) and not _UNNAMED.fullmatch(name)
    ]
    names = feature_names(table, used, options)
    formats = ColumnFormats(table, gather_evidence(table, used, id_column=id_index)[0], options)
    readers = [(index, name, formats.feature_reader(index)) for index, name in names.items()]
    read_id = id_reader(kind, summary)
    read_history = None if history_index is None else history_reader(table, history_index, options)
    for line, row in table.rows():
        try:
            record_id = read_id(row[id_index])
        except BadValueError as error:
            table.bad_rows.add(line, table.columns[id_index], error)
            continue
        if record_id is None:
            summary.drop("without an id", line)
            continue
        if read_history and history_index is not None:
            try:
                stage.add_history("user", record_id, read_history(row[history_index]))
            except BadValueError as error:
                table.bad_rows.add(line, table.columns[history_index], error)
                continue
        features = {name: value for index, name, read in readers if (value := read(row[index])) is not None}
        changed = stage.add_features(kind, record_id, features)
        if changed is not None:
            summary.drop("overridden by a later row with the same id" if changed else "repeated", line)
    if history_index is not None:
        names[history_index] = table.columns[history_index]
    return {normalise_name(table.columns[index]): name for index, name in names.items()}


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


def feature_names(table: Table, columns: Sequence[int], options: ReadOptions) -> dict[int, str]:
    """Map each column index to its feature name. Two columns may not get the same name."""
    names: dict[int, str] = {}
    for index in columns:
        column = table.columns[index]
        name = column if options.keep_names else feature_name(column)
        if name in names.values():
            raise InvalidInputError(f"{table.summary.file} has two columns named {name!r}; rename one")
        names[index] = name
    if renamed := [index for index, name in names.items() if name != table.columns[index]]:
        example = f"{table.columns[renamed[0]]!r} is {names[renamed[0]]!r}"
        table.summary.infer(f"features are named in lower case: {example} (--keep-names keeps them)")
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
