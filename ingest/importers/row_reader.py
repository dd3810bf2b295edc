"""Finds a log's named columns in one file, infers their formats, and reads each row's values."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from ingest.importers.event_types import EventTypes, find_event_types, is_named_for_types, type_name
from ingest.importers.labels import label_advice, outcome_reader
from ingest.importers.log_columns import ColumnTest, LogColumns, parse_test
from ingest.importers.page_rows import ColumnRoles, expand_pages
from ingest.importers.side_files import feature_names, history_reader
from ingest.readers.cells import is_empty
from ingest.readers.columns import CellReader, ColumnFormats, gather_evidence
from ingest.readers.ids import id_reader
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError
from ingest.readers.times import TimeReader
from mirec.errors import InvalidInputError

# A row's values by group and name. The groups are "role" (user, item, time and so on), "label", "context",
# and "inline" for an item feature in the log. An empty cell gives no value.
Values = dict[str, dict[str, Any]]
_Columns = dict[tuple[str, str], int]


class _ColumnReader(NamedTuple):
    """How to read one column: its value is `read(row[column_index])`, stored under `group` and `name`."""

    group: str
    name: str
    column_index: int
    read: CellReader


class RowReader:
    """Reads one file of a log. The channel and history columns may be absent, as side files can have them.

    `known` are the names of the features in earlier files.
    """

    def __init__(
        self,
        table: Table,
        columns: LogColumns,
        options: ReadOptions,
        known: list[str],
        *,
        only_actions: bool = False,
    ) -> None:
        self._table = table
        self._options = options
        self.event_types: EventTypes | None = None
        if columns.event:
            self.event_types = find_event_types(table, columns.event, columns, only_actions=only_actions)
        self._tests = {action: parse_test(label, table) for action, label in columns.labels.items()}
        self._ids = self._role_columns(columns, "user", "item", "request")
        self._others = self._role_columns(columns, "time")
        self._amounts = self._role_columns(columns, "position", "seen", "score")
        self._labels = self._label_columns()
        self._features = self._feature_columns("context", columns.context, "--context", known)
        self._features |= self._feature_columns("inline", columns.item_features, "--item-feature", known)
        if columns.channel and (channel := table.find(columns.channel)) is not None:
            self._features["role", "channel"] = channel
        if columns.history and (history := table.find(columns.history)) is not None:
            self._others["role", "history"] = history
        if self.event_types:
            self._others["role", "event"] = self.event_types.column_index
        # Whether each row is a whole page.
        self.has_pages = not only_actions and self._expand_pages(columns)
        self._readers = self._column_readers()
        # The columns other than the item's that have had a value so far.
        self.filled: set[str] = set()
        # For each action, how many of its label's cells could not be read.
        self.unread_labels: Counter[str] = Counter()

    @property
    def has_labels(self) -> bool:
        return bool(self._labels)

    def rows(self) -> Iterator[tuple[int, Values]]:
        """Yield each readable row's line and values."""
        table = self._table
        id_index = self._ids.get(("role", "item"))
        event_readers = [reader for reader in self._readers if reader[:2] == ("role", "event")]
        unfilled = {reader for reader in self._readers if reader[:2] != ("role", "item")}
        for line, row in table.rows():
            # A row of totals has no item, and its other cells may not parse.
            has_item = id_index is None or row[id_index] not in ("", None)
            values: Values = {"role": {}, "label": {}, "context": {}, "inline": {}}
            for group, name, index, read in self._readers if has_item else event_readers:
                try:
                    if (value := read(row[index])) is not None:
                        values[group][name] = value
                except BadValueError as error:
                    self.unread_labels.update([name] if group == "label" else ())
                    table.bad_rows.add(line, table.columns[index], error)
                    break
            else:
                for group, name, index, _ in unfilled:
                    if name in values[group] and not is_empty(row[index]) and row[index] != []:
                        self.filled.add(table.columns[index])
                        unfilled = {reader for reader in unfilled if reader.column_index != index}
                yield line, values

    def _role_columns(self, columns: LogColumns, *roles: str) -> _Columns:
        given = {role: column for role in roles if (column := getattr(columns, role))}
        return {("role", role): self._table.require(column, f"--{role}") for role, column in given.items()}

    def _feature_columns(self, group: str, names: Sequence[str], flag: str, known: list[str]) -> _Columns:
        found = feature_names(self._table, [self._table.require(name, flag) for name in names], known)
        return {(group, name): index for index, name in found.items()}

    def _label_columns(self) -> _Columns:
        """Find the labels' columns, other than the column of event types, which needs no label."""
        types_index = self.event_types.column_index if self.event_types else None
        found = {action: self._table.require(test.column, "--label") for action, test in self._tests.items()}
        return {("label", action): index for action, index in found.items() if index != types_index}

    def _expand_pages(self, columns: LogColumns) -> bool:
        """If each row is a page, read the table through its expansion to items, and return True."""
        item = self._ids["role", "item"]
        by_role = self._amounts | self._features | self._others
        outcomes = {*self._labels.values(), by_role.get(("role", "seen"))}
        attributes = {by_role.get(("role", role)) for role in ("position", "score", "channel")}
        attributes |= {index for (group, _), index in self._features.items() if group == "inline"}
        impressions = self._role_columns(columns, "impressions").get(("role", "impressions"))
        roles = ColumnRoles(
            item, impressions, _present(outcomes), _present(attributes), by_role.get(("role", "event"))
        )
        pages = expand_pages(self._table, roles, self._options)
        if pages is None:
            return False
        self._table = pages.table
        self._ids["role", "item"] = pages.item_index
        self._others["role", "digest"] = pages.digest_index
        if self._amounts.get(("role", "position")) in (None, item if impressions is None else impressions):
            self._amounts.pop(("role", "position"), None)
            self._others["role", "position"] = pages.order_index
        if pages.is_packed and not self._labels:
            self._tests["click"] = ColumnTest(columns.item)
            self._labels["label", "click"] = item
        return True

    def _column_readers(self) -> list[_ColumnReader]:
        """Infer the columns' formats in one pass over the file, and return their readers."""
        table = self._table
        time_index = self._others.get(("role", "time"))
        evidence, time_evidence = gather_evidence(
            table,
            {*self._amounts.values(), *self._labels.values(), *self._features.values()},
            id_column=self._ids.get(("role", "item"), next(iter(self._ids.values()))),
            time_column=time_index,
        )
        formats = ColumnFormats(table, evidence, self._options)
        time_name = "" if time_index is None else table.columns[time_index]
        read_time = TimeReader(time_evidence, time_name, self._options, table.summary)

        def label_reader(action: str, index: int) -> CellReader:
            # A click's own time means nothing beside pages that are dated by their order.
            clock = None if time_index is None else read_time
            test = self._tests[action]
            if is_named_for_types(test.column) and not test.operator and evidence[index].kind == "number":
                problem = f"{test.column!r} may number the types of events; {label_advice(test.column)}"
                raise InvalidInputError(problem, field="--label")
            return outcome_reader(table, index, test, formats.amount_reader(index), clock)

        def other_reader(role: str, index: int) -> CellReader:
            if role == "history":
                return history_reader(table, index, self._options)
            known: dict[str, CellReader] = {"time": read_time, "event": type_name}
            return known.get(role, lambda cell: cell)

        builders: list[tuple[_Columns, Callable[[str, int], CellReader]]] = [
            (self._ids, lambda role, _: id_reader(role, table.summary)),
            (self._others, other_reader),
            (self._amounts, lambda _, index: formats.amount_reader(index)),
            (self._labels, label_reader),
            (self._features, lambda _, index: formats.feature_reader(index)),
        ]
        return [
            _ColumnReader(group, name, index, build(name, index))
            for found, build in builders
            for (group, name), index in found.items()
        ]


def _present(indexes: set[int | None]) -> set[int]:
    return {index for index in indexes if index is not None}
