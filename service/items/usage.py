"""Remembers what each set of item features uses of a feed's groups and costs."""

import random
from collections.abc import Iterator

import numpy as np

from mirec.allocation.usage import UsageFormat, UsageReader
from mirec.arrays import Floats
from mirec.kernels import kernels
from mirec.kernels.fallback import USAGE_PROBES
from mirec.logs.records import decode_features
from mirec.settings import FeedSettings

# Even with the largest features allowed, this many items are read in well under 100 ms.
_ITEMS_PER_STEP = 64


class UsageCache:
    """Items' usage by the hash of their features, so an item that changes needs no invalidation.

    It is a hash table with linear probing, whose rows are short enough for a lookup to wait for memory once.
    Where the rows that an entry may take are all in use, it replaces one at random.
    """

    def __init__(self, feed: FeedSettings, budget_bytes: int) -> None:
        self.reader = UsageReader(feed)
        self._groups = len(feed.groups)
        self._format = UsageFormat(feed.usage_keys)
        words = 1 + self._format.words
        self._starts = max(budget_bytes // (8 * words), 1)
        self._table = np.zeros((self._starts + USAGE_PROBES, words), np.int64)

    def find(self, features: list[bytes]) -> tuple[Floats, Iterator[None] | None]:
        """Return the items' usage, and the steps that complete it if some are not cached."""
        usage = np.empty((len(features), self.reader.width), np.float32)
        absent: list[int] = []
        kernels.find_usage(self._table, features, self._groups, usage, absent)
        return usage, self._read(features, absent, usage) if absent else None

    def prefetch(self, features: list[bytes]) -> None:
        for _ in self.find(features)[1] or ():
            pass

    def _read(self, features: list[bytes], absent: list[int], usage: Floats) -> Iterator[None]:
        distinct = list({features[index] for index in absent})
        rows: dict[bytes, Floats] = {}
        for start in range(0, len(distinct), _ITEMS_PER_STEP):
            step = distinct[start : start + _ITEMS_PER_STEP]
            read = self.reader.read(list(map(decode_features, step)))
            rows.update(zip(step, read, strict=True))
            for text, record in zip(step, self._format.pack(read).view(np.int64).tolist(), strict=True):
                self._put(hash(text), record)
            yield
        usage[absent] = np.array([rows[features[index]] for index in absent])

    def _put(self, key: int, record: list[int]) -> None:
        start = key % self._starts
        taken = self._table[start : start + USAGE_PROBES, 0].tolist()
        offset = taken.index(0) if 0 in taken else random.randrange(USAGE_PROBES)
        self._table[start + offset] = key, *record
