"""`mirec import table`: converts tabular logs, with their action and side files, to the log format."""

import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ingest.importers.action_files import ActionFile, action_columns
from ingest.importers.assembly import count_without_features, require_pages, write_staged
from ingest.importers.checks import check_matches, check_zones, note_actions, note_channels
from ingest.importers.labels import label_advice
from ingest.importers.log_columns import LogColumns, parse_test
from ingest.importers.log_rows import UNDATED_START_MS, LogStager
from ingest.importers.matching import match_actions
from ingest.importers.row_reader import RowReader
from ingest.importers.side_files import SideFile, stage_side_file
from ingest.importers.staging import Kind, Stage, open_stage
from ingest.readers.folders import data_files, partition_values
from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table, open_table
from ingest.readers.summary import Summary
from ingest.readers.times import TIME_COLUMN_NAME
from mirec.errors import InvalidInputError
from mirec.logs.writing import check_destination
from mirec.wire.times import iso

_ACTIONS_APART = "if the actions are rows of their own, use --event COL or --actions ACTION=FILE instead"


def import_table(
    paths: Sequence[Path],
    columns: LogColumns,
    out: Path,
    *,
    side_files: Mapping[Kind, SideFile],
    options: ReadOptions,
    action_files: Sequence[ActionFile] = (),
    overwrite: bool = False,
) -> Summary:
    """Import the logs at `paths`, which are files or folders, to the log folder `out`."""
    check_destination(out, overwrite=overwrite)
    action_paths = [file.path.resolve() for file in action_files]
    not_logs = [out, *action_paths, *(side.path for side in side_files.values())]
    logs = [
        file for path in paths if path.resolve() not in action_paths for file in data_files(path, not_logs)
    ]
    if not logs:
        raise InvalidInputError("name a log of the items shown, beside the files of actions")
    options.check_files([*logs, *not_logs[1:]])
    with open_stage() as stage:
        job = _TableImport(stage, columns, action_files, options)
        for kind, side in side_files.items():
            job.stage_side_file(kind, side)
        job.stage_logs(logs)
        job.stage_action_files()
        job.summary.require_columns(options)
        check_zones(job.summary, options)
        job.check_actions()
        job.check_named_columns()
        for kind, side in side_files.items():
            _check_join(stage, kind, side.path, job.summary)
        job.write(out, overwrite=overwrite)
    return job.summary


