"""Reads the named columns of a log that has one row for each item shown."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ingest.importers.catalogue import channel_name
from ingest.importers.side_files import feature_names
from ingest.importers.staging import Stage, StagedAction, StagedPage, StagedSlot, encode_features
from ingest.readers.cells import as_id
from ingest.readers.columns import Reader, Spelling, survey
from ingest.readers.names import matching_form
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError
from ingest.readers.times import TimeReader
from mirec.errors import InvalidInputError
from mirec.wire.events import EXPOSURE


@dataclass(frozen=True)
class LogColumns:
    """The columns that play each part. No other column of the log is read."""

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
        outcomes = {matching_form(column) for column in (*self.labels.values(), self.seen) if column}
        for column in (*self.context, *self.item_features, self.channel, self.score):
            if column and matching_form(column) in outcomes:
                raise InvalidInputError(
                    f"{column!r} is an outcome, so the model cannot have it as an input too"
                )


class _Cell(NamedTuple):
    """Where one of a row's values comes from, and under which group and name it goes."""

    group: str
    name: str
    at: int
    read: Reader


def stage_log(stage: Stage, table: Table, columns: LogColumns, options: ReadOptions) -> None:
    """The channel's column may be absent, since an items file can hold it instead."""
    cells, summary = _cells(table, columns, options), table.summary
    item_at = table.require(columns.item, "--item")
    needed = ("item", "time", "request") if columns.request else ("item", "time")
    for line, row in table.rows():
        # A row of totals has no item, and its other cells need not make sense.
        if row[item_at] in ("", None):
            summary.drop("with no item", line)
            continue
        values: dict[str, dict[str, Any]] = {"part": {}, "label": {}, "context": {}, "inline": {}}
        for group, name, at, read in cells:
            try:
                if (value := read(row[at])) is not None:
                    values[group][name] = value
            except BadValueError as error:
                summary.bad_row(line, table.columns[at], error, skip=options.skip_bad_rows)
                break
        else:
            if absent := [part for part in needed if part not in values["part"]]:
                summary.drop(f"with no {absent[0]}", line)
            elif not _stage_row(stage, values, tracks_views=columns.seen is not None):
                summary.drop("repeated", line)


def _cells(table: Table, columns: LogColumns, options: ReadOptions) -> list[_Cell]:
    def parts(*names: str) -> dict[tuple[str, str], int]:
        given = {name: column for name in names if (column := getattr(columns, name))}
        return {("part", name): table.require(column, f"--{name}") for name, column in given.items()}

    def features_of(group: str, names: Sequence[str], flag: str) -> dict[tuple[str, str], int]:
        found = feature_names(table, [table.require(name, flag) for name in names], options)
        return {(group, name): at for at, name in found.items()}

    ids, time_at = parts("user", "item", "request"), table.require(columns.time, "--time")
    amounts = parts("position", "seen", "score")
    amounts |= {("label", action): table.require(name, "--label") for action, name in columns.labels.items()}
    features = features_of("context", columns.context, "--context")
    features |= features_of("inline", columns.item_features, "--item-feature")
    if table.find(columns.channel) is not None:
        features |= parts("channel")
    surveyed = {*amounts.values(), *features.values()}
    evidence, times = survey(table, surveyed, id_column=ids["part", "item"], time_column=time_at)
    spelling = Spelling(table, evidence, options)
    return [
        *(_Cell(*place, at, as_id) for place, at in ids.items()),
        _Cell("part", "time", time_at, TimeReader(times, table.columns[time_at], options, table.summary)),
        *(_Cell(*place, at, spelling.amount(at)) for place, at in amounts.items()),
        *(_Cell(*place, at, spelling.feature(at)) for place, at in features.items()),
    ]


def _stage_row(stage: Stage, values: Mapping[str, dict[str, Any]], *, tracks_views: bool) -> bool:
    """False for a repeat."""
    part, context = values["part"], encode_features(values["context"])
    user, item, time_ms = part.get("user"), part["item"], part["time"]
    request = part.get("request") or _row_id(user, item, time_ms, context)
    key = f"{request}\x1f{user or ''}"
    stage.add_page(StagedPage(key, request, time_ms, user, None, context))
    for action, amount in values["label"].items():
        if amount > 0:
            stage.add_action(StagedAction(key, item, action, float(amount), time_ms, user))
    seen = part.get("seen", 0) > 0 if tracks_views else None
    inline = encode_features(values["inline"]) if values["inline"] else None
    position, channel, score = part.get("position"), channel_name(part.get("channel")), part.get("score")
    return stage.add_slot(StagedSlot(key, item, position, time_ms, channel, score, seen, inline))


def _row_id(user: str | None, item: str, time_ms: int, context: bytes) -> str:
    """The same for a repeat of the row, wherever in whichever file it stands."""
    digest = hashlib.blake2b(f"{user}\x1f{item}\x1f".encode() + context, digest_size=8)
    return f"{time_ms}-{digest.hexdigest()}"
