"""Infers how each column's values are written, from all of its cells, and builds a parser for it.

Only the notation is decided here. Whether a number is a quantity or a category, and whether text such as
"39,68" is a list, is left to the feature encoder, which must decide the same for features sent over HTTP.
"""

import re
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import Any

from ingest.readers import cells, lists
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Table
from ingest.readers.summary import BadValueError, FileSummary
from ingest.readers.times import TimeEvidence
from mirec.errors import InvalidInputError
from mirec.parsing.numbers import DecimalMark, parse_number
from mirec.wire.decoding import clipped

CellReader = Callable[[Any], Any]
_BATCH_ROWS = 5000
# Limits, for each column, the sets of sample values and the LRU cache of parsed cells.
_MAX_CACHED_VALUES = 2000
# If no more than this many non-numbers turn a column of numbers into text, the summary points one out.
_MAX_STRAY_WORDS = 3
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
    number_count: int = 0
    # The line and text of the first few cells that are not numbers with either mark.
    words: list[tuple[int, str]] = field(default_factory=list)
    all_booleans: bool = True
    # How many texts were added, and how many of them are lists in brackets.
    text_count: int = 0
    list_count: int = 0
    # A sample of the texts that are not in brackets.
    texts: set[str] = field(default_factory=set)
    # Whether every cell that depends on the mark is like "39,68", which could also be a list of two.
    only_pairs: bool = True
    # Samples of the numbers that do not depend on the mark, and of the second halves of pairs.
    standalone: set[str] = field(default_factory=set)
    after_comma: set[str] = field(default_factory=set)
    placeholders: set[str] = field(default_factory=set)
    # The types of the cells that are not strings, as in JSON and Parquet.
    native_types: set[type] = field(default_factory=set)

    def add(self, line: int, text: str) -> None:
        if text.casefold() in cells.PLACEHOLDERS:
            self.placeholders.add(text)
            return
        self.text_count += 1
        self.all_booleans = self.all_booleans and text.casefold() in cells.BOOLEANS
        if lists.parse_list_literal(text) is not None:
            self.list_count += 1
        elif len(self.texts) < _MAX_CACHED_VALUES:
            self.texts.add(text)
        if len(self.words) <= _MAX_STRAY_WORDS:
            self._add_number(line, text)

    def _add_number(self, line: int, text: str) -> None:
        with_point = parse_number(text, "point")
        with_comma = parse_number(text, "comma")
        if with_point is None and with_comma is None:
            self.words.append((line, text))
            return
        self.number_count += 1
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

    @property
    def numeric(self) -> bool:
        return bool(self.text_count) and bool(self.decimal_marks) and not self.words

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
    # Skip rows with no id, such as totals or units, which are no evidence about the other rows.
    rows = (numbered_row for numbered_row in table.preview() if numbered_row[1][id_column] not in ("", None))
    row_count = 0
    while batch := list(islice(rows, _BATCH_ROWS)):
        row_count += len(batch)
        for index, column in evidence.items():
            _add_distinct(column, ((line, row[index]) for line, row in reversed(batch)))
        if time_column is not None:
            for line, row in batch:
                time_evidence.add(line, row[time_column])
    for column in evidence.values():
        if row_count and not (column.text_count or column.native_types or column.placeholders):
            table.summary.note(f"{column.name!r} is empty in every row")
    return evidence, time_evidence


def _add_distinct(column: ColumnEvidence, reversed_cells: Iterable[tuple[int, Any]]) -> None:
    """Add each distinct text of a batch once, with the first line it is on.

    The cells come last line first.
    """
    first_lines: dict[str, int] = {}
    for line, cell in reversed_cells:
        if type(cell) is str:
            first_lines[cell] = line
        elif cell is not None:
            column.native_types.add(type(cell))
    for text in sorted(first_lines.keys() - cells.EMPTY, key=first_lines.__getitem__):
        column.add(first_lines[text], text)


