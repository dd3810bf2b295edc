"""Features and model rows side by side in arrays, within a budget of bytes.

A request looks up hundreds of items in a table far larger than the CPU's cache. A dict makes it wait for
memory several times for each, one after another; NumPy's `take` has many reads under way at once.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from mirec.arrays import Floats, Ints

# Python's own objects around one entry: its key, its features' header, and its slot in the dict.
_OBJECT_BYTES = 200
# The arrays are sized for entries with this much text; those with more run out of bytes first.
_USUAL_TEXT_BYTES = 80
_HINTS_PER_PLACE = 4
# So that one eviction never has to go round a table in which everything is in use.
_MAX_SPARED_AT_ONCE = 64
# The place of whatever is not in the table. It has no features and a blank row.
_NOWHERE = 0


class ItemTable:
    """Eviction goes round the table, and spares an entry that has been asked for since it last came by."""

    def __init__(self, budget_bytes: float, row_width: int) -> None:
        place_bytes = 4 * row_width + 4 * _HINTS_PER_PLACE + 32
        size = 2 + int(budget_bytes / (place_bytes + _OBJECT_BYTES + _USUAL_TEXT_BYTES))
        self._object_budget = self._free_bytes = budget_bytes - size * place_bytes
        self._places: dict[Hashable, int] = {}
        self._keys: list[Hashable] = [None]
        self._vacant: list[int] = []
        self._last_evicted = _NOWHERE
        # By hash, where a key probably is. The few keys that lose their hint to another are in the dict.
        self._hints = np.zeros(size * _HINTS_PER_PLACE, np.int32)
        # Python never gives -1 as a hash.
        self._hashes = np.full(size, -1, np.int64)
        self._features = np.empty(size, object)
        self._asked_for = np.zeros(size, bool)
        # A row is blank, not yet computed, while its first number is NaN.
        self._rows = np.zeros((size, row_width), np.float32)
        self._rows[_NOWHERE, 0] = np.nan

    @property
    def fullness(self) -> float:
        return max(len(self._places) / (len(self._rows) - 1), 1 - self._free_bytes / self._object_budget)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def keys(self) -> list[Hashable]:
        return list(self._places)

    def find(self, keys: Sequence[Hashable]) -> tuple[list[bytes], Floats, list[int]]:
        """Copies of the features and rows, and the indices of the absent keys, whose features are None."""
        places, absent = self._locate(keys)
        self._asked_for[places] = True
        return self._features.take(places).tolist(), self._rows.take(places, axis=0), absent

    def put(self, key: Hashable, features: bytes) -> None:
        self.drop(key)
        needed = _size(key, features)
        if needed > self._object_budget:
            return
        while needed > self._free_bytes or len(self._places) == len(self._rows) - 1:
            self._evict()
        if not self._vacant:
            self._vacant.append(len(self._keys))
            self._keys.append(None)
        place = self._places[key] = self._hints[hash(key) % len(self._hints)] = self._vacant.pop()
        self._keys[place], self._hashes[place], self._features[place] = key, hash(key), features
        self._rows[place, 0], self._asked_for[place] = np.nan, False
        self._free_bytes -= needed

    def keep_row(self, key: Hashable, features: bytes, row: Floats) -> None:
        """Unless the entry has gone, or its features have changed since the row was computed."""
        place = self._places.get(key)
        if place and self._features[place] == features:
            self._rows[place] = row

    def drop(self, key: Hashable) -> None:
        if place := self._places.pop(key, None):
            self._free_bytes += _size(key, self._features[place])
            self._keys[place], self._hashes[place], self._features[place] = None, -1, None
            self._vacant.append(place)

    def _evict(self) -> None:
        for _ in range(_MAX_SPARED_AT_ONCE):
            place = self._last_evicted = self._last_evicted % (len(self._keys) - 1) + 1
            if not self._asked_for[place]:
                break
            self._asked_for[place] = False
        self.drop(self._keys[self._last_evicted])

    def _locate(self, keys: Sequence[Hashable]) -> tuple[Ints, list[int]]:
        """Equal hashes are taken for equal keys: they have 64 bits, and a secret seed in each process."""
        hashes = np.fromiter(map(hash, keys), np.int64, len(keys))
        hint_of = hashes % len(self._hints)
        places = self._hints.take(hint_of)
        unhinted = (self._hashes.take(places) != hashes).nonzero()[0]
        if not len(unhinted):
            return places, []
        looked_up = [self._places.get(keys[index], _NOWHERE) for index in unhinted.tolist()]
        places[unhinted] = looked_up
        if all(looked_up):
            # Of two keys with one hint, the more popular then has it most of the time.
            self._hints[hint_of[unhinted]] = looked_up
            return places, []
        return places, (places == _NOWHERE).nonzero()[0].tolist()


def _size(key: Hashable, features: bytes) -> int:
    # A tuple's parts are objects of their own.
    key_bytes = sum(len(part) + 50 for part in key) if isinstance(key, tuple) else len(str(key))
    return _OBJECT_BYTES + key_bytes + len(features)
