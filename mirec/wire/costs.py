"""The answer to "what would these bounds cost?"."""

from typing import Literal

from msgspec import Struct


class ShareChange(Struct):
    """A channel's share once prices have settled, under the present bounds and the proposed ones."""

    now: float
    then: float


class BoundCost(Struct):
    """`cost` is the part of the utility that a present bound gives up: 0.02 is 2%, 0 if it does not bind."""

    channel: str
    bound: Literal["min_share", "max_share"]
    value: float
    cost: float | None


class CostEstimate(Struct):
    """From `sample_size` recent requests. `utility_change` is relative: -0.02 is 2% less.

    With no requests to go by it is null, and `reason` says so. If supply cannot meet the proposed
    bounds, `feasible` is false, `reason` says why, and the figures are for the nearest that it can.
    """

    feasible: bool
    reason: str | None
    sample_size: int
    utility_change: float | None = None
    shares: dict[str, ShareChange] = {}
    bound_costs: list[BoundCost] = []
