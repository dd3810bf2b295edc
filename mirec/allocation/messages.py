"""The messages between the workers and the controller.

Lists are indexed by constraint: the message's `channels`, and then its `usage_keys` if it has that field.
"""

import numpy as np
from msgspec import Struct, field

from mirec.allocation.receipts import EntryId
from mirec.arrays import Floats

# Served items are counted by slot for this many slots. Later slots are counted with the last of them.
TRACKED_SLOTS = 32
# The safety margin under a cap, in standard deviations of the exposures that are not counted yet.
CAP_SAFETY = 3.5
# An item is seen or not, and the standard deviation of that is at most a half.
WORST_DEVIATION = 0.5
# The page of slack that lets a window start is paid back from this part of the channel's earnings.
_SLACK_REPAYMENT = 0.2
# A channel that is catching up aims at no more than this multiple of its floor, or its floor plus this much
# share if that is more. A floor that is out of reach must not hand the whole feed to one channel.
_MAX_CATCH_UP_FACTOR = 5
_MAX_CATCH_UP_SHARE = 0.2
# A capped channel that is seen less than others may fill up to this multiple of its cap in served slots.
_MAX_SERVED_FACTOR = 3


def catch_up_limit(min_share: float) -> float:
    """Return the largest share that a channel is promoted to, in order to reach its floor."""
    return min(max(_MAX_CATCH_UP_FACTOR * min_share, min_share + _MAX_CATCH_UP_SHARE), 1.0)


def served_ceiling(min_share: float, max_share: float) -> float:
    """Return the largest share of the served slots that a capped channel may fill, whatever its view rate."""
    return min(max(_MAX_SERVED_FACTOR * max_share, catch_up_limit(min_share)), 1.0)


def starting_slack(page_size: int, allowed: float) -> float:
    """Return what is left of a worker's page of slack, once the cap allows the window so many exposures."""
    return max(0.0, page_size - _SLACK_REPAYMENT * allowed)


class ViewRates(Struct):
    """The controller's estimate of how served items turn into exposures."""

    # P(seen) is the channel's rate × the slot's value in `by_slot`.
    rates: list[float]
    # The variance of a channel's exposures divided by their mean.
    dispersion: list[float]
    # The number of exposures that each rate was estimated from.
    evidence: list[float]
    by_slot: list[float]

    def weights(self) -> Floats:
        """Return P(seen), as [channels, TRACKED_SLOTS]."""
        return np.outer(self.rates, self.by_slot)

    def variance(self, constraint: int, expected: float) -> float:
        """Return the variance of a constraint's exposures, for served items that should give `expected`.

            variance = dispersion × expected × (1 + expected / evidence)

        The first term is random variation in views, and the second is the uncertainty of the rate. A group's
        items may be of any channel, so it gets the largest dispersion and the mean evidence.
        """
        if constraint < len(self.rates):
            return self.dispersion[constraint] * expected * (1 + expected / self.evidence[constraint])
        return max(self.dispersion) * expected * (1 + expected * len(self.evidence) / sum(self.evidence))


def always_seen(channels: int) -> ViewRates:
    """Return view rates under which every served item is certain to be an exposure."""
    return ViewRates([1.0] * channels, [0.0] * channels, [1.0] * channels, [1.0] * TRACKED_SLOTS)


class CapGrant(Struct):
    """One worker's part of the room under one cap, in exposures."""

    # What the worker may spend, besides what its uncounted pages earn. Negative if it owes.
    credit: float
    # The cap, or less while the channel may be seen more than has been measured. Pages earn this much.
    safe_share: float
    # The share of its served slots that the worker may give to the channel.
    ceiling: float = 1.0
    # The worker's part of the room that the controller has kept back, and of the standard deviation that
    # this allows for. That includes the chance in the worker's next `foreseen` exposures.
    margin: float = 0.0
    deviation: float = 0.0
    foreseen: float = 0.0
    # While view rates are unknown: the credit on the first slot of pages, on the first two, and so on.
    by_depth: list[float] | None = None


class BudgetGrant(Struct, array_like=True):
    """One worker's part of one budget."""

    # The bound that it was made under.
    max_total: float
    # What the worker may spend, its uncounted pages included.
    credit: float
    # What it may spend in the next window, until it gets a grant for that.
    opening: float


class Grant(Struct):
    """One worker's part of the allowances."""

    # By constraint index.
    caps: dict[int, CapGrant] = {}
    # By constraint key.
    budgets: dict[str, BudgetGrant] = {}


class Allowances(Struct):
    """What is left under each cap, allowing for exposures in flight, and how the workers divide it."""

    window_start: int
    max_shares: list[float]
    # The window's exposures over all channels, counted and in flight.
    exposures: float
    # By worker id.
    grants: dict[str, Grant]
    # The grant of a worker that the controller has not heard from yet: no room, but a part of any debt.
    newcomer: Grant = field(default_factory=Grant)
    # For each partition, the last stream entry that these figures include.
    cursors: list[EntryId] = []
    usage_keys: list[str] = []
    # The exposures that the whole window is forecast to have.
    final_exposures: float = 0.0


class UsagePrice(Struct, array_like=True):
    """The price of a group's exposure or of a unit of cost, its noise, and its planned share."""

    price: float
    noise: float
    planned: float


class Snapshot(Struct):
    """The prices and allowances that the controller publishes at each update."""

    published_at: float
    channels: list[str]
    # Centred, as they are charged.
    prices: list[float]
    # The typical distance between the utilities of a page's first and last items.
    spread: float
    # Each request moves each price by up to this much.
    noise: float
    # The most sampled requests that a worker should send in one report.
    samples_wanted: int
    # The shares that these prices should give.
    planned_shares: list[float] | None = None
    # None until they have been measured.
    view_rates: ViewRates | None = None
    allowances: Allowances | None = None
    # By key, for the constraints after the channels.
    usage_prices: dict[str, UsagePrice] = {}


class SampledRequest(Struct, array_like=True, omit_defaults=True):
    """One request's best candidates, grouped by channel and best first, for the controller to replay."""

    page_size: int
    # The median utility of these candidates. Subtracting it preserves precision in float32.
    level: float
    # One byte for each candidate: its channel's index.
    channels: bytes
    # One little-endian float32 for each candidate: its utility minus `level`.
    utilities: bytes
    # Each candidate's usage, as `UsageFormat` packs it.
    usage: bytes = b""


class WorkerReport(Struct):
    """What a worker has served, sent periodically to the controller.

    Counts are cumulative from `started_at`, so the next report makes up for a lost one.
    """

    worker_id: str
    at: float
    started_at: float
    channels: list[str]
    # Items served, by channel and slot; slots never filled are left off.
    served: list[list[int]]
    # Expected exposures served while a plan was in force, and how much each constraint had beyond its
    # planned share, had no cap intervened. `name` is the field's name in Redis.
    planned_exposures: float = field(name="under_plan")
    excess_over_plan: list[float] = field(name="over_plan")
    # Only those sampled since the last report.
    samples: list[SampledRequest]
    # The expected use of each constraint, had no cap intervened.
    demand: list[float] = []
    usage_keys: list[str] = []

    def __post_init__(self) -> None:
        # A report that the first release stored has no demand.
        self.demand = self.demand or [0.0] * len(self.excess_over_plan)
