"""Imports Metarank's events: items, users, rankings and interactions, in any order."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from ingest.importers.assembly import count_without_features, write_staged
from ingest.importers.staging import Stage, StagedAction, StagedPage, StagedSlot, encode_features, open_stage
from ingest.readers.cells import as_feature, as_id
from ingest.readers.encodings import detect_encoding
from ingest.readers.json_values import SNIFF_CHARACTERS, looks_like_json
from ingest.readers.options import ReadOptions
from ingest.readers.rows import json_objects
from ingest.readers.source import plain_file
from ingest.readers.summary import BadValueError, FileSummary, Summary
from ingest.readers.times import TimeEvidence, TimeReader
from mirec.errors import InvalidInputError
from mirec.features.values import as_number
from mirec.logs.writing import check_destination
from mirec.wire.events import EXPOSURE

Id = str | int | float
_KINDS = ("item", "user", "ranking", "interaction")
# Selects the items that were shown before their first item event.
_LATE_ITEM_EVENTS = """SELECT 1 FROM (SELECT item_id, min(time_ms) AS shown_ms FROM slots GROUP BY item_id)
    WHERE shown_ms < (SELECT min(time_ms) FROM features WHERE kind = 'item' AND id = item_id)"""


class MetarankField(Struct):
    """One name and value in a `fields` list."""

    name: str
    value: Any = None


class MetarankRecord(Struct, kw_only=True):
    """The base of events and ranked items, which carry features in `fields` as a list or an object."""

    fields: list[MetarankField] | dict[str, Any] | None = None

    def features(self) -> dict[str, Any]:
        """Return the features by name, including nulls, which in an update remove a feature."""
        fields = self.fields or {}
        pairs = (
            fields.items() if isinstance(fields, dict) else ((field.name, field.value) for field in fields)
        )
        return {name: as_feature(value) for name, value in pairs}

    def present_features(self) -> dict[str, Any]:
        """Return the features that are not null."""
        return {name: value for name, value in self.features().items() if value is not None}


class MetarankItem(MetarankRecord):
    """One item of a ranking event. `relevancy` is its upstream score."""

    id: Id
    relevancy: float | str | None = None


class MetarankEvent(MetarankRecord):
    """An event of any of the four kinds. Which attributes are required depends on the kind."""

    timestamp: Id | None = None
    id: Id | None = None
    item: Id | None = None
    user: Id | None = None
    session: Id | None = None
    ranking: Id | None = None
    type: str | None = None
    items: list[MetarankItem] | None = None

    def required(self, name: str) -> str:
        """Return the attribute `name` as an id, or raise BadValueError if it is missing."""
        if (value := as_id(getattr(self, name))) is None:
            raise BadValueError(name, "is missing")
        return value


def import_metarank(
    paths: Sequence[Path], channel: str, out: Path, *, options: ReadOptions, overwrite: bool = False
) -> Summary:
    """Import files of events to the log folder `out`. `channel` is the item field that names the channel."""
    check_destination(out, overwrite=overwrite)
    summary = Summary()
    with open_stage() as stage:
        for path in paths:
            with plain_file(path) as plain:
                _stage_file(stage, plain, options, summary.add_file(path))
        missing, total = count_without_features(stage, "item")
        summary.note(missing, f"of {total:,} items have no item event, so they have no features")
        summary.note(
            stage.count(_LATE_ITEM_EVENTS),
            "items were shown before their first item event, which stands in until then",
        )
        write_staged(stage, out, summary, channel_feature=channel, has_positions=True, overwrite=overwrite)
    return summary


def _stage_file(stage: Stage, path: Path, options: ReadOptions, summary: FileSummary) -> None:
    """Stage a file's events. It is read twice: first to infer the time format, then for the events."""
    summary.format = "Metarank events"
    encoding = detect_encoding(path, options.encoding, summary)
    with path.open(encoding=encoding) as file:
        start = file.read(SNIFF_CHARACTERS)
    if start.strip() and not looks_like_json(start):
        raise InvalidInputError(f"{summary.file} is not JSON; `mirec import table` reads CSV and Parquet")
    evidence = TimeEvidence()
    for line, record in json_objects(path, encoding, options, FileSummary(summary.file)):
        evidence.add(line, record.get("timestamp"))
    read_time = TimeReader(evidence, "timestamp", options, summary)
    for line, record in json_objects(path, encoding, options, summary):
        summary.rows += 1
        try:
            kind = str(record.get("event")).strip().lower()
            if kind not in _KINDS:
                raise BadValueError(
                    record.get("event"), f"is not an `event` of Metarank's: {', '.join(_KINDS)}"
                )
            event = msgspec.convert(record, MetarankEvent)
            if reason := _stage_event(stage, kind, event, read_time(event.timestamp)):
                summary.drop(reason, line)
        except (BadValueError, msgspec.ValidationError) as error:
            summary.bad_row(line, None, error, skip=options.skip_bad_rows)


def _stage_event(stage: Stage, kind: str, event: MetarankEvent, time_ms: int | None) -> str | None:
    """Stage one event. Return the reason if it is dropped, and None otherwise."""
    if kind in ("item", "user"):
        changed = stage.add_features(
            "item" if kind == "item" else "user", event.required(kind), event.features(), time_ms or 0
        )
        return "repeated" if changed is False else None
    if time_ms is None:
        raise BadValueError("timestamp", "is missing")
    stage_function = _stage_ranking if kind == "ranking" else _stage_interaction
    return stage_function(stage, event, time_ms)


def _stage_ranking(stage: Stage, event: MetarankEvent, time_ms: int) -> str | None:
    key = event.required("id")
    if stage.has_page(key):
        return "repeated"
    context = encode_features(event.present_features())
    page = StagedPage(key, key, time_ms, as_id(event.user), as_id(event.session), context)
    slots = []
    for position, item in enumerate(event.items or ()):
        if (item_id := as_id(item.id)) is None:
            raise BadValueError(item.id, "is not an item's id")
        features = item.present_features()
        score = as_number(features.pop("relevancy", item.relevancy))
        inline = encode_features(features) if features else None
        slots.append(StagedSlot(key, item_id, position, time_ms, score=score, features=inline))
    if not slots:
        return "rankings with no items"
    stage.add_page(page)
    for slot in slots:
        stage.add_slot(slot)
    return None


def _stage_interaction(stage: Stage, event: MetarankEvent, time_ms: int) -> str | None:
    action = event.required("type").strip().lower()
    user = as_id(event.user)
    staged = StagedAction(
        # An interaction with no ranking is keyed by user and time, to keep it distinct from others.
        key=as_id(event.ranking) or f"\x1f{user}\x1f{time_ms}",
        item_id=event.required("item"),
        type=EXPOSURE if action == "impression" else action,
        value=as_number(event.features().get("value")),
        time_ms=time_ms,
        user_id=user,
    )
    return None if stage.add_action(staged) else "repeated"
