"""Decides which columns to read from a file of actions, such as the clicks beside a log of impressions."""

import shlex
from pathlib import Path
from typing import NamedTuple

from ingest.importers.log_columns import LogColumns, parse_test
from ingest.readers.names import normalise_name
from ingest.readers.rows import Table
from ingest.readers.times import TIME_COLUMN_NAME
from mirec.errors import InvalidInputError


class ActionFile(NamedTuple):
    """A file or folder in which each row is `action`, or if that is None, the action of its event type."""

    action: str | None
    path: Path


def action_columns(table: Table, log: LogColumns, action: str | None) -> LogColumns:
    """Return those of the log's columns that the file has, which must be enough to find each row's page."""

    def if_present(name: str | None) -> str | None:
        return name if name and table.find(name) is not None else None

    user = if_present(log.user)
    item = if_present(log.item)
    request = if_present(log.request)
    if not request and not (user and item):
        raise _unmatchable_error(table, log)
    labels = {
        name: label
        for name, label in log.labels.items()
        if action in (None, name) and if_present(parse_test(label, table).column)
    }
    time = log.time and (if_present(log.time) or _likely_time_column(table, log, request))
    event = log.event if action is None else None
    return LogColumns(user, item or "", time, None, labels, request, event=event)


def _likely_time_column(table: Table, log: LogColumns, request: str | None) -> str | None:
    outcomes = set(map(normalise_name, log.outcome_columns()))
    names = [name for name in table.columns if TIME_COLUMN_NAME.search(name)]
    if len(names) > 1:
        names = [name for name in names if normalise_name(name) not in outcomes]
    if len(names) > 1 and not request:
        raise InvalidInputError(
            f"the actions' times could be in {names[0]!r} or {names[1]!r}; name one of them {log.time!r} in "
            f"{_columns_flag(table)}"
        )
    if len(names) != 1:
        table.summary.infer("the actions have no times, so each is dated as its page")
        return None
    table.summary.infer(f"the actions' times are in {names[0]!r}")
    return names[0]


def _unmatchable_error(table: Table, log: LogColumns) -> InvalidInputError:
    file = table.summary.file
    keys = [repr(log.request)] if log.request else []
    keys += [f"both {log.user!r} and {log.item!r}"] if log.user else []
    if not keys:
        problem = f"{file} is matched to the log by request, or by user and item; add --request or --user"
    else:
        problem = (
            f"{file} needs {' or '.join(keys)} to be matched to the log; "
            f"if it has other names for them, change those in {_columns_flag(table)}"
        )
    return InvalidInputError(problem, field="--actions")


def _columns_flag(table: Table) -> str:
    return "--columns " + shlex.quote(f"{table.summary.file}={','.join(table.columns)}")
