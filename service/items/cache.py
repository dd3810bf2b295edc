"""The in-memory cache of item features and of the rows that the model computes from them."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.logs.records import NO_FEATURES_JSON, decode_features
from service.items.table import CacheTable

# The fraction of the cache's memory that is reserved for items with inline features.
_INLINE_BUDGET_FRACTION = 0.2
# Prefetching stops when the table of stored items is this full.
_MAX_PREFETCH_FULLNESS = 0.94


@dataclass(slots=True)
class ItemBatch:
    """Some items' features and model rows, copied so that later changes to the cache do not affect them."""

    ids: list[str]
    # Each item's features as JSON.
    features: list[bytes]
    # [items, row_width] the model's encoding of each item on its own. Complete only after `ItemCache.encode`.
    rows: Floats
    # Indices of the items that were not cached. The caller must fill in their features.
    missing: list[int]
    # The cache key of each item that has inline features, by index.
    override_keys: dict[int, Hashable] = field(default_factory=dict)

    def extend(self, other: "ItemBatch") -> None:
        """Append the ids, features and rows of `other`. Its `missing` and `override_keys` are not copied."""
        self.ids = self.ids + other.ids
        self.features = self.features + other.features
        self.rows = np.concatenate([self.rows, other.rows])


class ItemCache:
    """Item features and model rows for one feed and one bundle, within a memory budget.

    An item that is not in Redis is cached too, as having no features.
    """

    def __init__(self, budget_bytes: int, bundle: Bundle | None) -> None:
        self.bundle = bundle
        self.budget_bytes = budget_bytes
        self.clear()

    def clear(self) -> None:
        row_width = self.bundle.row_width if self.bundle else 1
        self._stored = CacheTable(self.budget_bytes * (1 - _INLINE_BUDGET_FRACTION), row_width)
        # A separate table, so that inline features that differ in every request cannot evict the catalogue.
        self._overridden = CacheTable(self.budget_bytes * _INLINE_BUDGET_FRACTION, row_width)

    @property
    def has_room(self) -> bool:
        """Whether there is room to prefetch more items."""
        return self._stored.fullness < _MAX_PREFETCH_FULLNESS

    def ids(self) -> list[str]:
        return list(map(str, self._stored.keys()))

    def find(self, ids: list[str]) -> ItemBatch:
        """Look up items. Those that are not cached are listed in the result's `missing`."""
        return ItemBatch(ids, *self._stored.find(ids))

    def find_cached(self, ids: list[str]) -> ItemBatch:
        """Look up items, leaving out those that are not cached."""
        return self.find([item_id for item_id in ids if item_id in self._stored])

    def put(self, item_id: str, features: bytes) -> None:
        self._stored.put(item_id, features)

    def drop(self, ids: Iterable[str]) -> None:
        for item_id in ids:
            self._stored.drop(item_id)

    def override(self, items: ItemBatch, inline: Mapping[int, bytes]) -> None:
        """Merge inline features, keyed by index, over the stored features in `items`, in place."""
        keys = [
            (items.ids[index], items.features[index], inline_json) for index, inline_json in inline.items()
        ]
        features, items.rows[list(inline)], absent = self._overridden.find(keys)
        for absent_index in absent:
            features[absent_index] = merge_features(*keys[absent_index][1:])
            self._overridden.put(keys[absent_index], features[absent_index])
        for index, key, merged in zip(inline, keys, features, strict=True):
            items.features[index] = merged
            items.override_keys[index] = key

    def encode(self, items: ItemBatch) -> None:
        """Compute the rows that `items` lacks in one call to the model, and cache them."""
        uncomputed = np.isnan(items.rows[:, 0]).nonzero()[0].tolist()
        if not uncomputed or self.bundle is None:
            return
        ids = [items.ids[index] for index in uncomputed]
        features = [items.features[index] for index in uncomputed]
        items.rows[uncomputed] = rows = self.bundle.item_rows(ids, list(map(decode_features, features)))
        for index, item_id, source_features, row in zip(uncomputed, ids, features, rows, strict=True):
            if key := items.override_keys.get(index):
                self._overridden.set_row(key, source_features, row)
            else:
                self._stored.set_row(item_id, source_features, row)


def merge_features(stored: bytes, inline: bytes) -> bytes:
    """Merge two JSON objects of features. Where both have a feature, the inline value wins."""
    if NO_FEATURES_JSON in (stored, inline):
        return inline if stored == NO_FEATURES_JSON else stored
    return msgspec.json.encode(decode_features(stored) | decode_features(inline))
