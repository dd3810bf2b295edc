"""Imports Metarank's events: items, users, rankings and interactions, in any order."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from ingest.importers.assembly import undescribed, write_staged
from ingest.importers.staging import Stage, StagedAction, StagedPage, StagedSlot, encode_features, open_stage
from ingest.readers.cells import as_feature, as_id
from ingest.readers.encodings import detect_encoding
from ingest.readers.json_values import looks_like_json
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
_DESCRIBED_LATE = """SELECT 1 FROM (SELECT item_id, min(time_ms) AS shown_ms FROM slots GROUP BY item_id)
    WHERE shown_ms < (SELECT min(time_ms) FROM features WHERE kind = 'item' AND id = item_id)"""


class MetarankField(Struct):
    name: str
    value: Any = None


class WithFields(Struct, kw_only=True):
    fields: list[MetarankField] | dict[str, Any] | None = None

    def features(self) -> dict[str, Any]:
        fields = self.fields or {}
        pairs = (
            fields.items() if isinstance(fields, dict) else ((field.name, field.value) for field in fields)
        )
        return {name: as_feature(value) for name, value in pairs}

    def present_features(self) -> dict[str, Any]:
        return {name: value for name, value in self.features().items() if value is not None}


class MetarankItem(WithFields):
    id: Id
    relevancy: float | str | None = None


class MetarankEvent(WithFields):
    timestamp: Id | None = None
    id: Id | None = None
    item: Id | None = None
    user: Id | None = None
    session: Id | None = None
    ranking: Id | None = None
    type: str | None = None
    items: list[MetarankItem] | None = None

    def required(self, name: str) -> str:
        if (value := as_id(getattr(self, name))) is None:
            raise BadValueError(name, "is missing")
        return value


def import_metarank(
    paths: Sequence[Path], channel: str, out: Path, *, options: ReadOptions, overwrite: bool = False
) -> Summary:
    check_destination(out, overwrite=overwrite)
    summary = Summary()
    with open_stage() as stage:
        for path in paths:
            with plain_file(path) as plain:
                _stage_file(stage, plain, options, summary.of(path))
        missing, total = undescribed(stage, "item")
        summary.note(missing, f"of {total:,} items have no item event, so they have no features")
        summary.note(
            stage.count(_DESCRIBED_LATE),
            "items were shown before their first item event, which stands in until then",
        )
        write_staged(stage, out, summary, channel_feature=channel, has_positions=True, overwrite=overwrite)
    return summary


def _stage_file(stage: Stage, path: Path, options: ReadOptions, summary: FileSummary) -> None:
    summary.format = "Metarank events"
    encoding = detect_encoding(path, options.encoding, summary)
    with path.open(encoding=encoding) as file:
        start = file.read(65_536)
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
    """Gives the reason if the event is dropped."""
    if kind in ("item", "user"):
        changed = stage.describe(
            "item" if kind == "item" else "user", event.required(kind), event.features(), time_ms or 0
        )
        return "repeated" if changed is False else None
    if time_ms is None:
        raise BadValueError("timestamp", "is missing")
    stage_timed = _stage_ranking if kind == "ranking" else _stage_interaction
    return stage_timed(stage, event, time_ms)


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
    action, user = event.required("type").strip().lower(), as_id(event.user)
    staged = StagedAction(
        # One that no ranking led to is told from its like by who and when.
        key=as_id(event.ranking) or f"\x1f{user}\x1f{time_ms}",
        item_id=event.required("item"),
        type=EXPOSURE if action == "impression" else action,
        value=as_number(event.features().get("value")),
        time_ms=time_ms,
        user_id=user,
    )
    return None if stage.add_action(staged) else "repeated"
