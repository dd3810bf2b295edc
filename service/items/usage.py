"""Remembers what each set of item features uses of a feed's groups and costs."""

from collections.abc import Iterator

import numpy as np

from mirec.allocation.usage import UsageReader
from mirec.arrays import Floats
from mirec.logs.records import decode_features
from mirec.settings import FeedSettings
from service.items.table import CacheTable

# Even with the largest features allowed, this many items are read in well under 100 ms.
_ITEMS_PER_STEP = 64


class UsageCache:
    """Items' usage by the hash of their features, so an item that changes needs no invalidation."""

    def __init__(self, feed: FeedSettings, budget_bytes: float) -> None:
        self.reader = UsageReader(feed)
        self._table = CacheTable(budget_bytes, self.reader.width)

    def find(self, features: list[bytes]) -> tuple[Floats, Iterator[None] | None]:
        """Return the items' usage, and the steps that complete it if some are not cached."""
        keys = list(map(hash, features))
        _, usage, absent = self._table.find(keys)
        return usage, self._read(features, keys, absent, usage) if absent else None

    def prefetch(self, features: list[bytes]) -> None:
        for _ in self.find(features)[1] or ():
            pass

    def _read(
        self, features: list[bytes], keys: list[int], absent: list[int], usage: Floats
    ) -> Iterator[None]:
        by_key = {keys[index]: features[index] for index in absent}
        rows: dict[int, Floats] = {}
        distinct = list(by_key)
        for start in range(0, len(distinct), _ITEMS_PER_STEP):
            step = distinct[start : start + _ITEMS_PER_STEP]
            rows.update(
                zip(step, self.reader.read([decode_features(by_key[key]) for key in step]), strict=True)
            )
            for key in step:
                self._table.put(key, b"")
                self._table.set_row(key, b"", rows[key])
            yield
        usage[absent] = np.array([rows[keys[index]] for index in absent])