class _TableImport:
    """The steps of one import, and what the earlier ones found out for the later."""

    def __init__(
        self, stage: Stage, columns: LogColumns, action_files: Sequence[ActionFile], options: ReadOptions
    ) -> None:
        self.summary = Summary()
        self._stage = stage
        self._columns = columns
        self._action_files = action_files
        self._options = options
        self._stager = LogStager(stage, columns)
        # The names of the features in each kind of side file, and in the logs.
        self._features: dict[Kind, list[str]] = {}
        self._log_features: list[str] = []
        # The normalised names of the columns that have a value in some row.
        self._filled: set[str] = set()
        self._unread_labels: Counter[str] = Counter()
        self._types: set[str] = set()
        # The types that were taken to mean shown, as a set for each log.
        self._shown_types: set[frozenset[str]] = set()
        self._has_pages = False

    def stage_side_file(self, kind: Kind, side: SideFile) -> None:
        likely_id = getattr(self._columns, kind)
        if likely_id is None:
            raise InvalidInputError("needs --user, to join the users to the log", field="--users")
        history = self._columns.history if kind == "user" else None
        self._features[kind] = stage_side_file(
            self._stage, side, kind, self._options, self.summary, likely_id=likely_id, history=history
        )

    def stage_logs(self, logs: Sequence[Path]) -> None:
        for table in self._tables(logs, is_main=True):
            if table.delimiter and all(table.find(name) is None for name in self._columns.expected_names()):
                table.require(self._columns.item, "--item", "if it has no header, --columns gives it names")
            self._require_unless_in_side_file(table, self._columns.channel, "--channel", "item")
            self._require_unless_in_side_file(table, self._columns.history, "--history", "user")
            reader = RowReader(table, self._log_columns(table), self._options, self._log_features)
            if not (reader.has_labels or reader.event_types or self._action_files):
                raise InvalidInputError(
                    f"name a column of outcomes with --label ACTION=COL; {_ACTIONS_APART}"
                )
            self._check_shown_types(reader)
            self._stager.add_log(reader, table.bad_rows)
            self._remember(reader)

    def stage_action_files(self) -> None:
        for action, path in self._action_files:
            if action is None and not self._columns.event:
                raise InvalidInputError(
                    f"expected ACTION=FILE, such as click={path}, or --event with its column of types",
                    field="--actions",
                )
            for table in self._tables(data_files(path), is_main=False):
                columns = action_columns(table, self._columns, action)
                reader = RowReader(table, columns, self._options, [], only_actions=True)
                self._stager.add_actions(reader, action, table.bad_rows)
                self._remember(reader)

    def check_actions(self) -> None:
        """Match the actions that were logged apart, and stop if that or skipping bad rows loses too many."""
        match_actions(self._stage)
        for action, unread in self._unread_labels.items():
            if unread > self._count_of(action):
                advice = label_advice(parse_test(self._columns.labels[action]).column)
                raise InvalidInputError(f"skipping the bad rows could lose most of {action!r}; {advice}")
        if self._types and not self._stage.count("SELECT 1 FROM pages LIMIT 1"):
            raise InvalidInputError(
                f"no row has a type that means shown; the types are {', '.join(sorted(self._types))}",
                field="--event",
            )
        require_pages(self._stage, self.summary)
        advice = (
            "each needs its page's --request, and its --item if the page has several; or else its --user "
            "and --item, and no earlier time, so check that the times are in one zone (--timezone)"
        )
        check_matches(self._stage, self.summary, self._stager.dropped_actions, advice)

    def check_named_columns(self) -> None:
        """Stop if a flag names a column, or a label names a value, that no row has."""
        columns = self._columns
        if columns.history and self._stage.count("SELECT 1 FROM histories WHERE length(json) > 2 LIMIT 1"):
            self._filled.add(normalise_name(columns.history))
        for flag, text in columns.by_flag():
            column = parse_test(text).column
            if flag not in ("--item", "--channel") and self._filled.isdisjoint(
                map(normalise_name, (text, column))
            ):
                raise InvalidInputError(f"no row has a value in a column {column!r}", field=flag)
        for action, label in columns.labels.items():
            if (test := parse_test(label)).operator == "=" and not self._count_of(action):
                raise InvalidInputError(f"no row has {test.operand!r} in {test.column!r}", field="--label")

    def _count_of(self, action: str) -> int:
        return self._stage.count("SELECT 1 FROM actions WHERE type = ?", action)

    def write(self, out: Path, *, overwrite: bool) -> None:
        columns = self._columns
        notes = self.summary.notes
        ordered = bool(columns.position and (columns.request or self._has_pages))
        if columns.position and not ordered:
            notes.append("--position orders a request's rows, so without --request it is not used")
        if not columns.time:
            start = iso(UNDATED_START_MS / 1000)
            notes.append(f"with no --time, rows are taken in the files' order, a second apart from {start}")
        no_channel = InvalidInputError(f"no item shown has a value in {columns.channel!r}", field="--channel")
        write_staged(
            self._stage,
            out,
            self.summary,
            channel_feature=self._side_feature("item", columns.channel),
            if_no_channel=no_channel if columns.channel else None,
            has_positions=ordered,
            overwrite=overwrite,
        )
        if not columns.user:
            notes.append("there is no --user, so every page is anonymous")
        note_channels(self.summary)
        note_actions(self.summary, columns.labels)
        if columns.event and self.summary.actions and "click" not in self.summary.actions:
            flag = shlex.quote(f"click={parse_test(columns.event).column}={next(iter(self.summary.actions))}")
            notes.append(f"no action is named 'click', so pages have no history; --label {flag} renames one")

    def _tables(self, files: Sequence[Path], *, is_main: bool) -> Iterator[Table]:
        expected = self._columns.expected_names()
        if not is_main and self._columns.request:
            expected.append(self._columns.request)

        def is_used(name: str) -> bool:
            return self._columns.is_used(name) or (not is_main and bool(TIME_COLUMN_NAME.search(name)))

        for path in files:
            summary = self.summary.add_file(path)
            partitions = partition_values(path.absolute())
            with open_table(
                path, expected, self._options, summary, is_used, is_main=is_main, partitions=partitions
            ) as table:
                yield table

    def _side_feature(self, kind: Kind, column: str | None) -> str | None:
        names = self._features.get(kind, ())
        alike = (name for name in names if column and normalise_name(name) == normalise_name(column))
        return column if column in names else next(alike, None)

    def _require_unless_in_side_file(self, table: Table, column: str | None, flag: str, kind: Kind) -> None:
        if column and not self._side_feature(kind, column):
            where = f" (not in --{kind}s)" if kind in self._features else ""
            table.require(column, flag + where, f"or leave {flag} out")

    def _log_columns(self, table: Table) -> LogColumns:
        """Return the columns to read from a log, without those that are left to the files of actions."""
        columns = self._columns
        apart = {file.action for file in self._action_files}
        labels = {}
        for action, label in columns.labels.items():
            column = parse_test(label, table).column
            if table.find(column) is not None:
                labels[action] = label
            elif not apart & {action, None}:
                table.require(column, "--label", _ACTIONS_APART)
        has_types = columns.event and table.find(parse_test(columns.event, table).column) is not None
        return replace(
            columns, labels=labels, event=columns.event if has_types or None not in apart else None
        )

    def _check_shown_types(self, reader: RowReader) -> None:
        """Fail if the logs differ in the type inferred to mean shown, as when one has only clicks."""
        if reader.event_types and reader.event_types.actions.keys() | reader.event_types.shown:
            self._shown_types.add(reader.event_types.shown)
        if len(self._shown_types) > 1:
            flag = shlex.quote(f"{self._columns.event}={min(frozenset.union(*self._shown_types))}")
            raise InvalidInputError(f"the files have different types; say which means shown: --event {flag}")

    def _remember(self, reader: RowReader) -> None:
        self._has_pages |= reader.has_pages
        self._types.update(reader.event_types.actions if reader.event_types else ())
        self._filled.update(map(normalise_name, reader.filled))
        self._unread_labels += reader.unread_labels


def _check_join(stage: Stage, kind: Kind, path: Path, summary: Summary) -> None:
    """Note how many of the log's items or users the side file lacks, and fail if it lacks them all."""
    missing, total = count_without_features(stage, kind)
    if total and missing == total:
        raise InvalidInputError(
            f"{path} has none of the log's {total:,} {kind}s; "
            f"check --{kind}-id, and that both files keep leading zeros"
        )
    summary.note(missing, f"of {total:,} {kind}s are not in {path}, so they have no features")
