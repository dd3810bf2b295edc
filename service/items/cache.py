"""The in-memory cache of item features and of the rows that the model computes from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import msgspec
import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.logs.records import NO_FEATURES_JSON, decode_features
from service.items.table import CacheTable

# Prefetching stops when the table is this full.
_MAX_PREFETCH_FULLNESS = 0.94
# Even with the largest features allowed, this many items are encoded in well under 100 ms.
_ITEMS_PER_STEP = 64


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
    override_keys: Mapping[int, int] = field(default_factory=dict)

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
        self._table = CacheTable(self.budget_bytes, row_width)

    @property
    def has_room(self) -> bool:
        """Whether there is room to prefetch more items."""
        return self._table.fullness < _MAX_PREFETCH_FULLNESS

    def ids(self) -> list[str]:
        """The ids of the stored items that are cached."""
        keys = self._table.keys()
        return [key for key in keys if isinstance(key, str)]

    def find(self, ids: list[str]) -> ItemBatch:
        """Look up items. Those that are not cached are listed in the result's `missing`."""
        return ItemBatch(ids, *self._table.find(ids))

    def find_cached(self, ids: list[str]) -> ItemBatch:
        """Look up items, leaving out those that are not cached."""
        return self.find([item_id for item_id in ids if item_id in self._table])

    def put(self, item_id: str, features: bytes) -> None:
        self._table.put(item_id, features)

    def drop(self, ids: Iterable[str]) -> None:
        for item_id in ids:
            self._table.drop(item_id)

    def override(
        self, items: ItemBatch, inline: Mapping[int, bytes], canonical: Callable[[bytes], bytes]
    ) -> Iterator[None]:
        """Merge inline features, keyed by index, over the stored features in `items`, in place.

        Only features that are neither cached nor the same as the stored ones are passed to `canonical`,
        which gives their canonical JSON. It yields after each of those.
        """
        ids = items.ids
        stored = items.features
        # The table tells keys apart by their hashes anyway, so a hash can stand for the texts.
        keys = {
            index: hash((ids[index], stored[index], sent))
            for index, sent in inline.items()
            if sent != stored[index]
        }
        if not keys:
            return
        indices = list(keys)
        features, rows, absent = self._table.find(list(keys.values()))
        for position in absent:
            index = indices[position]
            merged = features[position] = merge_features(stored[index], canonical(inline[index]))
            self._table.put(keys[index], merged)
            # The same features, spelled differently or only in part.
            if merged == stored[index]:
                rows[position] = items.rows[index]
                self._table.set_row(keys[index], merged, rows[position])
            yield
        # Usually every candidate has inline features or none has, and slices are far quicker to assign.
        if indices == list(range(len(indices))):
            items.rows[: len(rows)] = rows
            stored[: len(features)] = features
        else:
            items.rows[indices] = rows
            for index, merged in zip(indices, features, strict=True):
                stored[index] = merged
        items.override_keys = keys

    def encode(self, items: ItemBatch) -> None:
        """Compute the rows that `items` lacks, and cache them."""
        for _ in self.encode_steps(items):
            pass

    def encode_steps(self, items: ItemBatch) -> Iterator[None]:
        """The same as `encode`, yielding after each few items."""
        uncomputed = np.isnan(items.rows[:, 0]).nonzero()[0].tolist()
        for start in range(0, len(uncomputed) if self.bundle else 0, _ITEMS_PER_STEP):
            self._encode(items, uncomputed[start : start + _ITEMS_PER_STEP])
            yield

    def _encode(self, items: ItemBatch, indices: list[int]) -> None:
        assert self.bundle is not None
        ids = [items.ids[index] for index in indices]
        features = [items.features[index] for index in indices]
        items.rows[indices] = rows = self.bundle.item_rows(ids, list(map(decode_features, features)))
        for index, item_id, source_features, row in zip(indices, ids, features, rows, strict=True):
            self._table.set_row(items.override_keys.get(index, item_id), source_features, row)


def merge_features(stored: bytes, inline: bytes) -> bytes:
    """Merge two JSON objects of features. Where both have a feature, the inline value wins."""
    if stored in (NO_FEATURES_JSON, inline):
        return inline
    if inline == NO_FEATURES_JSON:
        return stored
    return msgspec.json.encode(decode_features(stored) | decode_features(inline))
