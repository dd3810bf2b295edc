"""Infers how each column's values are written, from all of its cells, and builds a parser for it.

Only the notation is decided here. Whether a number is a quantity or a category, and whether text such as
"39,68" is a list, is left to the feature encoder, which must decide the same for features sent over HTTP.
"""

import re
import shlex
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from ingest.readers import cells, lists
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError
from ingest.readers.times import TimeEvidence
from mirec.errors import InvalidInputError
from mirec.parsing.absent import EMPTY, PLACEHOLDERS
from mirec.parsing.numbers import MAX_TEXT_LENGTH, DecimalMark, parse_number

CellReader = Callable[[Any], Any]
# Limits, for each column, the sets of sample values and the caches of parsed cells.
_MAX_CACHED_VALUES = 2000
# A column is of the kind that this share of its cells have, and the others are then errors.
_KIND_SHARE = 2 / 3
_KINDS = ("empty", "list", "boolean", "number", "code", "text")
_NATIVE_KINDS = {list: "list", float: "number", int: "number", bool: "boolean"}
# Digits that are no number: a postcode with a leading zero, a long id, or a list such as 1,2,3.
_CODE = re.compile(r"\d+(?:[,|; ]+\d+)*")
# Pairs such as "39,68" look like tags if at least `_MIN_TAGS` distinct values of two or more digits follow
# a comma, and more than `_MIN_STANDALONE_SHARE` of those values are also whole cells.
_MIN_TAGS = 3
_MIN_STANDALONE_SHARE = 0.8
_INTEGER_PAIR = re.compile(r"(0|[1-9]\d*),([1-9]\d*|0)")
_LIST_COLUMN_NAME = re.compile(
    r"tag|(.*[_ .])?(tags|ids|genres|categories|labels|keywords|topics)", re.IGNORECASE
)


@dataclass
class ColumnEvidence:
    """What the cells of one column show about its type and number format."""

    name: str
    # The decimal marks with which every number so far can be parsed.
    decimal_marks: set[DecimalMark] = field(default_factory=lambda: {"point", "comma"})
    # The line and text of the first cell whose value depends on the decimal mark.
    first_mark_dependent: tuple[int, str] | None = None
    # How many cells are of each kind, and the kinds of the first few texts.
    kinds: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_KINDS, 0))
    known_kinds: dict[str, str] = field(default_factory=dict)
    # A sample of the texts that are not in brackets.
    texts: set[str] = field(default_factory=set)
    # Whether every cell that depends on the mark is like "39,68", which could also be a list of two.
    only_pairs: bool = True
    # Samples of the numbers that do not depend on the mark, and of the second halves of pairs.
    standalone: set[str] = field(default_factory=set)
    after_comma: set[str] = field(default_factory=set)

    def add(self, line: int, cell: object) -> None:
        if type(cell) is not str:
            kind = _NATIVE_KINDS.get(type(cell), "empty" if cell is None else "text")
        elif not (kind := self.known_kinds.get(cell, "")):
            kind = self._kind_of(line, cell)
            if len(self.known_kinds) < _MAX_CACHED_VALUES and len(cell) <= MAX_TEXT_LENGTH:
                self.known_kinds[cell] = kind
        self.kinds[kind] += 1

    def _kind_of(self, line: int, text: str) -> str:
        if cells.is_absent(text):
            return "empty"
        if lists.parse_list_literal(text) is not None:
            return "list"
        if len(self.texts) < _MAX_CACHED_VALUES:
            self.texts.add(text[:MAX_TEXT_LENGTH])
        if text.casefold() in cells.BOOLEANS:
            return "boolean"
        with_point = parse_number(text, "point")
        with_comma = parse_number(text, "comma") if "," in text or "." in text else with_point
        if with_point is None and with_comma is None:
            return "code" if _CODE.fullmatch(text) else "text"
        if with_point is None:
            self.decimal_marks.discard("point")
        if with_comma is None:
            self.decimal_marks.discard("comma")
        if with_point != with_comma:
            self.first_mark_dependent = self.first_mark_dependent or (line, text)
            pair = _INTEGER_PAIR.fullmatch(text)
            self.only_pairs = self.only_pairs and pair is not None
            if pair and len(self.after_comma) < _MAX_CACHED_VALUES:
                self.after_comma.add(pair[2])
        elif len(self.standalone) < _MAX_CACHED_VALUES:
            self.standalone.add(text)
        return "number"

    @property
    def kind(self) -> str:
        """List, boolean, number or text. One code among whole numbers shows that they are all codes."""
        filled = sum(self.kinds.values()) - self.kinds["empty"]
        if self.kinds["list"] > filled / 2:
            return "list"
        if self.kinds["code"] and self.only_pairs:
            return "text"
        usual = (kind for kind in ("boolean", "number") if self.kinds[kind] >= _KIND_SHARE * filled > 0)
        return next(usual, "text")

    @property
    def may_be_lists(self) -> bool:
        """Whether the column's apparent decimals could all be lists of two integers."""
        return self.first_mark_dependent is not None and self.only_pairs

    @property
    def pairs_look_like_tags(self) -> bool:
        """Whether the values after a comma also occur alone, which is common for tags but not decimals."""
        longer = {member for member in self.after_comma if len(member) > 1}
        return len(longer) >= _MIN_TAGS and len(longer & self.standalone) > _MIN_STANDALONE_SHARE * len(
            longer
        )


