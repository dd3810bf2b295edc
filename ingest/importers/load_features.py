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
    with open_stage() as stage:
        for kind, side in side_files.items():
            names = stage_side_file(stage, side, kind, options, summary, is_load=True)
            if not any(features for _, features in stage.latest_features(kind)):
                raise InvalidInputError(f"found no {kind}s with features in {side.path}")
            if not replace:
                _check_spelling(client, stage, kind, names)
        summary.require_columns(options)
        summary.items = (client.put_items if replace else client.update_items)(_records(stage, "item"))
        summary.users = (client.put_users if replace else client.update_users)(_records(stage, "user"))
    return summary


def _records(stage: Stage, kind: Kind) -> Iterator[Record]:
    for record_id, features in stage.latest_features(kind):
        ttl = features.pop(LIFETIME, None)
        yield Record(record_id, features, ttl)


def _check_spelling(client: Client, stage: Stage, kind: Kind, names: Collection[str]) -> None:
    """Stop if the store spells a column otherwise, as settings and models would keep its old values."""
    columns = {normalise_name(name): name for name in names}
    for record_id, _ in islice(stage.latest_features(kind), _RECORDS_COMPARED):
        try:
            stored = (client.get_item if kind == "item" else client.get_user)(record_id).features
        except ApiError as error:
            if error.status != 404:
                raise
            continue
        for name in stored.keys() - names:
            if (column := columns.get(normalise_name(name))) and column not in stored:
                raise InvalidInputError(
                    f"the stored {kind} {record_id!r} has {name!r}, which the file spells {column!r}; rename "
                    "the column, or else use the file's spelling in the settings and model, and add --replace"
                )
