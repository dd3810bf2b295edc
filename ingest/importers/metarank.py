"""`mirec import metarank`: converts files of Metarank's events to the log format."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ingest.importers.assembly import NO_CHANNEL, count_without_features, write_staged
from ingest.importers.checks import note_actions, note_channels
from ingest.importers.metarank_events import stage_events
from ingest.importers.staging import Stage, open_stage
from ingest.readers.bad_rows import BadRows
from ingest.readers.encodings import detect_encoding
from ingest.readers.folders import data_files
from ingest.readers.json_records import json_records
from ingest.readers.json_values import SNIFF_CHARACTERS, looks_like_json
from ingest.readers.options import ReadOptions
from ingest.readers.source import is_workbook, plain_file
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
            with plain_file(file) as plain:
                item_fields |= _stage_file(stage, plain, options, summary.add_file(file))
        missing, total = count_without_features(stage, "item")
        summary.note(missing, f"of {total:,} items have no item event, so they have no features")
        summary.note(
            stage.count(_LATE_ITEM_EVENTS),
            "items were shown before their first item event, which stands in until then",
        )
        write_staged(stage, out, summary, channel_feature=channel, has_positions=True, overwrite=overwrite)
        if channel not in item_fields and list(summary.channels) == [NO_CHANNEL]:
            listed = ", ".join(map(repr, sorted(item_fields)[:_MAX_FIELDS_LISTED])) or "none"
            summary.notes.append(
                f"no item has the field {channel!r} that --channel names; they have {listed}"
            )
        note_channels(summary, None)
        note_actions(stage, summary, {})
    return summary


def _stage_file(stage: Stage, path: Path, options: ReadOptions, summary: FileSummary) -> set[str]:
    """Stage a file's events, and return the names of its items' fields."""
    not_json = InvalidInputError(f"{summary.file} is not JSON; `mirec import table` reads other formats")
    if is_workbook(path):
        raise not_json
    encoding = detect_encoding(path, options.encoding, summary)
    with path.open(encoding=encoding) as file:
        start = file.read(SNIFF_CHARACTERS)
    if start.strip() and not looks_like_json(start):
        raise not_json
    bad_rows = BadRows(summary, skip=options.skip_bad_rows)
    return stage_events(stage, partial(json_records, path, encoding), bad_rows, options)["item"]
