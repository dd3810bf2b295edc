"""The table behind the item cache: features and model rows in parallel arrays, within a memory budget.

A request looks up hundreds of items in a table far larger than the CPU cache. With a dict, each lookup waits
for main memory several times, one after another. NumPy's `take` keeps many reads in flight at once.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from mirec.arrays import Floats, Ints

# Python's overhead for one entry: the key object, the header of the features' bytes, and the dict entry.
_OBJECT_BYTES = 200
# The arrays are sized for entries with this much key and feature text. With larger entries, the byte budget
# runs out before the slots do.
_TYPICAL_TEXT_BYTES = 80
_BUCKETS_PER_SLOT = 4
# The most slots that one eviction examines, so that it never scans a whole table of recently used entries.
_MAX_EVICTION_SCAN = 64
# The slot that absent keys map to. Its features are None and its row is never computed.
_NULL_SLOT = 0


class CacheTable:
    """A map from keys to features and model rows, with CLOCK (second-chance) eviction.

    Each entry occupies one slot, which is its index in the arrays. The clock hand cycles through the slots,
    and skips an entry that has been looked up since the hand last passed it.
    """

    def __init__(self, budget_bytes: float, row_width: int) -> None:
        # A float32 row, the int32 buckets, and 32 bytes for the slot's share of the other arrays and lists.
        slot_bytes = 4 * row_width + 4 * _BUCKETS_PER_SLOT + 32
        slot_count = 2 + int(budget_bytes / (slot_bytes + _OBJECT_BYTES + _TYPICAL_TEXT_BYTES))
        self._object_budget = self._free_bytes = budget_bytes - slot_count * slot_bytes
        self._slots: dict[Hashable, int] = {}
        self._keys: list[Hashable] = [None]
        self._free_slots: list[int] = []
        self._clock_hand = _NULL_SLOT
        # A hash index for vectorised lookups: bucket `hash % len` holds the slot of one key with such a hash.
        # The few keys that lose their bucket in a collision are found through `_slots`.
        self._buckets = np.zeros(slot_count * _BUCKETS_PER_SLOT, np.int32)
        # -1 marks an empty slot, since Python never returns it as a hash.
        self._hashes = np.full(slot_count, -1, np.int64)
        self._features = np.empty(slot_count, object)
        self._referenced = np.zeros(slot_count, bool)
        # [slots, row_width]. NaN in the first column marks a row that has not been computed.
        self._rows = np.zeros((slot_count, row_width), np.float32)
        self._rows[_NULL_SLOT, 0] = np.nan

    @property
    def fullness(self) -> float:
        """The fraction of the slots or of the byte budget that is in use, whichever is larger."""
        return max(len(self._slots) / (len(self._rows) - 1), 1 - self._free_bytes / self._object_budget)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._slots

    def keys(self) -> list[Hashable]:
        return list(self._slots)

    def find(self, keys: Sequence[Hashable]) -> tuple[list[bytes], Floats, list[int]]:
        """Return copies of the keys' features and rows, and the indices of the absent keys.

        The features of an absent key are None.
        """
        slots, absent = self._find_slots(keys)
        self._referenced[slots] = True
        return self._features.take(slots).tolist(), self._rows.take(slots, axis=0), absent

    def put(self, key: Hashable, features: bytes) -> None:
        """Store features with an uncomputed row, evicting as needed. Skip an entry that can never fit."""
        self.drop(key)
        needed_bytes = _entry_bytes(key, features)
        if needed_bytes > self._object_budget:
            return
        while needed_bytes > self._free_bytes or len(self._slots) == len(self._rows) - 1:
            self._evict()
        if not self._free_slots:
            self._free_slots.append(len(self._keys))
            self._keys.append(None)
        slot = self._slots[key] = self._buckets[hash(key) % len(self._buckets)] = self._free_slots.pop()
        self._keys[slot] = key
        self._hashes[slot] = hash(key)
        self._features[slot] = features
        self._rows[slot, 0] = np.nan
        self._referenced[slot] = False
        self._free_bytes -= needed_bytes

    def set_row(self, key: Hashable, features: bytes, row: Floats) -> None:
        """Store the row computed from `features`, unless the entry has since been dropped or changed."""
        slot = self._slots.get(key)
        if slot and self._features[slot] == features:
            self._rows[slot] = row

    def drop(self, key: Hashable) -> None:
        if slot := self._slots.pop(key, None):
            self._free_bytes += _entry_bytes(key, self._features[slot])
            self._keys[slot] = None
            self._hashes[slot] = -1
            self._features[slot] = None
            self._free_slots.append(slot)

    def _evict(self) -> None:
        for _ in range(_MAX_EVICTION_SCAN):
            slot = self._clock_hand = self._clock_hand % (len(self._keys) - 1) + 1
            if not self._referenced[slot]:
                break
            self._referenced[slot] = False
        self.drop(self._keys[self._clock_hand])

    def _find_slots(self, keys: Sequence[Hashable]) -> tuple[Ints, list[int]]:
        """Return each key's slot, and the indices of the absent keys.

        Keys with equal hashes are treated as equal: a hash has 64 bits, and a secret seed in each process.
        """
        hashes = np.fromiter(map(hash, keys), np.int64, len(keys))
        bucket_indices = hashes % len(self._buckets)
        slots = self._buckets.take(bucket_indices)
        bucket_misses = (self._hashes.take(slots) != hashes).nonzero()[0]
        if not len(bucket_misses):
            return slots, []
        looked_up = [self._slots.get(keys[index], _NULL_SLOT) for index in bucket_misses.tolist()]
        slots[bucket_misses] = looked_up
        if all(looked_up):
            # Give each bucket to the key just used, so that the more popular of two colliding keys usually
            # has it.
            self._buckets[bucket_indices[bucket_misses]] = looked_up
            return slots, []
        return slots, (slots == _NULL_SLOT).nonzero()[0].tolist()


def _entry_bytes(key: Hashable, features: bytes) -> int:
    # Each part of a tuple key is a separate object, with about 50 bytes of overhead.
    key_bytes = sum(len(part) + 50 for part in key) if isinstance(key, tuple) else len(str(key))
    return _OBJECT_BYTES + key_bytes + len(features)
