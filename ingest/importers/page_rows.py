"""Expands a log that has a whole page in each row into one that has a row for each item shown.

A page's items are a list in the item column, or in the `--impressions` column beside the row's own item. An
outcome is a list in step with them, a list of the ids that it happened to, or packed with each id as `N1-0`.
"""

import hashlib
import re
import shlex
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

from ingest.readers.bad_rows import BadRows, is_most
from ingest.readers.cells import is_absent, is_empty
from ingest.readers.ids import as_id
from ingest.readers.limits import MAX_PAGE_ITEMS
from ingest.readers.lists import is_bracketed, list_members, parse_list_literal
from ingest.readers.options import ReadOptions
from ingest.readers.rows import Rows, Table
from ingest.readers.summary import BadValueError
from mirec.errors import InvalidInputError
from mirec.wire.decoding import clipped

_PACKED = re.compile(r"(.+)[-:]([01])")
# In a column of ids, these say that there is none, unless the page has such an item.
_NO_ITEM = {"0", "-1"}
_WORD = re.compile(r"(?:^|\s)[^\d\s]+(?:\s|$)")
_ROWS_SAMPLED = 200
_ROWS_COMPARED = 5000


class ExpandedPages(NamedTuple):
    """The expanded table, and the indexes of the columns that were added to it."""

    table: Table
    item_index: int
    # The item's place in its list, and a digest of that list. Both are None in a row that had no list.
    order_index: int
    digest_index: int
    # Whether the original item column now holds each item's outcome.
    is_packed: bool


class ColumnRoles(NamedTuple):
    """The indexes of the columns whose cells can differ between a page's items."""

    item: int
    impressions: int | None
    # The columns of labels, and of `--seen`.
    outcomes: Collection[int]
    # The columns of positions, scores, channels and item features.
    attributes: Collection[int]
    event: int | None


def expand_pages(table: Table, roles: ColumnRoles, options: ReadOptions) -> ExpandedPages | None:
    """Return the table with a row for each item shown, or None if it has that already."""
    list_index = roles.item if roles.impressions is None else roles.impressions
    name = table.columns[list_index]
    separator = options.list_separator(name)
    expander = _Expander(table.columns, roles, list_index, separator or "")
    if roles.impressions is None and options.is_text(name):
        table.summary.columns[name] = "text"
        return None
    if roles.impressions is None:
        cells = list(islice(_filled_cells(table, list_index), _ROWS_SAMPLED))
        expander.is_packed = _is_packed(cells, expander.separator, is_label=roles.item in roles.outcomes)
        if not (expander.is_packed or separator is not None or _are_lists(cells)):
            _refuse_likely_lists(name, cells)
            return None
        if roles.item in roles.outcomes and not expander.is_packed:
            raise InvalidInputError(
                f"{name!r} lists items, but not with outcomes as in N1-0 N2-1", field="--label"
            )
    table.summary.columns[name] = "list"
    table.summary.infer(f"{name!r} lists a page's items" + ", each with its outcome" * expander.is_packed)
    expander.classify_columns(table)
    width = len(table.columns)
    expanded = replace(table, columns=[*table.columns, *[name] * 3], expand=expander.expand)
    return ExpandedPages(expanded, width, width + 1, width + 2, expander.is_packed)


def _filled_cells(table: Table, index: int) -> Iterator[Any]:
    return (row[index] for _, row in table.preview() if not is_empty(row[index]))


