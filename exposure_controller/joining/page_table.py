"""What the joiner holds for each page, as opposed to each slot."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Ints

_MIN_CAPACITY = 1024


class PageTable:
    """Columns with a row for each page. Pages are numbered as they are added, and leave oldest first."""

    def __init__(self, *column_types: type) -> None:
        self._columns: list[NDArray[Any]] = [np.empty(0, each) for each in column_types]
        # The numbers of the page in row 0, of the oldest page that is kept, and of the next to be added.
        self._first_row = self._oldest = self._next = 0
        # For each batch of pages: its generation, and the number that follows its last page.
        self._batches: deque[tuple[int, int]] = deque()

    def append(self, pages: int, generation: int, *columns: Any) -> Ints:
        """Add pages, and return their numbers. A column may be a single value for all of them."""
        if self._next + pages - self._first_row > len(self._columns[0]):
            self._make_room(pages)
        start = self._next - self._first_row
        for column, values in zip(self._columns, columns, strict=True):
            column[start : start + pages] = values
        self._next += pages
        self._batches.append((generation, self._next))
        return np.arange(self._next - pages, self._next)

    def rows(self, numbers: Ints) -> list[NDArray[Any]]:
        """Return each column's values for these pages."""
        rows = numbers - self._first_row
        return [column[rows] for column in self._columns]

    def expire(self, oldest_generation: int) -> None:
        """Let earlier generations' pages go. Their rows are freed when the table next runs out of room."""
        while self._batches and self._batches[0][0] < oldest_generation:
            _, self._oldest = self._batches.popleft()

    def _make_room(self, pages: int) -> None:
        kept = slice(self._oldest - self._first_row, self._next - self._first_row)
        spare = pages + max((self._next - self._oldest) // 4, _MIN_CAPACITY)
        self._columns = [np.append(column[kept], np.empty(spare, column.dtype)) for column in self._columns]
        self._first_row = self._oldest
