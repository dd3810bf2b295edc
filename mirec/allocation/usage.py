"""What items use of a feed's groups and costs: read from their features, and packed for storing.

Usage is float32, as [items, the constraints after the channels]. The groups come first, and then the costs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Bools, Floats
from mirec.features.values import as_categories, as_number
from mirec.settings import FeedSettings
from mirec.settings.channels import MAX_TOTAL

# Stands for a cost that is missing, negative or not a number, until `settle_costs` has dealt with it.
_UNKNOWN_COST = -1.0

Records = NDArray[np.uint64]


class UsageReader:
    """Works out items' usage from their features."""

    def __init__(self, feed: FeedSettings) -> None:
        self.width = len(feed.usage_keys)
        self._groups = len(feed.groups)
        self._all_groups = (1 << self._groups) - 1
        # By feature, as bits: the groups that do not ask about it, and those that accept each value.
        self._not_asking: dict[str, int] = {}
        self._accepting: dict[str, dict[str, int]] = {}
        for index, group in enumerate(feed.groups.values()):
            for feature, values in group.match.items():
                self._not_asking[feature] = self._not_asking.get(feature, self._all_groups) & ~(1 << index)
                accepting = self._accepting.setdefault(feature, {})
                for value in as_categories(list(values)):
                    accepting[value] = accepting.get(value, 0) | 1 << index
        channels = list(feed.channels)
        groups = list(feed.groups)
        costed = [(name, bounds.cost) for name, bounds in feed.bounded.items() if bounds.cost]
        # For each cost: its feature, and the bit of its group, or 0 for a channel's.
        self._costs = [(cost, 1 << groups.index(name) if name in groups else 0) for name, cost in costed]
        # The channels that have a cost, each with its column.
        self._channel_costs = [
            (channels.index(name), column)
            for column, (name, _) in enumerate(costed, self._groups)
            if name in channels
        ]
        # Until an unknown cost has been read, no request need be searched for one.
        self._has_read_unknown = False

    def read(self, items: Sequence[Mapping[str, Any]]) -> Floats:
        """Return the usage as far as features alone decide it. `settle_costs` completes it."""
        members = [self._groups_of(features) for features in items]
        usage = np.empty((len(items), self.width), np.float32)
        usage[:, : self._groups] = _bits(np.array(members, "<u8")[:, None], self._groups)
        for column, (feature, group) in enumerate(self._costs, self._groups):
            usage[:, column] = [
                _cost(features.get(feature)) if not group or groups & group else 0
                for features, groups in zip(items, members, strict=True)
            ]
        self._has_read_unknown |= bool((usage < 0).any())
        return usage

    def settle_costs(self, usage: Floats, channel_sizes: Sequence[int]) -> Bools | None:
        """Charge a channel's cost only to its own candidates, and an unknown cost as 1. Changes `usage`.

        usage: as this reader gave it. Return where the cost is unknown, as [candidates, costs], or None if it
        is known everywhere.
        """
        if not self._costs:
            return None
        for channel, column in self._channel_costs:
            start = sum(channel_sizes[:channel])
            usage[:start, column] = 0
            usage[start + channel_sizes[channel] :, column] = 0
        if not self._has_read_unknown or usage.min(initial=0) >= 0:
            return None
        costs = usage[:, self._groups :]
        unknown: Bools = costs < 0
        costs[unknown] = 1
        return unknown

    def _groups_of(self, features: Mapping[str, Any]) -> int:
        groups = self._all_groups
        for feature, satisfied in self._not_asking.items():
            if feature in features:
                accepting = self._accepting[feature]
                for value in as_categories(features[feature]):
                    satisfied |= accepting.get(value, 0)
            groups &= satisfied
        return groups


class UsageFormat:
    """Packs usage into 64-bit words: one with a bit for each group, and then the costs as float32."""

    def __init__(self, keys: Sequence[str]) -> None:
        """keys: as `FeedSettings.usage_keys`."""
        self.keys = list(keys)
        self._groups = sum(key.startswith("group:") for key in keys)
        self._costs = len(keys) - self._groups
        self.words = 1 + (self._costs + 1) // 2 if keys else 0

    def pack(self, usage: Floats) -> Records:
        """Return the records, as [items, words]."""
        records = np.zeros((len(usage), self.words), "<u8")
        bits = np.packbits(usage[:, : self._groups] > 0, axis=1, bitorder="little")
        records.view(np.uint8)[:, : bits.shape[1]] = bits
        records.view("<f4")[:, 2 : 2 + self._costs] = usage[:, self._groups :]
        return records

    def unpack(self, records: Records) -> Floats:
        records = np.ascontiguousarray(records)
        costs = records.view("<f4")[:, 2 : 2 + self._costs]
        return np.concatenate([_bits(records, self._groups), costs], axis=1, dtype=np.float32)

    def records_in(self, packed: bytes, keys: Sequence[str], items: int) -> Records:
        """Read records that were packed under these `keys`. A constraint that they lack is not used."""
        if keys == self.keys:
            return np.frombuffer(packed, "<u8").reshape(items, self.words)
        if not self.keys:
            return np.zeros((items, 0), "<u8")
        usage = np.zeros((items, len(self.keys)), np.float32)
        if shared := [key for key in keys if key in self.keys]:
            other = UsageFormat(keys)
            theirs = other.unpack(other.records_in(packed, other.keys, items))
            usage[:, list(map(self.keys.index, shared))] = theirs[:, list(map(keys.index, shared))]
        return self.pack(usage)


def _bits(records: Records, count: int) -> NDArray[np.uint8]:
    return np.unpackbits(records.view(np.uint8), axis=1, count=count, bitorder="little")


def _cost(value: object) -> float:
    number = None if isinstance(value, bool) else as_number(value)
    return _UNKNOWN_COST if number is None or number < 0 else min(number, MAX_TOTAL)
