"""Stages Metarank's events: items, users, rankings and interactions, in any order."""

import time
from itertools import islice
from typing import Any

import msgspec
from msgspec import Struct

from ingest.importers.staging import (
    Kind,
    Stage,
    StagedAction,
    StagedPage,
    StagedSlot,
    UnmatchedAction,
    encode_features,
)
from ingest.readers.bad_rows import BadRows
from ingest.readers.cells import as_feature, is_absent
from ingest.readers.ids import id_reader
from ingest.readers.json_records import JsonRecords, flatten
from ingest.readers.limits import MAX_PAGE_ITEMS
from ingest.readers.options import ReadOptions
from ingest.readers.summary import BadValueError, FileSummary
from ingest.readers.times import TimeEvidence, TimeReader
from mirec.features.values import as_number
from mirec.wire.events import EXPOSURE

Id = str | int | float
_KINDS = ("item", "user", "ranking", "interaction")
_RECORDS_SNIFFED = 100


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
        values = fields if isinstance(fields, dict) else {field.name: field.value for field in fields}
        try:
            return {name: as_feature(value) for name, value in values.items()}
        except BadValueError:
            return {name: as_feature(value) for name, value in flatten(values).items()}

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


def holds_events(records: JsonRecords, bad_rows: BadRows) -> bool:
    """Return whether a JSON file starts with Metarank's events."""
    first = islice(records(bad_rows.for_preview()), _RECORDS_SNIFFED)
    return any(
        _kind_of(record) in _KINDS and ("fields" in record or "items" in record) for _, record in first
    )


def stage_events(
    stage: Stage, records: JsonRecords, bad_rows: BadRows, options: ReadOptions, *, only: Kind | None = None
) -> dict[Kind, set[str]]:
    """Stage a file's events, or `only` those of one kind, and return the names of items' and users' fields.

    The file is read twice: first to infer the time format, then for the events.
    """
    summary = bad_rows.summary
    summary.format = "Metarank events"
    evidence = TimeEvidence()
    for line, record in records(bad_rows.for_preview()):
        evidence.add(line, record.get("timestamp"))
    stager = _EventStager(stage, TimeReader(evidence, "timestamp", options, summary), summary)

    for line, record in bad_rows.counted(records(bad_rows)):
        kind = _kind_of(record)
        try:
            if kind not in _KINDS:
                raise BadValueError(
                    record.get("event"), f"is not an `event` of Metarank's: {', '.join(_KINDS)}"
                )
            if only and kind != only:
                summary.drop(f"that are not {only} events", line)
            elif reason := stager.add(kind, msgspec.convert(record, MetarankEvent)):
                summary.drop(reason, line)
        except (BadValueError, msgspec.ValidationError) as error:
            bad_rows.add(line, None, error)
    return stager.field_names


def _kind_of(record: dict[str, Any]) -> str:
    return str(record.get("event")).strip().lower()


class _EventStager:
    """Adds the events of one file to the stage."""

    def __init__(self, stage: Stage, read_time: TimeReader, summary: FileSummary) -> None:
        self.field_names: dict[Kind, set[str]] = {"item": set(), "user": set()}
        self._stage = stage
        self._read_time = read_time
        self._id_readers = {
            name: id_reader(name, summary) for name in ("id", "item", "user", "session", "ranking", "type")
        }

    def add(self, kind: str, event: MetarankEvent) -> str | None:
        """Stage one event. Return the reason if it is dropped, and None otherwise."""
        if kind in ("item", "user"):
            return self._add_features("item" if kind == "item" else "user", event)
        time_ms = self._read_time(event.timestamp)
        if time_ms is None:
            raise BadValueError("timestamp", "is missing")
        return (self._add_ranking if kind == "ranking" else self._add_interaction)(event, time_ms)

    def _optional(self, event: MetarankEvent, name: str) -> str | None:
        return self._id_readers[name](getattr(event, name))

    def _required(self, event: MetarankEvent, name: str) -> str:
        if (value := self._optional(event, name)) is None:
            raise BadValueError(name, "is missing")
        return value

    def _add_features(self, kind: Kind, event: MetarankEvent) -> str | None:
        if getattr(event, kind) and self._optional(event, kind) is None:
            return "without an id"
        record_id = self._required(event, kind)
        features = event.features()
        self.field_names[kind].update(features)
        # A catalogue may be dated long before the log, so only a time to come is implausible.
        if (time_ms := self._read_time.read(event.timestamp) or 0) > time.time() * 1000:
            self._read_time.plausible(event.timestamp, time_ms)
        return "repeated" if self._stage.add_features(kind, record_id, features, time_ms) is False else None

    def _add_ranking(self, event: MetarankEvent, time_ms: int) -> str | None:
        key = self._required(event, "id")
        user = self._optional(event, "user")
        if earlier := self._stage.page(key):
            if earlier.user_id != user:
                raise BadValueError(key, "is also the id of another user's ranking")
            return "repeated"
        if len(event.items or ()) > MAX_PAGE_ITEMS:
            raise BadValueError(key, f"is over the limit of {MAX_PAGE_ITEMS:,} items on a page")
        context = encode_features(event.present_features())
        page = StagedPage(key, key, time_ms, user, self._optional(event, "session"), context)
        slots = []
        for position, item in enumerate(event.items or ()):
            if (item_id := self._id_readers["item"](item.id)) is None:
                raise BadValueError(item.id, "is not an item's id")
            features = item.present_features()
            score = _number(features.pop("relevancy", item.relevancy))
            inline = encode_features(features) if features else None
            slots.append(StagedSlot(key, item_id, position, time_ms, score=score, features=inline))
        if not slots:
            return "rankings with no items"
        self._stage.add_page(page)
        for slot in slots:
            self._stage.add_slot(slot)
        return None

    def _add_interaction(self, event: MetarankEvent, time_ms: int) -> str | None:
        action = self._required(event, "type").strip().lower()
        action = EXPOSURE if action == "impression" else action
        user = self._optional(event, "user")
        item = self._required(event, "item")
        value = _number(event.features().get("value"))
        if (ranking := self._optional(event, "ranking")) is None:
            self._stage.add_unmatched(UnmatchedAction(None, user, item, action, value, time_ms))
        elif not self._stage.add_action(StagedAction(ranking, item, action, value, time_ms, user)):
            return "repeated"
        return None


def _number(value: object) -> float | None:
    if (number := as_number(value)) is None and not is_absent(value):
        raise BadValueError(value, "is not a number, as a relevancy or an interaction's value must be")
    return number
