"""`mirec import table`: converts tabular logs, with their action and side files, to the log format."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ingest.importers.action_files import ActionFile, action_columns
from ingest.importers.assembly import count_without_features, write_staged
from ingest.importers.checks import note_actions, note_channels
from ingest.importers.event_types import event_advice, rename_advice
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
from mirec.errors import InvalidInputError
from mirec.logs.writing import check_destination
from mirec.wire.times import iso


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
        job.check_actions()
        job.summary.require_columns(options.lists, "--list")
        job.summary.require_columns(options.ignored, "--ignore")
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
        # For each kind of side file, the name of the feature that each normalised column gives.
        self._features: dict[Kind, dict[str, str]] = {}
        # For each action whose skipped cells outnumber its yeses in a file: the file, and what to advise.
        self._unread_labels: dict[str, tuple[str, str]] = {}
        self._found_labels: set[str] = set()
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
            reader = RowReader(table, self._log_columns(table, logs), self._options)
            if not (reader.has_labels or reader.event_types or self._action_files):
                advice = (
                    event_advice(table) or "if the actions are rows of their own, use --event or --actions"
                )
                raise InvalidInputError(f"name a column of outcomes with --label ACTION=COL; {advice}")
            self._check_shown_types(reader)
            self._stager.add_log(reader, table.summary)
            self._remember(reader, table)

    def stage_action_files(self) -> None:
        for action, path in self._action_files:
            if action is None and not self._columns.event:
                raise InvalidInputError(
                    f"expected ACTION=FILE, such as click={path}, or --event with its column of types",
                    field="--actions",
                )
            for table in self._tables(data_files(path), is_main=False):
                columns = action_columns(table, self._columns, action)
                self._found_labels.update(columns.labels)
                reader = RowReader(table, columns, self._options, only_actions=True)
                self._stager.add_actions(reader, action, table.summary)
                self._remember(reader, table)

    def check_actions(self) -> None:
        """Match the actions that were logged apart, and fail if a whole kind of action would be lost."""
        columns = self._columns
        matched, total = match_actions(self._stage, has_requests=columns.request is not None)
        if total and not self._stage.count("SELECT 1 FROM pages LIMIT 1") and columns.event:
            raise InvalidInputError(
                f"no row has a type that means shown; the types are {', '.join(sorted(self._types))}",
                field="--event",
            )
        if total and not matched:
            raise InvalidInputError(
                f"none of the {total:,} actions belongs to an item shown; each needs its page's --request, "
                "and its --item if the page has several; or else its --user and --item, and no earlier time"
            )
        for action, (file, advice) in self._unread_labels.items():
            if not self._stage.execute("SELECT 1 FROM actions WHERE type = ? LIMIT 1", (action,)).fetchone():
                raise InvalidInputError(f"skipping the bad rows of {file} leaves no {action!r}; {advice}")
        for action in sorted(columns.labels.keys() - self._found_labels):
            self.summary.notes.append(f"no file has the column of --label {action}={columns.labels[action]}")

    def write(self, out: Path, *, overwrite: bool) -> None:
        columns = self._columns
        notes = self.summary.notes
        ordered = bool(columns.position and (columns.request or self._has_pages))
        if columns.position and not ordered:
            notes.append("--position orders a request's rows, so without --request it is not used")
        if not columns.time:
            start = iso(UNDATED_START_MS / 1000)
            notes.append(f"with no --time, rows are taken in the files' order, a second apart from {start}")
        channel = self._side_feature("item", columns.channel)
        write_staged(
            self._stage,
            out,
            self.summary,
            channel_feature=channel,
            has_positions=ordered,
            overwrite=overwrite,
        )
        if not self.summary.users:
            cause = f"no row has a user in {columns.user!r}" if columns.user else "there is no --user"
            notes.append(f"{cause}, so every page is anonymous")
        is_split = columns.channel and self._options.list_separator(columns.channel)
        note_channels(self.summary, None if is_split else columns.channel)
        note_actions(self._stage, self.summary, columns.labels)
        if columns.event and self.summary.actions and "click" not in self.summary.actions:
            advice = rename_advice(
                parse_test(columns.event).column, next(iter(self.summary.actions)), "click"
            )
            notes.append(f"no action is named 'click', so pages have no history; {advice}")

    def _tables(self, files: Sequence[Path], *, is_main: bool) -> Iterator[Table]:
        expected = self._columns.expected_names()
        if not is_main and self._columns.request:
            expected.append(self._columns.request)
        for path in files:
            summary = self.summary.add_file(path)
            partitions = partition_values(path.absolute())
            with open_table(
                path, expected, self._options, summary, is_main=is_main, partitions=partitions
            ) as table:
                yield table

    def _side_feature(self, kind: Kind, column: str | None) -> str | None:
        return self._features.get(kind, {}).get(normalise_name(column)) if column else None

    def _require_unless_in_side_file(self, table: Table, column: str | None, flag: str, kind: Kind) -> None:
        if column and not self._side_feature(kind, column):
            where = f" (not in --{kind}s)" if kind in self._features else ""
            table.require(column, flag + where, f"or leave {flag} out")

    def _log_columns(self, table: Table, logs: Sequence[Path]) -> LogColumns:
        """Return the columns to read from a log, without those that are left to the files of actions."""
        columns = self._columns
        apart = {file.action for file in self._action_files}
        labels = {}
        for action, label in columns.labels.items():
            column = parse_test(label, table).column
            if table.find(column) is not None:
                labels[action] = label
            elif not (apart & {action, None} or (columns.event and column == action)):
                table.require(column, "--label", event_advice(table) or _actions_advice(action, logs))
        self._found_labels.update(labels)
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

    def _remember(self, reader: RowReader, table: Table) -> None:
        self._has_pages |= reader.has_pages
        self._types.update(reader.event_types.actions if reader.event_types else ())
        for action, adviser in reader.label_advisers.items():
            if advice := adviser():
                self._unread_labels.setdefault(action, (table.summary.file, advice))


def _actions_advice(action: str, logs: Sequence[Path]) -> str:
    """Name the flag for a file of actions, with the log that is likeliest to be one if there are several."""
    named = [log for log in logs if action.lower() in log.name.lower()]
    likely = (named or sorted(logs, key=lambda log: log.stat().st_size if log.exists() else 0))[0]
    file = str(likely) if len(logs) > 1 else "FILE"
    return f"if another file has a row for each {action}, add --actions {shlex.quote(f'{action}={file}')}"


def _check_join(stage: Stage, kind: Kind, path: Path, summary: Summary) -> None:
    """Note how many of the log's items or users the side file lacks, and fail if it lacks them all."""
    missing, total = count_without_features(stage, kind)
    if total and missing == total:
        raise InvalidInputError(
            f"{path} has none of the log's {total:,} {kind}s; "
            f"check --{kind}-id, and that both files keep leading zeros"
        )
    summary.note(missing, f"of {total:,} {kind}s are not in {path}, so they have no features")
