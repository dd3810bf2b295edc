"""The inputs to `fill_page`, other than the scorer and the rules."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

import numpy as np

from mirec.arrays import Bools, Floats, Ints
from mirec.kernels import kernels


class Removal(IntEnum):
    """Why a candidate was filtered out before scoring."""

    BLOCKED = 1
    EXCLUDED = 2
    IN_SESSION = 3
    # Its cost is unknown, so it cannot be paid from a budget.
    UNKNOWN_COST = 4
    VIEW_LIMIT = 5
    # It has a view limit, and the user's other requests kept changing their record of views.
    VIEWS_CONTENDED = 6


@dataclass(slots=True)
class Candidates:
    """One request's candidates. Arrays are [candidates], grouped by channel in the feed's order."""

    channel: Ints
    # False for a candidate that is excluded from the page.
    open: Bools
    # An item number, shared by candidates that are the same item. None if there are no duplicates.
    item: Ints | None = None
    # Maps (feature, candidate) to its values. Called only for `max_repeats`, on a slot's best candidates.
    values_of: Callable[[str, int], Collection[Hashable]] | None = None
    # [candidates, the constraints after the channels]: what an exposure uses of each. That is 1 of each of
    # its groups, and its cost. Of the channels, it uses 1 of its own. None if the feed has only channels.
    usage: Floats | None = None
    # The `Removal` of each candidate that `remove` has closed, and 0 for the others. None if there are none.
    removals: bytearray | None = None

    def remove(self, indices: Iterable[int], reason: Removal) -> None:
        """Close these candidates. One that is closed already keeps its reason."""
        for index in indices:
            if self.open[index]:
                self.open[index] = False
                self.removals = self.removals or bytearray(len(self.open))
                self.removals[index] = reason


@dataclass(slots=True)
class Quota:
    """The limit on how much of one page a channel or group near its cap may have, in expected exposures."""

    # [slots]: what an item in each slot is charged.
    cost: Sequence[float]
    # [slots]: the most that it may have been charged, up to and including each slot.
    room: Sequence[float]
    max_share: float
    # Extra room, used only for a page that would otherwise come back short.
    overdraft: float = 0.0
    # The safety margin already subtracted from `room`, in case it is seen more than expected.
    margin: float = 0.0
    # The most items that it may have on the page, however little they are expected to be seen.
    max_items: float = math.inf

    def takes(self, items: float) -> bool:
        """Whether it has room for this many items, in whichever slots."""
        return items <= self.max_items and items * max(self.cost) <= min(self.room)


@dataclass(slots=True)
class PricesAndQuotas:
    """The constraints' prices and limits for one page. The channels come first."""

    # [constraints] in units of utility, centred and with this request's noise.
    prices: Floats
    # By constraint; only those whose cap this page could reach.
    quotas: Mapping[int, Quota] = field(default_factory=dict)
    # Set if the controller's prices are missing or out of date.
    degraded: Literal["no_prices", "stale_prices"] | None = None
    # By constraint: the most that the page may use if all of it is seen. Only those that it could reach.
    budgets: Mapping[int, float] = field(default_factory=dict)

    def channel_count(self, candidates: Candidates) -> int:
        return len(self.prices) - (0 if candidates.usage is None else candidates.usage.shape[1])

    def within_reach_of(self, candidates: Candidates, targets: Ints) -> "PricesAndQuotas":
        """Leave out the limits on groups and costs that these candidates could not exceed, all together."""
        if candidates.usage is None or not (self.quotas or self.budgets):
            return self
        totals = np.empty(candidates.usage.shape[1])
        kernels.total_usage(candidates.usage.take(targets, axis=0), totals)
        most = [math.inf] * self.channel_count(candidates) + totals.tolist()
        return PricesAndQuotas(
            self.prices,
            {
                each: quota
                for each, quota in self.quotas.items()
                if most[each] and not quota.takes(most[each])
            },
            self.degraded,
            {each: budget for each, budget in self.budgets.items() if most[each] > budget},
        )

    def price_of(self, candidates: Candidates) -> Floats:
        """Return what each candidate pays: Σ its use of a constraint × the price."""
        price = self.prices.take(candidates.channel)
        if candidates.usage is not None:
            kernels.add_usage_prices(candidates.usage, self.prices[self.channel_count(candidates) :], price)
        return price
