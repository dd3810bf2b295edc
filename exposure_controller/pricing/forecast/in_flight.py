"""The exposures that are in flight in the whole feed: served, and expected, but not counted yet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mirec.allocation.estimates import ChannelViews, ViewEstimate
from mirec.allocation.messages import TRACKED_SLOTS, ViewRates
from mirec.arrays import Floats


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
        total_variance=sum((np.array(window.total_variance) for window in windows), zeros),
        served=served,
        stamp_lag=_mean([estimate.stamp_lag for estimate in estimates]) or 0.0,
    )


def _mean_rates(parts: Sequence[ViewRates]) -> ViewRates | None:
    if len(parts) < 2:
        return parts[0] if parts else None
    evidence = np.array([part.evidence for part in parts])
    return ViewRates(
        np.average([part.rates for part in parts], axis=0, weights=evidence).tolist(),
        np.average([part.dispersion for part in parts], axis=0, weights=evidence).tolist(),
        evidence.sum(axis=0).tolist(),
        np.average([part.by_slot for part in parts], axis=0, weights=evidence.sum(axis=1)).tolist(),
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