def _are_lists(cells: Sequence[Any]) -> bool:
    """Return whether cells are lists beyond doubt. A title such as `[REC] 2 [2009]` among others is not."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if list in map(type, cells) or any(parse_list_literal(text) for text in texts):
        return True
    return all(map(is_bracketed, texts)) and any(len(list_members(text)) > 1 for text in texts)


def _is_packed(cells: Sequence[Any], separator: str, *, is_label: bool) -> bool:
    """Return whether cells are like `N1-0 N2-1`. One such word alone is an id, unless it is also a label."""
    pages = [list_members(cell, separator) for cell in cells]
    packed = [page for page in pages if all(_PACKED.fullmatch(str(member)) for member in page)]
    return len(packed) > 0.9 * len(pages) and (is_label or any(len(page) > 1 for page in packed))


def _refuse_likely_lists(name: str, cells: Sequence[Any]) -> None:
    """Stop if most ids have parts that recur in other places, as a page's items do, unlike a key's parts."""
    texts = [cell for cell in dict.fromkeys(cells) if isinstance(cell, str)]
    # Words between spaces are a title, unless each has a digit.
    lists = [text for text in texts if re.search("[|;,]", text) or not _WORD.search(text)]
    pages = [page for page in map(list_members, lists) if len(page) > 1]
    places = {(member, place) for page in pages for place, member in enumerate(page)}
    if len(pages) > len(texts) / 2 and len(places) > len(dict(places)):
        raise InvalidInputError(
            f"{clipped(max(lists, key=len))!r} looks like the items of a page; "
            f"add --list {shlex.quote(name)} if it is, or --text {shlex.quote(name)} if it is one id",
            field="--item",
        )


def _ids(members: Sequence[Any]) -> list[str | None]:
    return [as_id(member) for member in members]


@dataclass
class _Expander:
    """Turns each row into one for each of its items."""

    columns: Sequence[str]
    roles: ColumnRoles
    list_index: int
    separator: str
    is_packed: bool = False
    # The columns with a list in step with the items, and those that list the ids of some of them.
    parallel: set[int] = field(default_factory=set)
    id_lists: set[int] = field(default_factory=set)
    # For each of `id_lists`, how many of its ids so far were on their pages, and how many were not.
    on_page: Counter[int] = field(default_factory=Counter)
    off_page: Counter[int] = field(default_factory=Counter)

    def classify_columns(self, table: Table) -> None:
        """Decide from the first rows how each outcome and attribute relates to the page's items."""
        rows = [
            row for _, row in islice(table.preview(), _ROWS_COMPARED) if not is_empty(row[self.list_index])
        ]
        pages = [self._items(row)[0] for row in rows]
        for index in {*self.roles.outcomes, *self.roles.attributes} - {self.list_index, self.roles.item}:
            cells = [self._members(row[index]) for row in rows]
            pairs = [(members, page) for members, page in zip(cells, pages, strict=True) if members]
            if index in self.roles.outcomes and self.roles.impressions is None:
                self._classify_outcome(table, index, pairs)
            elif _mostly_in_step(pairs):
                self.parallel.add(index)
        table.summary.columns |= {self.columns[index]: "list" for index in self.parallel | self.id_lists}

    def _classify_outcome(
        self, table: Table, index: int, pairs: Sequence[tuple[list[Any], list[Any]]]
    ) -> None:
        name = self.columns[index]
        filled = [(members, page) for members, page in pairs if not all(map(_names_no_item, members))]
        among_items = sum(_is_among(members, page) for members, page in filled)
        if _mostly_in_step(pairs) and (among_items < len(filled) or not filled or _are_flags(filled)):
            self.parallel.add(index)
        elif among_items >= len(filled) / 2:
            self.id_lists.add(index)
            table.summary.infer(f"{name!r} lists the ids of the items that it applies to")
        # In a log of events, a single value belongs to the row's action.
        elif self.roles.event is None:
            raise InvalidInputError(
                f"{name!r} in {table.summary.file} has neither a value for each item of "
                f"{self.columns[self.list_index]!r}, nor the ids of some of them"
            )

    def expand(self, rows: Rows, bad_rows: BadRows) -> Rows:
        self.on_page = Counter()
        self.off_page = Counter()
        for line, row in rows:
            try:
                expanded = self._expand_row(line, row, bad_rows)
            except BadValueError as error:
                bad_rows.add(line, None, error)
            else:
                yield from ((line, cells) for cells in expanded)
        for index, lost in self.off_page.items():
            if is_most(lost, self.on_page[index]):
                raise InvalidInputError(
                    f"{lost:,} of the {lost + self.on_page[index]:,} ids in {self.columns[index]!r} of "
                    f"{bad_rows.summary.file} are not among the items of their pages"
                )

    def _members(self, cell: object) -> list[Any]:
        """Split a cell beside the items, with their separator if it has that, and else with the usual."""
        return list_members(cell, self.separator if isinstance(cell, str) and self.separator in cell else "")

    def _items(self, row: Sequence[Any]) -> tuple[list[Any], list[str | None]]:
        """Return the row's items, and the outcome packed with each, which is None if there is none."""
        members = list_members(row[self.list_index], self.separator)
        matches = [_PACKED.fullmatch(str(member)) if self.is_packed else None for member in members]
        items = [match[1] if match else member for match, member in zip(matches, members, strict=True)]
        return items, [match[2] if match else None for match in matches]

    def _expand_row(self, line: int, row: Sequence[Any], bad_rows: BadRows) -> list[list[Any]]:
        items, packed = self._items(row)
        if self.is_packed and None in packed:
            raise BadValueError(items[packed.index(None)], "has no -0 or -1 after it, as the other items do")
        if len(items) > MAX_PAGE_ITEMS:
            raise BadValueError(
                items[:3], f"and the rest are over the limit of {MAX_PAGE_ITEMS:,} items on a page"
            )
        ids = _ids(items)
        by_column: dict[int, Sequence[Any]] = {self.roles.item: packed} if self.is_packed else {}
        for index in self.parallel if ids else ():
            by_column[index] = self._in_step(row[index], index, len(ids))
        for index in self.id_lists if ids else ():
            listed = set(_ids([each for each in self._members(row[index]) if not is_absent(each)]))
            by_column[index] = [None if is_empty(row[index]) else int(item in listed) for item in ids]
            self.on_page[index] += len(listed.intersection(ids))
            for _ in listed.difference(ids, _NO_ITEM):
                self.off_page[index] += 1
                bad_rows.summary.drop(f"ids in {self.columns[index]!r} that are not on their page", line)
        digest = hashlib.blake2b(repr(ids).encode(), digest_size=8).hexdigest() if any(ids) else None
        expanded = [[*row, item, order, digest] for order, item in enumerate(ids)]
        for index, values in by_column.items():
            for cells, value in zip(expanded, values, strict=True):
                cells[index] = value
        if self.roles.impressions is not None:
            return self._with_own_item(row, expanded, digest)
        return expanded or [[*row, None, None, None]]

    def _in_step(self, cell: object, index: int, count: int) -> list[Any]:
        if count == 1 and isinstance(cell, str) and not is_bracketed(cell):
            return [cell]
        members = self._members(cell) or [None] * count
        if len(members) != count:
            problem = f"in {self.columns[index]!r} has {len(members)} values for {count} items"
            raise BadValueError(cell, problem)
        return members

    def _with_own_item(
        self, row: Sequence[Any], shown: list[list[Any]], digest: str | None
    ) -> list[list[Any]]:
        """Give the row's outcomes and attributes to its own item alone, adding it if it is not listed."""
        own = as_id(row[self.roles.item])
        width = len(row)
        shown = [cells for cells in shown if not is_absent(cells[width])]
        digest = digest if shown else None
        if not shown or (own and all(cells[width] != own for cells in shown)):
            last = [*row, own, len(shown) if shown else None, digest]
            for index in self.parallel if shown else ():
                last[index] = None
            shown.append(last)
        events = () if self.roles.event is None else (self.roles.event,)
        own_columns = {*self.roles.outcomes, *self.roles.attributes, *events} - self.parallel
        for cells in shown:
            if cells[width] != own:
                for index in own_columns:
                    cells[index] = None
            cells[self.roles.item] = int(cells[width] == own)
        return shown


def _mostly_in_step(pairs: Sequence[tuple[list[Any], list[Any]]]) -> bool:
    """Return whether most cells have a member for each item, judging by pages of several items if any."""
    longer = [pair for pair in pairs if len(pair[1]) > 1] or pairs
    return sum(len(members) == len(page) for members, page in longer) > len(longer) / 2


def _names_no_item(member: object) -> bool:
    return is_absent(member) or str(member) in _NO_ITEM


def _is_among(members: Sequence[Any], page: Sequence[Any]) -> bool:
    try:
        return set(_ids(members)) <= set(_ids(page))
    except BadValueError:
        return False


def _are_flags(pairs: Sequence[tuple[list[Any], list[Any]]]) -> bool:
    return all(str(member) in ("0", "1") for members, _ in pairs for member in members)
