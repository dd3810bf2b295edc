"""Reads a label's column, whose cells say whether an action happened: as a flag, an amount or a time."""

import operator
import re
import shlex
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from ingest.importers.event_types import (
    event_advice,
    event_flag,
    has_shown_type,
    is_named_for_types,
    type_name,
)
from ingest.importers.log_columns import ColumnTest
from ingest.readers.cells import is_absent
from ingest.readers.columns import CellReader
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError
from ingest.readers.times import TIME_COLUMN_NAME, TimeReader, is_plausible
from mirec.errors import InvalidInputError
from mirec.parsing.numbers import MAX_TEXT_LENGTH, lone_number
from mirec.parsing.times import epoch_number_ms, parse_written

_COMPARISONS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}
# Text with a whole date in it: a year, or a day, month and year in digits.
_DATE = re.compile(r"\d{4}\D+\d|\d\D+\d{4}|\d([-/.])\d\d?\1\d")
# What databases write for a time that was never set.
_NEVER = re.compile(r"0000-00-00|0001-01-01|1753-01-01|1899-12-3|1900-01-01|1969-12-31|1970-01-01|9999-12")
_CELLS_EXAMINED = 20_000
# A column with more distinct words than this holds something like URLs or order numbers.
_MAX_OUTCOME_WORDS = 20


class Outcome(NamedTuple):
    """What a label's cell says. The action happened if `amount` is above zero, at `time_ms` if known."""

    amount: float
    time_ms: int | None = None


OutcomeReader = Callable[[object], Outcome | None]
_YES = Outcome(1)
_NO = Outcome(0)


def outcome_reader(
    table: Table, index: int, test: ColumnTest, read_amount: CellReader, read_time: TimeReader | None
) -> OutcomeReader:
    """Return a function that reads the cells of a label's column, giving None for an empty one."""
    if test.operator in _COMPARISONS:
        return _threshold_reader(test, read_amount)
    if test.operator:
        return _equality_reader(test)
    column = table.columns[index]
    if is_named_for_types(column):
        table.summary.note(f"any number above zero in {column!r} is read as a yes; {event_advice(table)}")

    def as_time(cell: object) -> Outcome:
        table.summary.infer(f"a time in {column!r} means yes, and a blank means no")
        if _NEVER.match(str(cell)):
            return _NO
        try:
            return Outcome(1, read_time.read(cell) if read_time else None)
        except BadValueError:
            # It is written otherwise than the log's own times, so the page's time stands in.
            return _YES

    holds_epochs = bool(TIME_COLUMN_NAME.search(column)) and _holds_epochs(table, index)

    def read(cell: object) -> Outcome | None:
        try:
            amount = read_amount(cell)
        except BadValueError:
            if isinstance(cell, date) or (isinstance(cell, str) and _is_written_time(cell)):
                return as_time(cell)
            raise
        if amount is None:
            return None
        if amount <= 0:
            return _NO
        return as_time(cell) if holds_epochs else Outcome(amount)

    return read


def _is_written_time(text: str) -> bool:
    if _NEVER.match(text):
        return True
    for day_first in (False, True) if _DATE.search(text) and len(text) <= MAX_TEXT_LENGTH else ():
        with suppress(ValueError, OverflowError):
            parse_written(text, day_first=day_first, ignore_abbreviations=True)
            return True
    return False


def _threshold_reader(test: ColumnTest, read_amount: CellReader) -> OutcomeReader:
    threshold = lone_number(test.operand)
    if threshold is None:
        raise InvalidInputError(
            f"expected a number after {test.column}{test.operator}, not {test.operand!r}", field="--label"
        )
    compare = _COMPARISONS[test.operator]

    def read(cell: object) -> Outcome:
        amount = read_amount(cell)
        return _YES if amount is not None and compare(amount, threshold) else _NO

    return read


def _equality_reader(test: ColumnTest) -> OutcomeReader:
    """Return a reader for `COL=a,b` or `COL!=a,b`. An empty cell is a no under both."""
    listed = set(map(type_name, test.operand.split(",")))

    @lru_cache(1000)
    def from_text(text: str) -> Outcome:
        return _YES if (type_name(text) in listed) == (test.operator == "=") else _NO

    def read(cell: object) -> Outcome:
        return _NO if is_absent(cell) and type_name(cell) not in listed - {None} else from_text(str(cell))

    return read


def _holds_epochs(table: Table, index: int) -> bool:
    """Return whether all the column's numbers above zero are plausible as epoch times, and it has any."""
    found = False
    for _, row in table.preview():
        number = lone_number(str(row[index]))
        if number and number > 0:
            if not is_plausible(epoch_number_ms(number)):
                return False
            found = True
    return found


def unreadable_label_advice(
    table: Table, action: str, index: int, item_index: int, read: OutcomeReader
) -> str | None:
    """Say how to read a label's column if skipping its bad cells would lose most of the actions."""
    bad: Counter[str] = Counter()
    bad_count = 0
    yes_count = 0
    packed_items = 0
    for _, row in table.preview():
        if bad_count + yes_count >= _CELLS_EXAMINED:
            break
        try:
            yes_count += (read(row[index]) or _NO).amount > 0
        except BadValueError:
            bad[str(row[index])] += 1
            bad_count += 1
            packed_items += bool(re.search(r"[|;, ]", str(row[item_index])))
    if yes_count >= bad_count:
        return None
    column = table.columns[index]
    words = [word for word, _ in bad.most_common()]
    if packed_items > bad_count / 2:
        item = table.columns[item_index]
        return f"if {item!r} lists the items of a page, add --list {shlex.quote(item)}"
    as_events = f"if the column has the types of events, add {event_flag(table, column, words, action)}"
    if has_shown_type(words):
        return as_events
    if yes_count or (bad_count == 1 and re.search(r"\d", words[0])):
        return f"fix it, since skipping such rows could lose most of {action!r}"
    # The shortest word that has the action in it, which tells `clicked` from `not clicked`, or the rarest.
    alike = [word for word in words if action.lower() in word.lower()]
    word = min(alike, key=len) if alike else words[-1]
    listed = shlex.quote(f"{action}={column}={word}")
    as_outcomes = f"if each row is an item shown, name the values that mean yes, as in --label {listed}"
    if is_named_for_types(column):
        return f"{as_events}; or {as_outcomes}"
    if len(words) > _MAX_OUTCOME_WORDS:
        return f"if any value means yes, use --label {shlex.quote(f'{action}={column}!=')}"
    return f"{as_outcomes}; or {as_events}"