class ColumnFormats:
    """Builds the cell readers for one file's columns.

    Where a column's decimal mark is ambiguous, `--decimal` or the file's unambiguous columns decide it.
    """

    def __init__(self, table: Table, evidence: Mapping[int, ColumnEvidence], options: ReadOptions) -> None:
        self._table = table
        self._evidence = evidence
        self._options = options
        numeric = [column for column in evidence.values() if column.numeric]
        self._empty = cells.EMPTY.union(*(column.placeholders for column in numeric))
        proven_marks = {
            mark
            for column in numeric
            if len(column.decimal_marks) == 1 and not column.may_be_lists
            for mark in column.decimal_marks
        }
        self._file_mark = options.decimal or (proven_marks.pop() if len(proven_marks) == 1 else None)

    def feature_reader(self, index: int) -> CellReader:
        """Return a function that reads the column's cells as feature values, or None if empty."""
        column = self._evidence[index]
        kind, from_text = self._infer_kind(index, column)
        self._table.summary.columns[column.name] = kind
        empty = self._empty | column.placeholders if kind in ("number", "boolean") else self._empty
        from_text = lru_cache(_MAX_CACHED_VALUES)(from_text)
        if kind == "text" and (emptied := column.placeholders & empty):
            self._table.summary.infer(
                f"{min(emptied)!r} in {column.name!r} is absent, as it is in this file's columns of numbers"
            )

        def read(cell: object) -> Any:
            if type(cell) is not str:
                return read_feature(cell, column.name, self._table.summary)
            return None if cell in empty else from_text(cell)

        return read

    def amount_reader(self, index: int) -> CellReader:
        """Return a function that reads the column's cells as numbers, with yes as 1 and no as 0."""
        column = self._evidence[index]
        mark = self._decimal_mark(column) if column.decimal_marks else self._file_mark or "point"

        @lru_cache(_MAX_CACHED_VALUES)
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

        return read

    def _infer_kind(self, index: int, column: ColumnEvidence) -> tuple[str, Callable[[str], Any]]:
        """Return the column's kind (list, boolean, number or text) and the parser for its text cells."""
        if (separator := self._options.list_separator(column.name)) is not None:
            separator = self._check_separator(index, column, separator)
            return "list", self._list_parser(column, lambda text: lists.split_list(text, separator))
        if not column.text_count:
            return _native_kind(column.native_types), cells.as_text
        if column.all_booleans:
            return "boolean", lambda text: cells.BOOLEANS[text.casefold()]
        if column.list_count > column.text_count / 2:
            return "list", self._list_parser(column, lambda text: None if cells.is_absent(text) else text)
        if not column.numeric or self._holds_lists(column):
            self._note_stray_words(column)
            return "text", cells.as_text
        mark = self._decimal_mark(column)
        return "number", lambda text: parse_number(text, mark)

    def _list_parser(self, column: ColumnEvidence, unbracketed: Callable[[str], Any]) -> Callable[[str], Any]:
        def parse(text: str) -> Any:
            members = lists.parse_list_literal(text)
            value = unbracketed(text) if members is None else members
            return read_feature(value, column.name, self._table.summary)

        return parse

    def _check_separator(self, index: int, column: ColumnEvidence, given: str) -> str:
        """Return the separator of a `--list` column, or "" for the usual ones. Note if it splits nothing."""
        summary = self._table.summary
        signs = [given] if given else lists.SEPARATORS
        texts = (row[index] for _, row in self._table.preview() if isinstance(row[index], str))
        if column.list_count or not column.texts or any(sign in text for text in texts for sign in signs):
            return given
        if not given and lists.spaces_separate(column.texts):
            summary.infer(f"the lists in {column.name!r} are split at spaces")
            return " "
        advice = ""
        for sign, _ in Counter(re.findall(r"[^\w.]+", "".join(sorted(column.texts)))).most_common(1):
            flag = shlex.quote(f"{column.name}={sign.strip() or 'space'}")
            advice = f"; if it should, name the separator, as in --list {flag}"
        summary.note(f"--list splits no cell of {column.name!r}{advice}")
        return given

    def _note_stray_words(self, column: ColumnEvidence) -> None:
        """Add a note to the summary if a mostly numeric column is text only because of a few cells."""
        if (
            0 < len(column.words) <= min(_MAX_STRAY_WORDS, column.number_count / 3)
            and not column.may_be_lists
        ):
            line, text = column.words[0]
            self._table.summary.infer(
                f"{column.name!r} is text only because of {clipped(text)!r} at line {line}"
            )

    def _holds_lists(self, column: ColumnEvidence) -> bool:
        """Decide whether cells such as "39,68" are lists rather than decimals, or raise if it is unclear."""
        if not column.first_mark_dependent or not column.may_be_lists:
            return False
        if _LIST_COLUMN_NAME.fullmatch(column.name):
            return True
        if self._options.decimal == "comma" or "point" in column.decimal_marks:
            return False
        if self._file_mark == "point" or (self._file_mark is None and self._table.delimiter in (",", None)):
            example = column.first_mark_dependent[1]
            self._table.summary.infer(
                f"{example!r} in {column.name!r} is not a number (--decimal comma says it is)"
            )
            return True
        if column.pairs_look_like_tags:
            raise self._ambiguity_error(
                column, f"could be a number or a list; add --decimal comma or --list {column.name!r}"
            )
        return False

    def _decimal_mark(self, column: ColumnEvidence) -> DecimalMark:
        if column.first_mark_dependent is None:
            return "point"
        mark = next(iter(column.decimal_marks)) if len(column.decimal_marks) == 1 else self._file_mark
        if mark is None and ("," in column.first_mark_dependent[1] or self._table.delimiter == ";"):
            raise self._ambiguity_error(column, "could be either; add --decimal point or --decimal comma")
        if mark == "comma":
            self._table.summary.infer(f"decimal commas in {column.name!r}")
        return mark or "point"

    def _ambiguity_error(self, column: ColumnEvidence, problem: str) -> InvalidInputError:
        line, text = column.first_mark_dependent or (0, "")
        return InvalidInputError(f"{text!r} {problem}", field=self._table.summary.where(line, column.name))


def read_feature(value: object, name: str, summary: FileSummary) -> Any:
    """Convert a value of the feature `name` with `as_feature`, and note if part of it cannot be kept."""
    if not cells.is_nested(value):
        return cells.as_feature(value)
    summary.note(f"{name!r} holds objects or nested lists, which are left out because no feature can be one")
    return cells.as_feature(value) or None


def _native_kind(types: Collection[type]) -> str:
    kinds = {list: "list", float: "number", int: "number", bool: "boolean"}
    return next((kind for native_type, kind in kinds.items() if native_type in types), "text")
