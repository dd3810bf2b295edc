"""`mirec load`: fills the feature store from item and user files, read exactly as an import reads them."""

from collections.abc import Mapping
from itertools import starmap

from ingest.importers.side_files import SideFile, stage_side_file
from ingest.importers.staging import Kind, open_stage
from ingest.readers.options import ReadOptions
from ingest.readers.summary import Summary
from mirec import Client, Record
from mirec.errors import InvalidInputError


def load_features(client: Client, side_files: Mapping[Kind, SideFile], options: ReadOptions) -> Summary:
    """Upload the features in `side_files`.

    Every file is read in full first, so a bad file changes nothing.
    """
    summary = Summary()
    options.check_files([side.path for side in side_files.values()])
    with open_stage() as stage:
        for kind, side in side_files.items():
            stage_side_file(stage, side, kind, options, summary, is_main=True)
            if next(stage.latest_features(kind), None) is None:
                raise InvalidInputError(f"found no {kind}s in {side.path}")
            summary.note(
                sum(not features for _, features in stage.latest_features(kind)),
                f"{kind}s have no features, so any that were stored for them are deleted",
            )
        summary.require_columns(options.lists, "--list")
        summary.require_columns(options.ignored, "--ignore")
        summary.items = client.put_items(starmap(Record, stage.latest_features("item")))
        summary.users = client.put_users(starmap(Record, stage.latest_features("user")))
    return summary
