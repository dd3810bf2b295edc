"""Reads side files: tables of items or users, with an id column and a feature in every other column."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ingest.importers.staging import Kind, Stage
from ingest.readers.cells import as_id
from ingest.readers.columns import ColumnFormats, gather_evidence
from ingest.readers.names import feature_name, normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table, open_table
from ingest.readers.summary import BadValueError, FileSummary
from mirec.errors import InvalidInputError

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
    summary: FileSummary,
    *,
    likely_id: str = "id",
) -> dict[str, str]:
    """Stage a side file's features, and return a map from normalised column name to feature name.

    If the user named no id column, `likely_id` is the first name tried.
    """
    path, id_column = side
    id_names = [id_column] if id_column else [likely_id, "id", f"{kind}_id", kind]
    with open_table(path, id_names, options, summary) as table:
        id_index = _find_id_column(table, id_names, f"--{kind}-id", guess=id_column is None)
        used = [
            index
            for index, name in enumerate(table.columns)
            if index != id_index and not _UNNAMED.fullmatch(name)
        ]
        names = feature_names(table, used, options)
        formats = ColumnFormats(table, gather_evidence(table, used, id_column=id_index)[0], options)
        readers = [(index, name, formats.feature_reader(index)) for index, name in names.items()]
        for line, row in table.rows():
            try:
                record_id = as_id(row[id_index])
            except BadValueError as error:
                summary.bad_row(line, table.columns[id_index], error, skip=options.skip_bad_rows)
                continue
            if record_id is None:
                summary.drop("without an id", line)
                continue
            features = {
                name: value for index, name, read in readers if (value := read(row[index])) is not None
            }
            changed = stage.add_features(kind, record_id, features)
            if changed is not None:
                summary.drop("overridden by a later row with the same id" if changed else "repeated", line)
        return {normalise_name(table.columns[index]): name for index, name in names.items()}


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
    return table.require(names[0], flag)
