"""`mirec load`: fills the feature store from item and user files, read exactly as an import reads them."""

from collections.abc import Iterator, Mapping

import msgspec

from ingest.importers.side_files import SideFile, stage_side_file
from ingest.importers.staging import Kind, Stage, open_stage
from ingest.readers.options import ReadOptions
from ingest.readers.summary import Summary
from mirec import Client, Record
from mirec.errors import InvalidInputError


def load_features(client: Client, side_files: Mapping[Kind, SideFile], options: ReadOptions) -> Summary:
    """Upload the features in `side_files`.

    Every file is read in full first, so a bad file changes nothing.
    """
    summary = Summary()
    with open_stage() as stage:
        for kind, side in side_files.items():
            stage_side_file(stage, side, kind, options, summary.add_file(side.path))
            if next(stage.feature_records(kind), None) is None:
                raise InvalidInputError(f"found no {kind}s in {side.path}")
        summary.require_columns(options.lists, "--list")
        summary.items = client.put_items(_records(stage, "item"))
        summary.users = client.put_users(_records(stage, "user"))
    return summary


def _records(stage: Stage, kind: Kind) -> Iterator[Record]:
    return (Record(record_id, msgspec.json.decode(text)) for record_id, text in stage.feature_records(kind))
