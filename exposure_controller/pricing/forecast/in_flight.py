"""The exposures that are in flight in the whole feed: served, and expected, but not counted yet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mirec.allocation.estimates import ChannelViews, ViewEstimate
from mirec.allocation.messages import TRACKED_SLOTS, ViewRates
from mirec.arrays import Floats

# The most reports kept for pages that leave no receipts. Older ones are merged.
_MAX_REPORTS = 2000


@dataclass(frozen=True)
class FeedViews:
    """The partitions' estimates, combined for one window. Arrays are as in `WindowEstimate`."""

    rates: ViewRates | None
    by_channel: list[ChannelViews]
    in_flight: Floats
    variance: Floats
    doubtful: Floats
    total_variance: Floats
    # While `rates` is None: the slots served, as [constraints, TRACKED_SLOTS].
    served: Floats
    stamp_lag: float


def combine(estimates: Sequence[ViewEstimate], constraints: int, window_start: int) -> FeedViews:
    """Sum the partitions' exposures and average their rates. Each partition is a random sample of pages."""
    windows = [estimate.windows[window_start] for estimate in estimates if window_start in estimate.windows]
    served = np.zeros((constraints, TRACKED_SLOTS))
    for window in windows:
        if window.served:
            served[:, : len(window.served[0])] += window.served
    zeros = np.zeros(constraints)
    return FeedViews(
        rates=_mean_rates([estimate.rates for estimate in estimates if estimate.rates]),
        by_channel=[
            _mean_views([estimate.by_channel[index] for estimate in estimates])
            for index in range(constraints)
        ],
        in_flight=sum((np.array(window.in_flight) for window in windows), zeros),
        variance=sum((np.array(window.variance) for window in windows), zeros),
        doubtful=sum((np.array(window.doubtful) for window in windows), zeros),
        total_variance=sum((np.array(each.total_variance or each.variance) for each in windows), zeros),
        served=served,
        stamp_lag=_mean([estimate.stamp_lag for estimate in estimates]) or 0.0,
    )


def _mean_rates(parts: Sequence[ViewRates]) -> ViewRates | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    evidence = np.array([part.evidence for part in parts])
    by_part = evidence.sum(axis=1)
    return ViewRates(
        np.average([part.rates for part in parts], axis=0, weights=evidence).tolist(),
        float(np.average([part.decay for part in parts], weights=by_part)),
        np.average([part.dispersion for part in parts], axis=0, weights=evidence).tolist(),
        evidence.sum(axis=0).tolist(),
        np.average(np.array([part.by_slot for part in parts]), axis=0, weights=by_part).tolist(),
    )


def _mean_views(parts: Sequence[ChannelViews]) -> ChannelViews:
    return ChannelViews(
        seen_part=_mean([part.seen_part for part in parts]),
        delay=_mean([part.delay for part in parts]),
        overdue=any(part.overdue for part in parts),
        max_factor=_mean([part.max_factor for part in parts]) or 1.0,
        mature_at=max((part.mature_at for part in parts), default=0.0),
        tail_factor=_mean([part.tail_factor for part in parts]) or 1.0,
        total_factor=_mean([part.total_factor for part in parts]) or 1.0,
    )


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return sum(known) / len(known) if known else None


class ReportedInFlight:
    """The exposures in flight of rankers of format version 1, which report totals and leave no receipts.

    A channel's are those of the pages served since its last exposure was counted, less its delay.
    """

    def __init__(self, channels: int) -> None:
        self._reported_at = np.zeros(0)
        # [reports, channels]
        self._expected = np.zeros((0, channels))

    def clear(self) -> None:
        self._reported_at = self._reported_at[:0]
        self._expected = self._expected[:0]

    def update(self, now: float, expected: Floats, counted_until: Floats) -> Floats:
        """Add newly reported exposures, and return those in flight. Arrays are [channels].

        counted_until: the time of serving up to which each channel's exposures are taken to be counted.
        """
        if expected.any():
            self._reported_at = np.append(self._reported_at, now)
            self._expected = np.vstack([self._expected, expected])
        self._expected *= self._reported_at[:, None] > counted_until
        if len(self._expected) > _MAX_REPORTS:
            self._expected[1] += self._expected[0]
            self._expected[0] = 0
        kept = self._expected.any(axis=1)
        self._reported_at = self._reported_at[kept]
        self._expected = self._expected[kept]
        return np.asarray(self._expected.sum(axis=0))
