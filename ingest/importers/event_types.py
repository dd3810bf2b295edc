"""Reads a log in which each row is an event, and a column has its type: shown, or the name of an action."""

import re
import shlex
from collections import Counter
from typing import NamedTuple

from ingest.importers.log_columns import LogColumns, parse_test
from ingest.readers.cells import is_empty
from ingest.readers.names import normalise_name
from ingest.readers.rows import Table
from mirec.errors import InvalidInputError
from mirec.features.values import as_category
from mirec.wire.events import EXPOSURE

# The types that mean shown beyond doubt, the earliest in a page's life first.
_SHOWN_TYPES = ("served", "impression", "impressions", "impr", "imp", "shown", "show", "display", EXPOSURE)
# These may mean shown, or that the item's own page was opened.
_VIEW_TYPES = ("view", "viewed", "pv", "pageview", "page_view", "seen")
_TYPE_COLUMN_NAME = re.compile(r"(?:event|action|behaviou?r|interaction)(?:type|name)?")
_ACTION_TYPE = re.compile("click|purchase|buy|order|cart|watch|like")
_MAX_TYPES = 100


class EventTypes(NamedTuple):
    """A file's column of event types."""

    column_index: int
    # The types that mean shown. If there are none, the log has only actions.
    shown: frozenset[str]
    # The action that each other type stands for.
    actions: dict[str, str]


def type_name(cell: object) -> str | None:
    """Return the form in which words are compared: lower case, with 1.0 and true the same as 1."""
    return None if is_empty(cell) else (as_category(str(cell)) or "").lower() or None


def find_event_types(table: Table, event: str, columns: LogColumns, *, only_actions: bool) -> EventTypes:
    """Find the column that `event` names, and decide what each of its types means.

    A type is the action of its own name, unless a label such as `click=TYPE_COLUMN=tap` renames it.
    """
    test = parse_test(event, table)
    if test.operator not in ("", "="):
        raise InvalidInputError("expected COL or COL=TYPE, such as type=impression", field="--event")
    index = table.require(test.column, "--event")
    types = _distinct_types(table, index)
    shown = frozenset(filter(None, map(type_name, test.operand.split(","))))
    if not shown and not only_actions:
        shown = frozenset([name for name in _SHOWN_TYPES if name in types][:1])
        for name in shown:
            table.summary.infer(f"the type {name!r} means shown")
        if types and not shown and not columns.impressions:
            # Items are shown more often than they are acted on.
            likely = [name for name in _VIEW_TYPES if name in types]
            if likely := likely or [
                name for name in types[:1] if types[1:] and not _ACTION_TYPE.search(name)
            ]:
                flag = shlex.quote(f"{test.column}={likely[0]}")
                raise InvalidInputError(
                    f"no type in {table.summary.file} is known to mean shown; "
                    f"name those that do, as in --event {flag}"
                )
            table.summary.infer("no type means shown, so each row shows its own item")
    # Beside another type that means shown, an impression means that the item came into view.
    actions = {name: EXPOSURE if name == "impression" else name for name in types if name not in shown}
    for action, label in columns.labels.items():
        rename = parse_test(label, table)
        if rename.operator == "=" and table.find(rename.column) == index:
            actions |= {name: action for name in map(type_name, rename.operand.split(",")) if name}
    return EventTypes(index, shown, actions)


def _distinct_types(table: Table, index: int) -> list[str]:
    """Return the column's types, commonest first."""
    counts: Counter[str] = Counter()
    for _, row in table.preview():
        if row[index] is not None:
            counts[str(row[index])] += 1
        if len(counts) > _MAX_TYPES:
            raise InvalidInputError(
                f"{table.columns[index]!r} has over {_MAX_TYPES} values, so it is not a column of types",
                field="--event",
            )
    return list(dict.fromkeys(filter(None, (type_name(word) for word, _ in counts.most_common()))))


def is_named_for_types(column: str) -> bool:
    return _TYPE_COLUMN_NAME.fullmatch(normalise_name(column)) is not None
