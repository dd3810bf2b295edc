"""Cost estimates: the utility that a feed's bounds give up, and what a change to them would do."""

from typing import Literal

from msgspec import Struct


class ShareChange(Struct):
    """A channel's share once prices have settled: `now` with the present bounds, `then` with the proposed."""

    now: float
    then: float


class BoundCost(Struct):
    """What one floor or cap that is in force costs.

    - `value`: the bound itself, as a share.
    - `cost`: the fraction of the feed's utility given up for it, so 0.02 is 2%. It is 0 if the bound does not
      bind, and null if the utility without the bound is zero.
    """

    channel: str
    bound: Literal["min_share", "max_share"]
    value: float
    cost: float | None


class CostEstimate(Struct):
    """The estimated effect of proposed bounds, found by replaying `sample_size` recent requests.

    - `feasible`: false if the candidates on offer cannot meet the proposed bounds. The figures are then for
      the nearest shares that they can reach.
    - `reason`: why the bounds are not feasible, or that there are no recent requests. Otherwise null.
    - `utility_change`: the relative change in utility, so -0.02 is 2% less. Null with no recent requests.
    - `shares`: each channel's share before and after the change.
    - `bound_costs`: what each of the present bounds costs.
    """

    feasible: bool
    reason: str | None
    sample_size: int
    utility_change: float | None = None
    shares: dict[str, ShareChange] = {}
    bound_costs: list[BoundCost] = []
