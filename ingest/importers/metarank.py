"""`mirec import metarank`: converts files of Metarank's events to the log format."""

from collections.abc import Sequence
from pathlib import Path

from ingest.importers.assembly import count_without_features, require_pages, write_staged
from ingest.importers.checks import check_matches, check_zones, note_actions, note_channels
from ingest.importers.matching import match_actions
from ingest.importers.metarank_events import stage_events
from ingest.importers.staging import Stage, open_stage
from ingest.readers.bad_rows import BadRows
from ingest.readers.folders import data_files
from ingest.readers.options import ReadOptions
from ingest.readers.rows import as_json
from ingest.readers.source import PARQUET, ZIP, open_source
from ingest.readers.summary import FileSummary, Summary
from mirec.errors import InvalidInputError
from mirec.logs.writing import check_destination

# Selects the items that were shown before their first item event.
_LATE_ITEM_EVENTS = """SELECT 1 FROM (SELECT item_id, min(time_ms) AS shown_ms FROM slots GROUP BY item_id)
    WHERE shown_ms < (SELECT min(time_ms) FROM features WHERE kind = 'item' AND id = item_id)"""
_MAX_FIELDS_LISTED = 30


def import_metarank(
    paths: Sequence[Path], channel: str, out: Path, *, options: ReadOptions, overwrite: bool = False
) -> Summary:
    """Import files of events to the log folder `out`. `channel` is the item field that names the channel."""
    check_destination(out, overwrite=overwrite)
    summary = Summary()
    item_fields: set[str] = set()
    with open_stage() as stage:
        for file in [file for path in paths for file in data_files(path, [out])]:
            item_fields |= _stage_file(stage, file, options, summary.add_file(file))
        require_pages(stage, summary)
        check_zones(summary, options)
        missing, total = count_without_features(stage, "item")
        summary.note(missing, f"of {total:,} items have no item event, so they have no features")
        summary.note(
            stage.count(_LATE_ITEM_EVENTS),
            "items were shown before their first item event, which stands in until then",
        )
        match_actions(stage)
        check_matches(stage, summary, {}, "each needs the id of its ranking, and an item of that ranking")
        listed = ", ".join(map(repr, sorted(item_fields)[:_MAX_FIELDS_LISTED])) or "none"
        problem = (
            f"no item shown has a value in the field {channel!r}; the fields of item events are {listed}"
        )
        write_staged(
            stage,
            out,
            summary,
            channel_feature=channel,
            if_no_channel=InvalidInputError(problem, field="--channel"),
            has_positions=True,
            overwrite=overwrite,
        )
        note_channels(summary)
        note_actions(summary, {})
    return summary


def _stage_file(stage: Stage, path: Path, options: ReadOptions, summary: FileSummary) -> set[str]:
    """Stage a file's events, and return the names of its items' fields."""
    with open_source(path) as source:
        if not source.start.strip():
            return set()
        records = None if source.start.startswith((PARQUET, ZIP)) else as_json(source, options, summary)
        if records is None:
            raise InvalidInputError(f"{path} is not JSON; `mirec import table` reads other formats")
        return stage_events(stage, records, BadRows(summary, skip=options.skip_bad_rows), options)["item"]
