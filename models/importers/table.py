"""Imports a log that has one row for each item shown."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mirec.errors import InvalidInputError
from mirec.logs.writing import check_destination
from mirec.wire.events import EXPOSURE
from models.importers.assembly import undescribed, write_staged
from models.importers.catalogue import channel_name
from models.importers.cells import as_id
from models.importers.columns import Reader, Spelling, survey
from models.importers.names import matching_form
from models.importers.options import ReadOptions
from models.importers.rows import Table, open_table
from models.importers.side_files import SideFile, feature_names, stage_side_file
from models.importers.staging import (
    Kind,
    Stage,
    StagedAction,
    StagedPage,
    StagedSlot,
    encode_features,
    open_stage,
)
from models.importers.summary import BadValueError, Summary
from models.importers.times import TimeReader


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


def import_table(
    paths: Sequence[Path],
    columns: LogColumns,
    out: Path,
    *,
    side_files: Mapping[Kind, SideFile],
    options: ReadOptions,
    overwrite: bool = False,
) -> Summary:
    check_destination(out, overwrite=overwrite)
    summary = Summary()
    with open_stage() as stage:
        features = {
            kind: stage_side_file(
                stage,
                side,
                kind,
                likely_ids=[getattr(columns, kind)],
                options=options,
                summary=summary.of(side.path),
            )
            for kind, side in side_files.items()
        }
        channel_feature = features.get("item", {}).get(matching_form(columns.channel))
        for path in paths:
            expected = (columns.user, columns.item, columns.time, *columns.labels.values())
            with open_table(path, expected, options, summary.of(path)) as table:
                _LogReader(table, columns, options, channel_optional=bool(channel_feature)).stage_rows(stage)
        summary.require_columns(options.lists, "--list")
        for kind, side in side_files.items():
            _check_join(stage, kind, side.path, summary)
        if columns.position and not columns.request:
            summary.notes.append(
                "--position orders the rows of a request, so without --request it is not used"
            )
        has_positions = bool(columns.position and columns.request)
        write_staged(
            stage,
            out,
            summary,
            channel_feature=channel_feature,
            has_positions=has_positions,
            overwrite=overwrite,
        )
    return summary


def _check_join(stage: Stage, kind: Kind, path: Path, summary: Summary) -> None:
    missing, total = undescribed(stage, kind)
    if total and missing == total:
        raise InvalidInputError(
            f"{path} has none of the log's {total:,} {kind}s; "
            f"check --{kind}-id, and that both files keep leading zeros"
        )
    summary.note(missing, f"of {total:,} {kind}s are not in {path}, so they have no features")


class _LogReader:
    def __init__(
        self, table: Table, columns: LogColumns, options: ReadOptions, *, channel_optional: bool
    ) -> None:
        self._table, self._options = table, options
        parts = ["user", "item", "time", "request", "position", "seen", "score"]
        if not channel_optional or table.find(columns.channel) is not None:
            parts.append("channel")
        at = {part: table.require(name, f"--{part}") for part in parts if (name := getattr(columns, part))}
        labels = {action: table.require(name, "--label") for action, name in columns.labels.items()}
        context = feature_names(
            table, [table.require(name, "--context") for name in columns.context], options
        )
        inline = feature_names(
            table, [table.require(name, "--item-feature") for name in columns.item_features], options
        )
        amounts = {part: at[part] for part in ("position", "seen", "score") if part in at}
        surveyed = {*amounts.values(), *labels.values(), *context, *inline, at.get("channel")}
        evidence, times = survey(
            table,
            [column for column in surveyed if column is not None],
            id_column=at["item"],
            time_column=at["time"],
        )
        spelling = Spelling(table, evidence, options)
        # Keyed by the group that a value belongs to, and its name there.
        self._readers: dict[tuple[str, str], tuple[int, Reader]] = {
            **{("part", part): (at[part], as_id) for part in ("user", "item", "request") if part in at},
            ("part", "time"): (
                at["time"],
                TimeReader(times, table.columns[at["time"]], options, table.summary),
            ),
            **{("part", part): (column, spelling.amount(column)) for part, column in amounts.items()},
            **{("label", action): (column, spelling.amount(column)) for action, column in labels.items()},
            **{("context", name): (column, spelling.feature(column)) for column, name in context.items()},
            **{("inline", name): (column, spelling.feature(column)) for column, name in inline.items()},
        }
        if "channel" in at:
            self._readers["part", "channel"] = (at["channel"], spelling.feature(at["channel"]))
        self._at = at

    def stage_rows(self, stage: Stage) -> None:
        summary = self._table.summary
        needed = [part for part in ("item", "time", "request") if part in self._at]
        for line, row in self._table.rows():
            # A row of totals has no item, and its other cells need not make sense.
            if row[self._at["item"]] in ("", None):
                summary.drop("with no item", line)
            elif (values := self._values(line, row)) is None:
                continue
            elif absent := [part for part in needed if part not in values["part"]]:
                summary.drop(f"with no {absent[0]}", line)
            elif not self._stage_row(stage, values):
                summary.drop("repeated", line)

    def _values(self, line: int, row: Sequence[Any]) -> dict[str, dict[str, Any]] | None:
        values: dict[str, dict[str, Any]] = {"part": {}, "label": {}, "context": {}, "inline": {}}
        for (group, name), (at, read) in self._readers.items():
            try:
                if (value := read(row[at])) is not None:
                    values[group][name] = value
            except BadValueError as error:
                self._table.summary.bad_row(
                    line, self._table.columns[at], error, skip=self._options.skip_bad_rows
                )
                return None
        return values

    def _stage_row(self, stage: Stage, values: Mapping[str, dict[str, Any]]) -> bool:
        part, context = values["part"], encode_features(values["context"])
        user, item, time_ms = part.get("user"), part["item"], part["time"]
        request = part.get("request") or _row_id(user, item, time_ms, context)
        key = f"{request}\x1f{user or ''}"
        stage.add_page(StagedPage(key, request, time_ms, user, None, context))
        for action, amount in values["label"].items():
            if amount > 0:
                stage.add_action(StagedAction(key, item, action, float(amount), time_ms, user))
        seen = part.get("seen", 0) > 0 if "seen" in self._at else None
        inline = encode_features(values["inline"]) if values["inline"] else None
        channel = channel_name(part.get("channel"))
        return stage.add_slot(
            StagedSlot(key, item, part.get("position"), time_ms, channel, part.get("score"), seen, inline)
        )


def _row_id(user: str | None, item: str, time_ms: int, context: bytes) -> str:
    """The same for a repeat of the row, wherever in whichever file it stands."""
    digest = hashlib.blake2b(f"{user}\x1f{item}\x1f".encode() + context, digest_size=8)
    return f"{time_ms}-{digest.hexdigest()}"
