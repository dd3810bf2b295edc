"""Reads a label's column, whose cells say whether an action happened: as a flag, an amount or a time."""

import operator
import re
import shlex
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import NamedTuple

from ingest.importers.event_types import type_name
from ingest.importers.log_columns import ColumnTest
from ingest.readers.cells import is_absent
from ingest.readers.columns import CellReader, cached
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


class LabelValue(NamedTuple):
    """What a label's cell says. The action happened if `amount` is above zero, at `time_ms` if known."""

    amount: float
    time_ms: int | None = None


LabelReader = Callable[[object], LabelValue | None]
_YES = LabelValue(1)
_NO = LabelValue(0)


def outcome_reader(
    table: Table, index: int, test: ColumnTest, read_amount: CellReader, read_time: TimeReader | None
) -> LabelReader:
    """Return a function that reads the cells of a label's column, giving None for an empty one."""
    if test.operator in _COMPARISONS:
        return _threshold_reader(test, read_amount)
    if test.operator:
        return _equality_reader(test)
    column = table.columns[index]

    def as_time(cell: object) -> LabelValue:
        table.summary.infer(f"a time in {column!r} means yes, and a blank means no")
        if _NEVER.match(str(cell)):
            return _NO
        if read_time is None:
            return _YES
        try:
            time_ms = read_time.read(cell)
        except BadValueError:
            # It is written otherwise than the log's own times, so the page's time stands in.
            return _YES
        return LabelValue(1, read_time.plausible(cell, time_ms))

    holds_epochs = bool(TIME_COLUMN_NAME.search(column)) and _holds_epochs(table, index)

    def read(cell: object) -> LabelValue | None:
        try:
            amount = read_amount(cell)
        except BadValueError:
            if isinstance(cell, date) or (isinstance(cell, str) and _is_written_time(cell)):
                return as_time(cell)
            raise BadValueError(
                cell, f"is not yes, no, an amount or a time ({label_advice(column)})"
            ) from None
        if amount is None:
            return None
        if amount <= 0:
            return _NO
        return as_time(cell) if holds_epochs else LabelValue(amount)

    return read


def label_advice(column: str) -> str:
    """Name the flags for a column whose cells are not plain outcomes."""
    name = shlex.quote(column)
    return f"--label ACTION={name}=VALUE names what means yes, and --event {name} reads types of events"


def _is_written_time(text: str) -> bool:
    if _NEVER.match(text):
        return True
    for day_first in (False, True) if _DATE.search(text) and len(text) <= MAX_TEXT_LENGTH else ():
        with suppress(ValueError, OverflowError):
            parse_written(text, day_first=day_first, ignore_abbreviations=True)
            return True
    return False


def _threshold_reader(test: ColumnTest, read_amount: CellReader) -> LabelReader:
    threshold = lone_number(test.operand)
    if threshold is None:
        raise InvalidInputError(
            f"expected a number after {test.column}{test.operator}, not {test.operand!r}", field="--label"
        )
    compare = _COMPARISONS[test.operator]

    def read(cell: object) -> LabelValue:
        amount = read_amount(cell)
        return _YES if amount is not None and compare(amount, threshold) else _NO

    return read


def _equality_reader(test: ColumnTest) -> LabelReader:
    """Return a reader for `COL=a,b` or `COL!=a,b`. An empty cell is a no under both."""
    listed = set(map(type_name, test.operand.split(",")))

    @cached
    def from_text(text: str) -> LabelValue:
        return _YES if (type_name(text) in listed) == (test.operator == "=") else _NO

    def read(cell: object) -> LabelValue:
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
