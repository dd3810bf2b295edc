"""Files of items or users: an id column, and a feature in each of the others."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ingest.importers.staging import Kind, Stage
from ingest.readers.cells import as_id
from ingest.readers.columns import Spelling, survey
from ingest.readers.names import feature_name, matching_form
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table, open_table
from ingest.readers.summary import BadValueError, FileSummary
from mirec.errors import InvalidInputError

# What data frames call the row numbers that they save.
_UNNAMED = re.compile(r"|Unnamed: \d+|__index_level_\d+__")


class SideFile(NamedTuple):
    path: Path
    id_column: str | None = None


def side_files(
    items: Path | None, item_id: str | None, users: Path | None, user_id: str | None
) -> dict[Kind, SideFile]:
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
    """Gives the features' names by the matching form of their columns'."""
    path, id_column = side
    id_names = [id_column] if id_column else [likely_id, "id", f"{kind}_id", kind]
    with open_table(path, id_names, options, summary) as table:
        id_at = _id_column(table, id_names, f"--{kind}-id", guess=id_column is None)
        used = [at for at, name in enumerate(table.columns) if at != id_at and not _UNNAMED.fullmatch(name)]
        names = feature_names(table, used, options)
        spelling = Spelling(table, survey(table, used, id_column=id_at)[0], options)
        readers = [(at, name, spelling.feature(at)) for at, name in names.items()]
        for line, row in table.rows():
            try:
                record_id = as_id(row[id_at])
            except BadValueError as error:
                summary.bad_row(line, table.columns[id_at], error, skip=options.skip_bad_rows)
                continue
            if record_id is None:
                summary.drop("without an id", line)
                continue
            features = {name: value for at, name, read in readers if (value := read(row[at])) is not None}
            changed = stage.describe(kind, record_id, features)
            if changed is not None:
                summary.drop("overridden by a later row with the same id" if changed else "repeated", line)
        return {matching_form(table.columns[at]): name for at, name in names.items()}


def feature_names(table: Table, columns: Sequence[int], options: ReadOptions) -> dict[int, str]:
    names: dict[int, str] = {}
    for at in columns:
        column = table.columns[at]
        name = column if options.keep_names else feature_name(column)
        if name in names.values():
            raise InvalidInputError(f"{table.summary.file} has two columns named {name!r}; rename one")
        names[at] = name
    if renamed := [at for at, name in names.items() if name != table.columns[at]]:
        example = f"{table.columns[renamed[0]]!r} is {names[renamed[0]]!r}"
        table.summary.infer(f"features are named in lower case: {example} (--keep-names keeps them)")
    return names


def _id_column(table: Table, names: Sequence[str], flag: str, *, guess: bool) -> int:
    for name in names:
        if (found := table.find(name)) is not None:
            return found
    first = next((at for at, name in enumerate(table.columns) if not _UNNAMED.fullmatch(name)), None)
    if guess and first is not None and re.search(r"(?i:[\W_]id|^sku)$|[a-z]I[dD]$", table.columns[first]):
        table.summary.infer(f"the ids are in {table.columns[first]!r} ({flag} names another column)")
        return first
    return table.require(names[0], flag)
