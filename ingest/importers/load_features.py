"""`mirec load`: fills the feature store from item and user files, read exactly as an import reads them."""

from collections.abc import Collection, Iterator, Mapping
from itertools import islice

from ingest.importers.side_files import SideFile, stage_side_file
from ingest.importers.staging import Kind, Stage, open_stage
from ingest.readers.json_records import LIFETIME
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.summary import Summary
from mirec import ApiError, Client, Record
from mirec.errors import InvalidInputError

_RECORDS_COMPARED = 20


def load_features(
    client: Client, side_files: Mapping[Kind, SideFile], options: ReadOptions, *, replace: bool = False
) -> Summary:
    """Merge the features in `side_files` into the stored records, or `replace` those records.

    Every file is read in full first, so a bad file changes nothing.
    """
    summary = Summary()
    options.check_files([side.path for side in side_files.values()])
    spellings: dict[Kind, dict[str, list[str]]] = {"item": {}, "user": {}}
    with open_stage() as stage:
        for kind, side in side_files.items():
            names = stage_side_file(stage, side, kind, options, summary, is_load=True)
            if not any(features for _, features in stage.latest_features(kind)):
                raise InvalidInputError(f"found no {kind}s with features in {side.path}")
            spellings[kind] = _spellings(names, _names_in_use(client, stage, kind, replace=replace), summary)
        summary.require_columns(options)
        items, users = (_records(stage, kind, each) for kind, each in spellings.items())
        summary.items = (client.put_items if replace else client.update_items)(items)
        summary.users = (client.put_users if replace else client.update_users)(users)
    return summary


def _records(stage: Stage, kind: Kind, spellings: Mapping[str, list[str]]) -> Iterator[Record]:
    for record_id, features in stage.latest_features(kind):
        ttl = features.pop(LIFETIME, None)
        spelled = {
            name: value for column, value in features.items() for name in spellings.get(column, [column])
        }
        yield Record(record_id, spelled, ttl)


def _names_in_use(client: Client, stage: Stage, kind: Kind, *, replace: bool) -> set[str]:
    """The features that the server's settings and models name, and those of the first stored records."""
    in_use = client.feature_names()
    names = set(in_use.items if kind == "item" else in_use.users)
    for record_id, _ in islice(stage.latest_features(kind), 0 if replace else _RECORDS_COMPARED):
        try:
            names.update((client.get_item if kind == "item" else client.get_user)(record_id).features)
        except ApiError as error:
            if error.status != 404:
                raise
    return names


def _spellings(columns: Collection[str], in_use: set[str], summary: Summary) -> dict[str, list[str]]:
    """For each column that is in use under another spelling, every name under which it is in use."""
    spellings = {}
    for column in columns:
        names = [
            name
            for name in sorted(in_use.difference(columns))
            if normalise_name(name) == normalise_name(column)
        ]
        if names:
            spellings[column] = [column] * (column in in_use) + names
            summary.notes.append(
                f"{column!r} is stored as {' and '.join(map(repr, spellings[column]))}, which is in use"
            )
    return spellings
