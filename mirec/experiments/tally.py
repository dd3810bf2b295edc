"""An arm's totals, in memory that does not grow with its users.

Each user falls in one of a fixed number of buckets, and all that they do is added to that one. Buckets are
then independent of each other, as users are and pages are not, so their spread gives valid standard errors.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from mirec.wire.events import EXPOSURE

BUCKETS = 1024
# A bucket keeps the lowest ranks of this many of its users. It counts them exactly up to that number.
KEPT_USERS = 256
# Senders choose the actions' names, so a bucket takes only this many besides those that are asked for.
MAX_ACTIONS = 16
_RANK_RANGE = 2**32


class Unit(NamedTuple):
    """Stands for a user without naming them: their bucket, and a random 32-bit rank within it."""

    bucket: Annotated[int, Meta(ge=0, lt=BUCKETS)]
    rank: Annotated[int, Meta(ge=0, lt=_RANK_RANGE)]

    @property
    def packed(self) -> int:
        return self.bucket * _RANK_RANGE + self.rank

    @classmethod
    def unpacked(cls, packed: int) -> "Unit":
        return cls(packed // _RANK_RANGE % BUCKETS, packed % _RANK_RANGE)


class Totals(Struct, array_like=True):
    """What one bucket's users were served and did. Exposures go by channel, the other two by action."""

    pages: int = 0
    exposures: dict[str, int] = {}
    counts: dict[str, int] = {}
    values: dict[str, float] = {}

    def add(self, other: "Totals") -> None:
        self.pages += other.pages
        for name, count in other.exposures.items():
            self.exposures[name] = self.exposures.get(name, 0) + count
        for name, count in other.counts.items():
            self.counts[name] = self.counts.get(name, 0) + count
        for name, value in other.values.items():
            self.values[name] = self.values.get(name, 0) + value

    def add_outcome(self, kind: str, channel: str, value: float, *, is_new: bool = True) -> None:
        """Add an exposure or an action. One that is not new adds only to its action's value."""
        if is_new:
            counts, name = (self.exposures, channel) if kind == EXPOSURE else (self.counts, kind)
            counts[name] = counts.get(name, 0) + 1
        if value:
            self.values[kind] = self.values.get(kind, 0) + value

    def limit_actions(self, wanted: Collection[str]) -> None:
        """Drop the actions that came after the first `MAX_ACTIONS`, unless they are `wanted`."""
        for name in set(list(self.counts)[MAX_ACTIONS:]).difference(wanted):
            del self.counts[name]
        # The value of an action that was dropped earlier may have risen since.
        if len(self.counts) >= MAX_ACTIONS:
            for name in self.values.keys() - self.counts.keys() - set(wanted):
                del self.values[name]


@dataclass
class Tally:
    """One arm's `Totals` and `user_sample`s, by bucket. Tallies of parts of the traffic can be added up."""

    totals: dict[int, Totals] = field(default_factory=dict)
    users: dict[int, bytes] = field(default_factory=dict)

    def of(self, bucket: int) -> Totals:
        if bucket not in self.totals:
            self.totals[bucket] = Totals()
        return self.totals[bucket]

    def add_page(self, unit: Unit) -> None:
        self.of(unit.bucket).pages += 1
        self._add_users(unit.bucket, unit.rank.to_bytes(4, "little"))

    def add(self, other: "Tally") -> None:
        for bucket, totals in other.totals.items():
            self.of(bucket).add(totals)
        for bucket, sample in other.users.items():
            self._add_users(bucket, sample)

    def _add_users(self, bucket: int, sample: bytes) -> None:
        known = self.users.get(bucket)
        self.users[bucket] = user_sample(known + sample) if known else sample


def user_sample(ranks: bytes) -> bytes:
    """The lowest `KEPT_USERS` distinct ones of some ranks, in order. Both are little-endian uint32."""
    return np.unique(np.frombuffer(ranks, "<u4"))[:KEPT_USERS].tobytes()


def count_users(sample: bytes) -> tuple[float, float]:
    """The number of a bucket's users, and the variance of that number if it is an estimate.

    This is the k-minimum-values estimator: with k ranks kept, and the highest at u on a scale of 0 to 1,
    (k − 1) / u is unbiased.
    """
    kept = len(sample) // 4
    if kept < KEPT_USERS:
        return kept, 0
    users = (kept - 1) * _RANK_RANGE / (int.from_bytes(sample[-4:], "little") + 1)
    return users, max(users * (users - kept + 1) / (kept - 2), 0)
