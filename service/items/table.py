"""The table behind the item cache: features and model rows in parallel arrays, within a memory budget.

A request looks up hundreds of items in a table far larger than the CPU cache. With a dict, each lookup waits
for main memory several times, one after another. With arrays, many reads can be in flight at once.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from mirec.arrays import Floats
from mirec.kernels import kernels
from mirec.kernels.fallback import NULL_SLOT

# Python's overhead for one entry: the key object, the header of the features' bytes, and the dict entry.
_OBJECT_BYTES = 200
# The arrays are sized for entries with this much key and feature text. With larger entries, the byte budget
# runs out before the slots do.
_TYPICAL_TEXT_BYTES = 80
_BUCKETS_PER_SLOT = 4
# The most slots that one eviction examines, so that it never scans a whole table of recently used entries.
_MAX_EVICTION_SCAN = 64
# What a slot holds.
_FREE, _STORED, _INLINE = range(3)
# The fraction of a full table that is kept for items with inline features, and beyond which they go first.
_INLINE_FRACTION = 0.2


class CacheTable:
    """A map from keys to features and model rows, with CLOCK (second-chance) eviction.

    Each entry occupies one slot, which is its index in the arrays. A clock hand cycles through the slots,
    and skips an entry that has been looked up since the hand last passed it.

    A stored item's key is its id, and that of an item with inline features is an integer. Either kind may use
    all the room that the other leaves. Each has its own hand, so that inline features that differ in every
    request cannot evict the catalogue.
    """

    def __init__(self, budget_bytes: float, row_width: int) -> None:
        # A float32 row, the int32 buckets, and 32 bytes for the slot's share of the other arrays and lists.
        slot_bytes = 4 * row_width + 4 * _BUCKETS_PER_SLOT + 32
        slot_count = 2 + int(budget_bytes / (slot_bytes + _OBJECT_BYTES + _TYPICAL_TEXT_BYTES))
        self._object_budget = budget_bytes - slot_count * slot_bytes
        self._slots: dict[Hashable, int] = {}
        self._keys: list[Hashable] = [None]
        self._free_slots: list[int] = []
        self._kinds = bytearray(slot_count)
        # By kind: the position of its hand, and its number of entries and their bytes.
        self._hands = dict.fromkeys((_STORED, _INLINE), NULL_SLOT)
        self._counts = dict.fromkeys(self._hands, 0)
        self._bytes = dict.fromkeys(self._hands, 0)
        # A hash index for vectorised lookups: bucket `hash % len` holds the slot of one key with such a hash.
        # The few keys that lose their bucket in a collision are found through `_slots`.
        self._buckets = np.zeros(slot_count * _BUCKETS_PER_SLOT, np.int32)
        # -1 marks an empty slot, since Python never returns it as a hash.
        self._hashes = np.full(slot_count, -1, np.int64)
        self._features = np.empty(slot_count, object)
        self._referenced = np.zeros(slot_count, bool)
        # [slots, row_width]. NaN in the first column marks a row that has not been computed, as that
        # of the null slot never is.
        self._rows = np.zeros((slot_count, row_width), np.float32)
        self._rows[NULL_SLOT, 0] = np.nan

    @property
    def fullness(self) -> float:
        """The fraction of the table that a new stored item could not have without evicting another."""
        return self._fraction_used(_STORED) + min(self._fraction_used(_INLINE), _INLINE_FRACTION)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._slots

    def keys(self) -> list[Hashable]:
        return list(self._slots)

    def find(self, keys: list[Any]) -> tuple[list[bytes], Floats, list[int]]:
        """Return copies of the keys' features and rows, and the indices of the absent keys.

        The features of an absent key are None.
        """
        rows = np.empty((len(keys), self._rows.shape[1]), np.float32)
        features: list[bytes] = []
        absent: list[int] = []
        table = self._slots, self._buckets, self._hashes, self._referenced, self._features, self._rows
        kernels.find_entries(*table, keys, rows, features, absent)
        return features, rows, absent

    def put(self, key: Hashable, features: bytes) -> None:
        """Store features with an uncomputed row, evicting as needed. Skip an entry that can never fit."""
        self.drop(key)
        needed_bytes = _entry_bytes(key, features)
        if needed_bytes > self._object_budget:
            return
        while (
            needed_bytes + sum(self._bytes.values()) > self._object_budget
            or len(self._slots) == len(self._rows) - 1
        ):
            self._evict()
        if not self._free_slots:
            self._free_slots.append(len(self._keys))
            self._keys.append(None)
        key_hash = hash(key)
        slot = self._slots[key] = self._buckets[key_hash % len(self._buckets)] = self._free_slots.pop()
        self._keys[slot] = key
        self._hashes[slot] = key_hash
        self._features[slot] = features
        self._rows[slot, 0] = np.nan
        self._referenced[slot] = False
        kind = self._kinds[slot] = _STORED if isinstance(key, str) else _INLINE
        self._counts[kind] += 1
        self._bytes[kind] += needed_bytes

    def set_row(self, key: Hashable, features: bytes, row: Floats) -> None:
        """Store the row computed from `features`, unless the entry has since been dropped or changed."""
        slot = self._slots.get(key)
        if slot and self._features[slot] == features:
            self._rows[slot] = row

    def drop(self, key: Hashable) -> None:
        if slot := self._slots.pop(key, None):
            kind = self._kinds[slot]
            self._counts[kind] -= 1
            self._bytes[kind] -= _entry_bytes(key, self._features[slot])
            self._kinds[slot] = _FREE
            self._keys[slot] = None
            self._hashes[slot] = -1
            self._features[slot] = None
            self._free_slots.append(slot)

    def _fraction_used(self, kind: int) -> float:
        """Of the slots or of the byte budget, whichever is larger."""
        return max(self._counts[kind] / (len(self._rows) - 1), self._bytes[kind] / self._object_budget)

    def _evict(self) -> None:
        inline_goes = self._fraction_used(_INLINE) > _INLINE_FRACTION or not self._counts[_STORED]
        kind = _INLINE if inline_goes else _STORED
        slot = self._hands[kind]
        for _ in range(_MAX_EVICTION_SCAN):
            following = self._kinds.find(kind, slot + 1)
            slot = self._kinds.find(kind) if following < 0 else following
            if not self._referenced[slot]:
                break
            self._referenced[slot] = False
        self._hands[kind] = slot
        self.drop(self._keys[slot])


def _entry_bytes(key: Hashable, features: bytes) -> int:
    return _OBJECT_BYTES + (len(key) if isinstance(key, str) else 0) + len(features)
