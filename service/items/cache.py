"""Items' features and the model's rows for them, in process memory."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.logs.records import NO_FEATURES_JSON, decode_features
from service.items.table import ItemTable

_INLINE_PART = 0.2
_ROOMY_BELOW = 0.94


@dataclass(slots=True)
class Items:
    """A request's own copies, which no later change to the cache can touch."""

    ids: list[str]
    # As JSON.
    features: list[bytes]
    # [items, row_width]: what the model makes of each item alone. Whole only after `ItemCache.encode`.
    rows: Floats
    # The indices of those that were not cached. Their features are for the caller to fill in.
    missing: list[int]
    # By index, the keys of those with inline features.
    overridden: dict[int, Hashable] = field(default_factory=dict)

    def extend(self, more: "Items") -> None:
        self.ids, self.features = self.ids + more.ids, self.features + more.features
        self.rows = np.concatenate([self.rows, more.rows])


class ItemCache:
    """One for each feed and bundle. Absent items are cached too, as having no features."""

    def __init__(self, budget_bytes: int, bundle: Bundle | None) -> None:
        self.bundle = bundle
        self.budget_bytes = budget_bytes
        self.clear()

    def clear(self) -> None:
        row_width = self.bundle.row_width if self.bundle else 1
        self._stored = ItemTable(self.budget_bytes * (1 - _INLINE_PART), row_width)
        # Apart, so that inline features that differ in every request cannot push the catalogue out.
        self._overridden = ItemTable(self.budget_bytes * _INLINE_PART, row_width)

    @property
    def has_room(self) -> bool:
        return self._stored.fullness < _ROOMY_BELOW

    def ids(self) -> list[str]:
        return list(map(str, self._stored.keys()))

    def find(self, ids: list[str]) -> Items:
        return Items(ids, *self._stored.find(ids))

    def find_present(self, ids: list[str]) -> Items:
        return self.find([item_id for item_id in ids if item_id in self._stored])

    def put(self, item_id: str, features: bytes) -> None:
        self._stored.put(item_id, features)

    def drop(self, ids: Iterable[str]) -> None:
        for item_id in ids:
            self._stored.drop(item_id)

    def override(self, items: Items, inline: Mapping[int, bytes]) -> None:
        """Lay inline features, by index, over the stored ones."""
        keys = [(items.ids[index], items.features[index], given) for index, given in inline.items()]
        features, items.rows[list(inline)], absent = self._overridden.find(keys)
        for at in absent:
            features[at] = overlaid(*keys[at][1:])
            self._overridden.put(keys[at], features[at])
        for index, key, merged in zip(inline, keys, features, strict=True):
            items.features[index], items.overridden[index] = merged, key

    def encode(self, items: Items) -> None:
        """Compute the rows that are blank, all together, and keep them."""
        blank = np.isnan(items.rows[:, 0]).nonzero()[0].tolist()
        if not blank or self.bundle is None:
            return
        ids, features = [items.ids[index] for index in blank], [items.features[index] for index in blank]
        items.rows[blank] = rows = self.bundle.item_rows(ids, list(map(decode_features, features)))
        for index, item_id, source, row in zip(blank, ids, features, rows, strict=True):
            if key := items.overridden.get(index):
                self._overridden.keep_row(key, source, row)
            else:
                self._stored.keep_row(item_id, source, row)


def overlaid(stored: bytes, inline: bytes) -> bytes:
    if NO_FEATURES_JSON in (stored, inline):
        return inline if stored == NO_FEATURES_JSON else stored
    return msgspec.json.encode(decode_features(stored) | decode_features(inline))
