"""Stages a log that has one row for each item shown."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ingest.importers.feature_history import channel_name
from ingest.importers.side_files import feature_names
from ingest.importers.staging import Stage, StagedAction, StagedPage, StagedSlot, encode_features
from ingest.readers.cells import as_id
from ingest.readers.columns import CellReader, ColumnFormats, gather_evidence
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError
from ingest.readers.times import TimeReader
from mirec.errors import InvalidInputError
from mirec.wire.events import EXPOSURE


@dataclass(frozen=True)
class LogColumns:
    """The name of the log's column for each role.

    No other column is read. `labels` maps each action to its column.
    """

    user: str
    item: str
    time: str
    channel: str
    labels: Mapping[str, str]
    request: str | None = None
    position: str | None = None
    seen: str | None = None
    score: str | None = None
    context: Sequence[str] = ()
    item_features: Sequence[str] = ()

    def __post_init__(self) -> None:
        if EXPOSURE in self.labels:
            raise InvalidInputError(
                "an exposure is not an action; name its column with --seen", field="--label"
            )
        outcomes = {normalise_name(column) for column in (*self.labels.values(), self.seen) if column}
        for column in (*self.context, *self.item_features, self.channel, self.score):
            if column and normalise_name(column) in outcomes:
                raise InvalidInputError(
                    f"{column!r} is an outcome, so the model cannot have it as an input too"
                )


class _ColumnReader(NamedTuple):
    """How to read one column: its value is `read(row[column_index])`, stored under `group` and `name`."""

    # "role" (user, item, time and so on), "label", "context", or "inline" for an item feature in the log.
    group: str
    name: str
    column_index: int
    read: CellReader


def stage_log(stage: Stage, table: Table, columns: LogColumns, options: ReadOptions) -> None:
    """Add the table's rows to `stage`.

    The channel column may be absent, since an items file can supply it.
    """
    readers = _column_readers(table, columns, options)
    summary = table.summary
    item_index = table.require(columns.item, "--item")
    needed = ("item", "time", "request") if columns.request else ("item", "time")
    for line, row in table.rows():
        # Check the item first: a row of totals has none, and its other cells may not parse.
        if row[item_index] in ("", None):
            summary.drop("with no item", line)
            continue
        values: dict[str, dict[str, Any]] = {"role": {}, "label": {}, "context": {}, "inline": {}}
        for group, name, index, read in readers:
            try:
                if (value := read(row[index])) is not None:
                    values[group][name] = value
            except BadValueError as error:
                summary.bad_row(line, table.columns[index], error, skip=options.skip_bad_rows)
                break
        else:
            if absent := [role for role in needed if role not in values["role"]]:
                summary.drop(f"with no {absent[0]}", line)
            elif not _stage_row(stage, values, tracks_views=columns.seen is not None):
                summary.drop("repeated", line)


def _column_readers(table: Table, columns: LogColumns, options: ReadOptions) -> list[_ColumnReader]:
    """Find the named columns, infer their formats in one pass over the file, and return their readers."""

    def role_columns(*names: str) -> dict[tuple[str, str], int]:
        given = {name: column for name in names if (column := getattr(columns, name))}
        return {("role", name): table.require(column, f"--{name}") for name, column in given.items()}

    def feature_columns(group: str, names: Sequence[str], flag: str) -> dict[tuple[str, str], int]:
        found = feature_names(table, [table.require(name, flag) for name in names], options)
        return {(group, name): index for index, name in found.items()}

    ids = role_columns("user", "item", "request")
    time_index = table.require(columns.time, "--time")
    amounts = role_columns("position", "seen", "score")
    amounts |= {("label", action): table.require(name, "--label") for action, name in columns.labels.items()}
    features = feature_columns("context", columns.context, "--context")
    features |= feature_columns("inline", columns.item_features, "--item-feature")
    if table.find(columns.channel) is not None:
        features |= role_columns("channel")
    inferred_columns = {*amounts.values(), *features.values()}
    evidence, time_evidence = gather_evidence(
        table, inferred_columns, id_column=ids["role", "item"], time_column=time_index
    )
    formats = ColumnFormats(table, evidence, options)
    return [
        *(_ColumnReader(*target, index, as_id) for target, index in ids.items()),
        _ColumnReader(
            "role",
            "time",
            time_index,
            TimeReader(time_evidence, table.columns[time_index], options, table.summary),
        ),
        *(_ColumnReader(*target, index, formats.amount_reader(index)) for target, index in amounts.items()),
        *(_ColumnReader(*target, index, formats.feature_reader(index)) for target, index in features.items()),
    ]


def _stage_row(stage: Stage, values: Mapping[str, dict[str, Any]], *, tracks_views: bool) -> bool:
    """Stage one row's page, slot and actions. Return False if the page already had this item."""
    roles = values["role"]
    context = encode_features(values["context"])
    user = roles.get("user")
    item = roles["item"]
    time_ms = roles["time"]
    request = roles.get("request") or _row_id(user, item, time_ms, context)
    key = f"{request}\x1f{user or ''}"
    stage.add_page(StagedPage(key, request, time_ms, user, None, context))
    for action, amount in values["label"].items():
        if amount > 0:
            stage.add_action(StagedAction(key, item, action, float(amount), time_ms, user))
    seen = roles.get("seen", 0) > 0 if tracks_views else None
    inline = encode_features(values["inline"]) if values["inline"] else None
    position = roles.get("position")
    channel = channel_name(roles.get("channel"))
    score = roles.get("score")
    return stage.add_slot(StagedSlot(key, item, position, time_ms, channel, score, seen, inline))


def _row_id(user: str | None, item: str, time_ms: int, context: bytes) -> str:
    """Derive a request id from a row's content, so that duplicates in any file get the same id."""
    digest = hashlib.blake2b(f"{user}\x1f{item}\x1f".encode() + context, digest_size=8)
    return f"{time_ms}-{digest.hexdigest()}"
