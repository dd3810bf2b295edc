"""Items' features and the model's rows for them, in process memory and within a budget of bytes."""

from collections import OrderedDict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle

# Python's own objects around one entry: the key, the table's slot and links, and the headers of the values.
_ENTRY_OVERHEAD_BYTES = 380
_INLINE_PART = 0.2

decode_features = msgspec.json.Decoder(dict[str, Any]).decode


class Item(msgspec.Struct, gc=False):
    id: str
    features: msgspec.Raw
    # What the model makes of the item alone, as float32 bytes; empty until first scored.
    row: bytes = b""


class _Bounded:
    """First in, first out. A popular item is fetched again once a turnover, which is cheaper than the
    bookkeeping that recency would need on each of a request's hundreds of hits."""

    def __init__(self, budget_bytes: float, row_bytes: int) -> None:
        self.entries: OrderedDict[Hashable, Item] = OrderedDict()
        self.free_bytes = budget_bytes
        self._fixed_bytes = _ENTRY_OVERHEAD_BYTES + row_bytes

    def put(self, key: Hashable, item: Item) -> None:
        self.drop(key)
        self.entries[key] = item
        self.free_bytes -= self._size(key, item)
        while self.free_bytes < 0:
            self.drop(next(iter(self.entries)))

    def drop(self, key: Hashable) -> None:
        item = self.entries.pop(key, None)
        if item is not None:
            self.free_bytes += self._size(key, item)

    def _size(self, key: Hashable, item: Item) -> int:
        key_bytes = sum(map(len, key)) if isinstance(key, tuple) else len(item.id)
        return self._fixed_bytes + key_bytes + len(item.features)


class ItemCache:
    """One for each feed and bundle. Absent items are cached too, as having no features."""

    def __init__(self, budget_bytes: int, bundle: Bundle | None) -> None:
        self.bundle = bundle
        self.budget_bytes = budget_bytes
        self.clear()

    def clear(self) -> None:
        row_bytes = self.bundle.row_width * 4 if self.bundle else 0
        self._stored = _Bounded(self.budget_bytes * (1 - _INLINE_PART), row_bytes)
        # Apart, so that inline features that differ in every request cannot push the catalogue out.
        self._overridden = _Bounded(self.budget_bytes * _INLINE_PART, row_bytes)

    @property
    def has_room(self) -> bool:
        return self._stored.free_bytes > self.budget_bytes * 0.05

    def ids(self) -> list[str]:
        return [item.id for item in self._stored.entries.values()]

    def find(self, ids: Iterable[str]) -> list[Item | None]:
        return list(map(self._stored.entries.get, ids))

    def put(self, item: Item) -> None:
        self._stored.put(item.id, item)

    def drop(self, ids: Iterable[str]) -> None:
        for item_id in ids:
            self._stored.drop(item_id)

    def overridden(self, item: Item, inline: bytes) -> Item:
        """The item with inline features laid over its stored ones."""
        stored = bytes(item.features)
        key = (item.id, stored, inline)
        found = self._overridden.entries.get(key)
        if found is None:
            found = Item(item.id, msgspec.Raw(overlaid(stored, inline)))
            self._overridden.put(key, found)
        return found


def overlaid(stored: bytes, inline: bytes) -> bytes:
    if stored == b"{}" or inline == b"{}":
        return inline if stored == b"{}" else stored
    return msgspec.json.encode(decode_features(stored) | decode_features(inline))


def rows_of(items: Sequence[Item], bundle: Bundle) -> Floats:
    """[items, row_width]. Rows that are missing are computed together and kept on their items."""
    rows = [item.row for item in items]
    if not all(rows):
        fresh = [item for item in items if not item.row]
        computed = bundle.item_rows(
            [item.id for item in fresh], [decode_features(item.features) for item in fresh]
        )
        for item, row in zip(fresh, computed, strict=True):
            item.row = row.tobytes()
        rows = [item.row for item in items]
    return np.frombuffer(bytearray().join(rows), np.float32).reshape(len(items), bundle.row_width)
