"""Decides, from all of a column's values, how each of them is spelled.

Only spelling is settled here. Whether a number is a quantity or a category, and whether text such as
"39,68" is a list, is up to the feature encoder, which must decide the same for features sent over HTTP.
"""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import Any

from ingest.readers import cells
from ingest.readers.names import matching_form
from ingest.readers.numbers import Mark, parse_number
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError
from ingest.readers.times import TimeEvidence
from mirec.errors import InvalidInputError
from mirec.wire.decoding import clipped

Reader = Callable[[Any], Any]
_BATCH_ROWS = 5000
_MAX_REMEMBERED = 2000
_FEW_WORDS = 3
_PAIR = re.compile(r"(0|[1-9]\d*),([1-9]\d*|0)")
_NAMED_AS_LIST = re.compile(
    r"tag|(.*[_ .])?(tags|ids|genres|categories|labels|keywords|topics)", re.IGNORECASE
)


@dataclass
class Evidence:
    """What a column's text cells have in common."""

    name: str
    texts: bool = False
    # The decimal marks under which every number is one, and the first cell for which the mark matters.
    marks: set[Mark] = field(default_factory=lambda: {"point", "comma"})
    marked: tuple[int, str] | None = None
    numbers: int = 0
    # The first few cells that are numbers under neither mark.
    words: list[tuple[int, str]] = field(default_factory=list)
    all_truth: bool = True
    all_lists: bool = True
    # Whether every cell with a mark is like "39,68", which a list of two could be too.
    only_pairs: bool = True
    alone: set[str] = field(default_factory=set)
    after_comma: set[str] = field(default_factory=set)
    placeholders: set[str] = field(default_factory=set)
    native: set[type] = field(default_factory=set)

    def add(self, line: int, text: str) -> None:
        if text.casefold() in cells.PLACEHOLDERS:
            self.placeholders.add(text)
            return
        self.texts = True
        self.all_truth = self.all_truth and text.casefold() in cells.TRUTH
        self.all_lists = self.all_lists and cells.as_written_list(text) is not None
        if len(self.words) <= _FEW_WORDS:
            self._add_number(line, text)

    def _add_number(self, line: int, text: str) -> None:
        point, comma = parse_number(text, "point"), parse_number(text, "comma")
        if point is None and comma is None:
            self.words.append((line, text))
            return
        self.numbers += 1
        if point is None:
            self.marks.discard("point")
        if comma is None:
            self.marks.discard("comma")
        if point != comma:
            self.marked = self.marked or (line, text)
            pair = _PAIR.fullmatch(text)
            self.only_pairs = self.only_pairs and pair is not None
            if pair and len(self.after_comma) < _MAX_REMEMBERED:
                self.after_comma.add(pair[2])
        elif len(self.alone) < _MAX_REMEMBERED:
            self.alone.add(text)

    @property
    def numeric(self) -> bool:
        return self.texts and bool(self.marks) and not self.words

    @property
    def may_be_lists(self) -> bool:
        return self.marked is not None and self.only_pairs

    @property
    def pairs_recur_alone(self) -> bool:
        """Tags after a comma also stand alone, which the fractions of decimals seldom do."""
        longer = {member for member in self.after_comma if len(member) > 1}
        return len(longer) >= 3 and len(longer & self.alone) > 0.8 * len(longer)


def survey(
    table: Table, columns: Collection[int], *, id_column: int, time_column: int | None = None
) -> tuple[dict[int, Evidence], TimeEvidence]:
    """One pass over the whole file, since the cell that settles a column may be its last."""
    evidence = {at: Evidence(table.columns[at]) for at in columns}
    times = TimeEvidence()
    # A row of totals or units has no id, and says nothing about the others.
    rows = (numbered for numbered in table.preview() if numbered[1][id_column] not in ("", None))
    while batch := list(islice(rows, _BATCH_ROWS)):
        for at, column in evidence.items():
            _add_distinct(column, ((line, row[at]) for line, row in reversed(batch)))
        if time_column is not None:
            for line, row in batch:
                times.add(line, row[time_column])
    return evidence, times


def _add_distinct(column: Evidence, last_first: Iterable[tuple[int, Any]]) -> None:
    first_lines: dict[str, int] = {}
    for line, cell in last_first:
        if type(cell) is str:
            first_lines[cell] = line
        elif cell is not None:
            column.native.add(type(cell))
    for text in sorted(first_lines.keys() - cells.EMPTY, key=first_lines.__getitem__):
        column.add(first_lines[text], text)


