"""What rankers and the controller tell each other. Lists go by channel, in the order of `channels`."""

import numpy as np
from msgspec import Struct

from mirec.arrays import Floats

# Slots further down are counted with the last of these.
TRACKED_SLOTS = 32
# Standard deviations of chance in views that a cap is kept clear of.
CAP_SAFETY = 3.5


class ViewRates(Struct):
    """How served items turn into exposures, as the controller has learned it."""

    # P(seen) is the channel's rate × decay ** slot.
    rates: list[float]
    decay: float
    # Variance of a channel's exposures for each one expected.
    dispersion: list[float]
    # The exposures that each rate rests on.
    evidence: list[float]

    def weights(self) -> Floats:
        """P(seen), as [channels, TRACKED_SLOTS]."""
        return np.outer(self.rates, self.decay ** np.arange(TRACKED_SLOTS))

    def variance(self, channel: int, expected: float) -> float:
        """Of the exposures that will come of some served items: chance, and the doubt about the rate."""
        return self.dispersion[channel] * expected * (1 + expected / self.evidence[channel])


def always_seen(channels: int) -> ViewRates:
    return ViewRates([1.0] * channels, 1.0, [0.0] * channels, [1.0] * channels)


class Grant(Struct):
    # The worker's last report that the allowances take into account.
    report_at: float
    # Its part of the recent traffic.
    load: float


class Allowances(Struct):
    """What is left under each cap, counting the exposures still on their way."""

    window_start: int
    max_shares: list[float]
    exposures: float
    # Negative if the channel is over. CAP_SAFETY × deviation is already taken off.
    headroom: list[float]
    deviation: list[float]
    # The deviation allows for this many more exposures than have been reported.
    unreported: list[float]
    grants: dict[str, Grant]


class Snapshot(Struct):
    """Published at each update."""

    published_at: float
    channels: list[str]
    # Centred, as they are charged.
    prices: list[float]
    # The typical distance between the utilities of a page's first and last items.
    spread: float
    # Each request moves each price by up to this much.
    noise: float
    samples_wanted: int
    # The shares that these prices should give.
    planned_shares: list[float] | None = None
    views: ViewRates | None = None
    allowances: Allowances | None = None


class SampledRequest(Struct, array_like=True):
    """Each channel's best candidates, best first: a byte for the channel, and a float32 above `level`."""

    page_size: int
    level: float
    channels: bytes
    utilities: bytes


class WorkerReport(Struct):
    """Counts run from `started_at`, so a report that is lost is made up for by the next."""

    worker_id: str
    at: float
    started_at: float
    channels: list[str]
    # Items served, by channel and slot; slots never filled are left off.
    served: list[list[int]]
    # Expected exposures served under a plan, and by how many of them each channel exceeded it.
    under_plan: float
    over_plan: list[float]
    samples: list[SampledRequest]
