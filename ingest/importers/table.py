"""`mirec import table`: converts tabular logs and their side files to the log format."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ingest.importers.assembly import count_without_features, write_staged
from ingest.importers.log_rows import LogColumns, stage_log
from ingest.importers.side_files import SideFile, stage_side_file
from ingest.importers.staging import Kind, Stage, open_stage
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.rows import open_table
from ingest.readers.summary import Summary
from mirec.errors import InvalidInputError
from mirec.logs.writing import check_destination


def import_table(
    paths: Sequence[Path],
    columns: LogColumns,
    out: Path,
    *,
    side_files: Mapping[Kind, SideFile],
    options: ReadOptions,
    overwrite: bool = False,
) -> Summary:
    """Import the logs at `paths`, which have one row for each item shown, to the log folder `out`."""
    check_destination(out, overwrite=overwrite)
    summary = Summary()
    features = {}
    expected = (columns.user, columns.item, columns.time, *columns.labels.values())
    with open_stage() as stage:
        for kind, side in side_files.items():
            log_id = getattr(columns, kind)
            features[kind] = stage_side_file(
                stage, side, kind, options, summary.add_file(side.path), likely_id=log_id
            )
        channel = features.get("item", {}).get(normalise_name(columns.channel))
        for path in paths:
            with open_table(path, expected, options, summary.add_file(path)) as table:
                if channel is None:
                    table.require(
                        columns.channel, "--channel (not in --items)" if "item" in features else "--channel"
                    )
                stage_log(stage, table, columns, options)
        summary.require_columns(options.lists, "--list")
        for kind, side in side_files.items():
            _check_join(stage, kind, side.path, summary)
        ordered = bool(columns.position and columns.request)
        if columns.position and not ordered:
            summary.notes.append("--position orders a request's rows, so without --request it is not used")
        write_staged(stage, out, summary, channel_feature=channel, has_positions=ordered, overwrite=overwrite)
    return summary


def _check_join(stage: Stage, kind: Kind, path: Path, summary: Summary) -> None:
    """Note how many of the log's items or users the side file lacks, and fail if it lacks them all."""
    missing, total = count_without_features(stage, kind)
    if total and missing == total:
        raise InvalidInputError(
            f"{path} has none of the log's {total:,} {kind}s; "
            f"check --{kind}-id, and that both files keep leading zeros"
        )
    summary.note(missing, f"of {total:,} {kind}s are not in {path}, so they have no features")