def gather_evidence(
    table: Table, columns: Collection[int], *, id_column: int, time_column: int | None = None
) -> tuple[dict[int, ColumnEvidence], TimeEvidence]:
    """Collect evidence about `columns` and the time column.

    It reads the whole file, because the cell that decides a column's format may be the last one.
    """
    evidence = {index: ColumnEvidence(table.columns[index]) for index in columns}
    time_evidence = TimeEvidence()
    for line, row in table.preview():
        # A row with no id, such as one of totals or units, is no evidence about the other rows.
        if row[id_column] not in ("", None):
            for index, column in evidence.items():
                column.add(line, row[index])
            if time_column is not None:
                time_evidence.add(line, row[time_column])
    return evidence, time_evidence


def cached(read: CellReader) -> CellReader:
    """Remember what `read` gives for short texts, which repeat, and whose memory is bounded."""
    remembered = lru_cache(_MAX_CACHED_VALUES)(read)
    return lambda cell: remembered(cell) if type(cell) is str and len(cell) <= MAX_TEXT_LENGTH else read(cell)


class ColumnFormats:
    """Builds the cell readers for one file's columns.

    Where a column's decimal mark is ambiguous, `--decimal` or the file's unambiguous columns decide it.
    """

    def __init__(self, table: Table, evidence: Mapping[int, ColumnEvidence], options: ReadOptions) -> None:
        self._table = table
        self._evidence = evidence
        self._options = options
        proven_marks = {
            mark
            for column in evidence.values()
            if column.kind == "number" and len(column.decimal_marks) == 1 and not column.may_be_lists
            for mark in column.decimal_marks
        }
        self._file_mark = options.decimal or (proven_marks.pop() if len(proven_marks) == 1 else None)

    def feature_reader(self, index: int) -> CellReader:
        """Return a function that reads the column's cells as feature values, or None if empty."""
        column = self._evidence[index]
        kind, parse = self._infer_kind(index, column)
        self._table.summary.columns[column.name] = kind

        def read(cell: object) -> Any:
            if type(cell) is not str:
                return cells.as_feature(cell)
            if cell in EMPTY or (kind in ("number", "boolean") and cell.casefold() in PLACEHOLDERS):
                return None
            if (value := parse(cell)) is None and not cells.is_absent(cell):
                flag = f"--text {shlex.quote(column.name)}"
                raise BadValueError(cell, f"is not a {kind} like the rest ({flag} reads them all as text)")
            return value

        return cached(read)

    def amount_reader(self, index: int) -> CellReader:
        """Return a function that reads the column's cells as numbers, with yes as 1 and no as 0."""
        column = self._evidence[index]
        mark = self._decimal_mark(column)

        def from_text(text: str) -> float | None:
            if cells.is_absent(text):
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

        return cached(read)

    def _infer_kind(self, index: int, column: ColumnEvidence) -> tuple[str, Callable[[str], Any]]:
        """Return the column's kind (list, boolean, number or text) and the parser for its text cells."""
        if self._options.is_text(column.name):
            return "text", cells.as_text
        if (given := self._options.list_separator(column.name)) is not None:
            separator = self._check_separator(index, column, given)
            return "list", lambda text: _list_literal(text, lambda: lists.split_list(text, separator))
        if column.kind == "list":
            # A single value needs no brackets, but a cell that opens one must be a whole list.
            return "list", lambda text: _list_literal(
                text, lambda: None if text[0] == "[" or cells.is_absent(text) else cells.as_text(text)
            )
        if column.kind == "boolean":
            return "boolean", lambda text: cells.BOOLEANS.get(text.casefold())
        if column.kind == "text" or self._holds_lists(column):
            return "text", cells.as_text
        mark = self._decimal_mark(column)
        return "number", lambda text: parse_number(text, mark)

    def _check_separator(self, index: int, column: ColumnEvidence, given: str) -> str:
        """Return the separator of a `--list` column, or "" for the usual ones. Note if it splits nothing."""
        summary = self._table.summary
        signs = [given] if given else lists.SEPARATORS
        texts = (row[index] for _, row in self._table.preview() if isinstance(row[index], str))
        if column.kinds["list"] or not column.texts or any(sign in text for text in texts for sign in signs):
            return given
        if not given and lists.spaces_separate(column.texts):
            summary.infer(f"the lists in {column.name!r} are split at spaces")
            return " "
        summary.note(f"--list splits no cell of {column.name!r}; --list COL=SIGN names another separator")
        return given

    def _holds_lists(self, column: ColumnEvidence) -> bool:
        """Decide whether cells such as "39,68" are lists rather than decimals, or raise if it is unclear."""
        if not column.may_be_lists:
            return False
        if _LIST_COLUMN_NAME.fullmatch(column.name):
            return True
        if self._options.decimal == "comma" or "point" in column.decimal_marks:
            return False
        delimiter = self._table.delimiter
        # JSON and Parquet have numbers of their own, so whoever wrote such a text meant one.
        if self._options.decimal == "point" or (delimiter is None and self._file_mark != "comma"):
            return True
        if (
            self._file_mark or ("point" if delimiter == "," else "comma")
        ) == "point" or column.pairs_look_like_tags:
            name = shlex.quote(column.name)
            raise self._ambiguity_error(
                column, f"could be a number or a list; add --decimal comma, --list {name} or --text {name}"
            )
        return False

    def _decimal_mark(self, column: ColumnEvidence) -> DecimalMark:
        if column.first_mark_dependent is None:
            return "point"
        mark = next(iter(column.decimal_marks)) if len(column.decimal_marks) == 1 else self._file_mark
        if not column.decimal_marks:
            return mark or ("comma" if self._table.delimiter == ";" else "point")
        if mark is None and ("," in column.first_mark_dependent[1] or self._table.delimiter == ";"):
            raise self._ambiguity_error(column, "could be either; add --decimal point or --decimal comma")
        if mark == "comma":
            self._table.summary.infer(f"decimal commas in {column.name!r}")
        return mark or "point"

    def _ambiguity_error(self, column: ColumnEvidence, problem: str) -> InvalidInputError:
        line, text = column.first_mark_dependent or (0, "")
        return InvalidInputError(f"{text!r} {problem}", field=self._table.summary.where(line, column.name))


def _list_literal(text: str, otherwise: Callable[[], Any]) -> Any:
    members = lists.parse_list_literal(text)
    return otherwise() if members is None else cells.as_feature(members)
