"""Cost estimates: the utility that a feed's bounds give up, and what a change to them would do."""

from typing import Literal

from msgspec import Struct

BoundName = Literal["min_share", "max_share", "min_total", "max_total"]


class ShareChange(Struct, omit_defaults=True):
    """A share once prices have settled: `now` with the present bounds, `then` with the proposed.

    `total_now` and `total_then` are the totals of a whole window of the expected traffic. They are present if
    either set of bounds has a total.
    """

    now: float
    then: float
    total_now: float | None = None
    total_then: float | None = None


class BoundCost(Struct):
    """What one floor or cap that is in force costs.

    - `channel`: the name of the channel or group.
    - `value`: the bound itself.
    - `cost`: the fraction of the feed's utility given up for it, so 0.02 is 2%. It is 0 if the bound does not
      bind, and null if the utility without the bound is zero.
    """

    channel: str
    bound: BoundName
    value: float
    cost: float | None


class CostEstimate(Struct):
    """The estimated effect of proposed bounds, found by replaying `sample_size` recent requests.

    - `feasible`: false if the candidates on offer cannot meet the proposed bounds. The figures are then for
      the nearest shares that they can reach.
    - `reason`: why the bounds are not feasible, or that there are no recent requests. Otherwise null.
    - `utility_change`: the relative change in utility, so -0.02 is 2% less. Null with no recent requests.
    - `shares`, `groups`: each channel's and each group's share before and after the change.
    - `bound_costs`: what each of the present bounds on a share costs. `total_costs`: the same for totals.
    """

    feasible: bool
    reason: str | None
    sample_size: int
    utility_change: float | None = None
    shares: dict[str, ShareChange] = {}
    bound_costs: list[BoundCost] = []
    groups: dict[str, ShareChange] = {}
    total_costs: list[BoundCost] = []