class Spelling:
    """How one file writes its values. Columns that leave no doubt settle those that do."""

    def __init__(self, table: Table, evidence: Mapping[int, Evidence], options: ReadOptions) -> None:
        self._table, self._evidence, self._options = table, evidence, options
        self._lists = set(map(matching_form, options.lists))
        numeric = [column for column in evidence.values() if column.numeric]
        self._empty = cells.EMPTY.union(*(column.placeholders for column in numeric))
        shown = {
            mark
            for column in numeric
            if len(column.marks) == 1 and not column.may_be_lists
            for mark in column.marks
        }
        self._mark = options.decimal or (shown.pop() if len(shown) == 1 else None)

    def feature(self, at: int) -> Reader:
        """Reads a cell as a feature's value, or None."""
        column = self._evidence[at]
        kind, from_text = self._kind(column)
        self._table.summary.columns[column.name] = kind
        empty = self._empty | column.placeholders if kind in ("number", "boolean") else self._empty
        from_text = lru_cache(_MAX_REMEMBERED)(from_text)

        def read(cell: object) -> Any:
            if type(cell) is not str:
                return cells.as_feature(cell)
            return None if cell in empty else from_text(cell)

        return read

    def amount(self, at: int) -> Reader:
        """Reads a cell that must be a number or a yes or no, which count as 1 and 0."""
        column = self._evidence[at]
        mark = self._decimal_mark(column) if column.marks else self._mark or "point"

        @lru_cache(_MAX_REMEMBERED)
        def from_text(text: str) -> float | None:
            if text in cells.EMPTY or text.casefold() in cells.PLACEHOLDERS:
                return None
            for number in (
                cells.as_flag(text),
                parse_number(text.lstrip("0") if text.isdigit() else text, mark),
            ):
                if number is not None:
                    return float(number)
            if text.strip("0"):
                raise BadValueError(text, "is neither a number nor true, false, yes or no")
            return 0.0

        def read(cell: object) -> float | None:
            value = from_text(cell) if isinstance(cell, str) else cells.as_feature(cell)
            if value is None or isinstance(value, int | float):
                return value
            raise BadValueError(cell, "is neither a number nor true or false")

        return read

    def _kind(self, column: Evidence) -> tuple[str, Callable[[str], Any]]:
        if matching_form(column.name) in self._lists:
            return "list", _as_list
        if not column.texts:
            return _native_kind(column.native), cells.as_text
        if column.all_truth:
            return "boolean", lambda text: cells.TRUTH[text.casefold()]
        if column.all_lists:
            return "list", lambda text: cells.as_feature(cells.as_written_list(text))
        if not column.numeric or self._holds_lists(column):
            self._note_stray_words(column)
            return "text", cells.as_text
        mark = self._decimal_mark(column)
        return "number", lambda text: parse_number(text, mark)

    def _note_stray_words(self, column: Evidence) -> None:
        if 0 < len(column.words) <= min(_FEW_WORDS, column.numbers / 3) and not column.may_be_lists:
            line, text = column.words[0]
            self._table.summary.infer(
                f"{column.name!r} is text only because of {clipped(text)!r} at line {line}"
            )

    def _holds_lists(self, column: Evidence) -> bool:
        if not column.marked or not column.may_be_lists:
            return False
        if _NAMED_AS_LIST.fullmatch(column.name):
            return True
        if self._options.decimal == "comma" or "point" in column.marks:
            return False
        if self._mark == "point" or (self._mark is None and self._table.delimiter in (",", None)):
            self._table.summary.infer(
                f"{column.marked[1]!r} in {column.name!r} is not a number (--decimal comma says it is)"
            )
            return True
        if column.pairs_recur_alone:
            raise self._doubt(
                column, f"could be a number or a list; add --decimal comma or --list {column.name!r}"
            )
        return False

    def _decimal_mark(self, column: Evidence) -> Mark:
        if column.marked is None:
            return "point"
        mark = next(iter(column.marks)) if len(column.marks) == 1 else self._mark
        if mark is None and ("," in column.marked[1] or self._table.delimiter == ";"):
            raise self._doubt(column, "could be either; add --decimal point or --decimal comma")
        if mark == "comma":
            self._table.summary.infer(f"decimal commas in {column.name!r}")
        return mark or "point"

    def _doubt(self, column: Evidence, problem: str) -> InvalidInputError:
        line, text = column.marked or (0, "")
        return InvalidInputError(f"{text!r} {problem}", field=self._table.summary.where(line, column.name))


def _as_list(text: str) -> Any:
    return cells.as_feature(cells.as_written_list(text)) or cells.split_list(text)


def _native_kind(types: Collection[type]) -> str:
    kinds = {list: "list", float: "number", int: "number", bool: "boolean"}
    return next((kind for native, kind in kinds.items() if native in types), "text")
