"""What a page is made from, besides the scores."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from mirec.arrays import Bools, Floats, Ints


@dataclass(slots=True)
class Candidates:
    """Arrays are [candidates], channel after channel in the order of the feed's channels."""

    channel: Ints
    # False for excluded ones.
    open: Bools
    # Equal for the same item offered twice; None if all differ.
    item: Ints | None = None
    # (feature, candidate) -> its values. Only `max_repeats` asks, and only about a slot's contenders.
    values_of: Callable[[str, int], Collection[Hashable]] | None = None


@dataclass(slots=True)
class Quota:
    """How much of this page a channel near its cap may have, in expected exposures."""

    # [slots] what an item at each slot is charged, and the most the page may have been charged by then.
    cost: Sequence[float]
    room: Sequence[float]
    max_share: float
    # Further room, for a page that would otherwise come back short.
    overdraft: float = 0.0
    # What was taken off `room` in case the channel is seen more than expected.
    margin: float = 0.0


@dataclass(slots=True)
class PricesAndQuotas:
    # [channels] in units of utility, centred and with this request's noise.
    prices: Floats
    # By channel; only those whose cap this page could reach.
    quotas: Mapping[int, Quota] = field(default_factory=dict)
    degraded: Literal["no_prices", "stale_prices"] | None = None
