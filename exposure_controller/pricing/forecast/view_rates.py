"""Estimates view rates and the delay of events, and from them the exposures that are still in flight.

`ServedHistory` records how many items had been served by each recent moment. `ViewRateEstimator` compares
that history with the exposures as they are counted.
"""

from collections.abc import Sequence

import numpy as np

from exposure_controller.pricing.forecast.worker_reports import ServedInterval
from mirec.allocation.messages import TRACKED_SLOTS, ViewRates, always_seen
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# In updates.
_DELAYS = np.concatenate([np.arange(0, 4, 0.5), np.arange(4, 33)])
_DECAYS = np.array([1, 0.96, 0.92, 0.88, 0.82, 0.74, 0.62, 0.45])
_FALL_OFF = _DECAYS ** np.arange(TRACKED_SLOTS)[:, None]
# Rates remember this many exposures, or this many batches if that is more.
_MEMORY_EXPOSURES, _MEMORY_BATCHES = 5000, 20
_MISFIT_KEPT = 0.98
# A channel starts with this many exposures' worth of belief that it is like the others.
_PRIOR = 5.0
_ENOUGH_EXPOSURES, _ENOUGH_BATCHES = 100, 3
# Items of one page are seen together, so the variance can be some times that of separate tosses.
_MAX_CLUSTERING = 6
# The history gains this many points at each update, and keeps about this many.
_POINTS_PER_UPDATE = 2
_POINTS = 128


class ServedHistory:
    """A short time series of the cumulative items served, interpolated linearly between its points.

    Each point is [weightings, channels]: one total for each way of weighting the slots.
    """

    def __init__(self, channels: int, weightings: Floats, start: float) -> None:
        """weightings: [slots, weightings], what an item at each slot counts for."""
        self._weightings = weightings
        self._times = np.array([start - 1, start])
        self._totals = np.zeros((2, weightings.shape[1], channels))

    @property
    def latest(self) -> Floats:
        return np.array(self._totals[-1])

    def extend_to(self, now: float) -> None:
        last = self._times[-1]
        if now > last:
            added = last + (now - last) * np.arange(1, _POINTS_PER_UPDATE + 1) / _POINTS_PER_UPDATE
            self._times = np.append(self._times[-_POINTS:], added)
            self._totals = np.concatenate([self._totals[-_POINTS:], [self._totals[-1]] * len(added)])

    def add(self, since: float, until: float, served: Floats) -> None:
        """Spread items, as [channels, slots], evenly over an interval of time."""
        # The worker's clock may be ahead of ours.
        until = min(until, self._times[-1])
        since = min(since, until - 1e-3)
        first = self._times.searchsorted(since)
        done = np.minimum((self._times[first:] - since) / (until - since), 1)
        self._totals[first:] += done[:, None, None] * (served @ self._weightings).T

    def at(self, moments: Floats) -> Floats:
        """As [moments, weightings, channels]."""
        position = np.interp(moments, self._times, np.arange(len(self._times)))
        before = np.minimum(position.astype(np.intp), len(self._times) - 2)
        part = (position - before)[:, None, None]
        return np.asarray((1 - part) * self._totals[before] + part * self._totals[before + 1])


class ViewRateEstimator:
    """Learns what fraction of served items is seen, and how late their exposures are counted.

    It searches a grid of hypotheses, each a delay paired with a decay of P(seen) down the page. Every batch
    of exposures is compared with what was served that delay earlier, and the hypothesis with the best recent
    fit is used.
    """

    def __init__(self, feed: FeedSettings, now: float, views: ViewRates | None, delay: float) -> None:
        channels = len(feed.channels)
        self._all_seen = feed.count == "served"
        self._delays = _DELAYS * feed.update_interval
        self._history = ServedHistory(channels, _FALL_OFF, now - feed.update_interval)
        self.views = always_seen(channels) if self._all_seen else views
        self._delay = int(np.abs(self._delays - delay).argmin())
        self._decay = int(np.abs(_DECAYS - views.decay).argmin()) if views else 0
        # What was in flight when the last controller stopped is unknown until it has arrived.
        self._blind_until = now + delay
        # [delays, decays, channels]: what had been served that long before the last batch.
        self._matched = np.zeros((len(_DELAYS), len(_DECAYS), channels))
        self._batch: tuple[float, Floats] | None = None
        self._window_opened = self._history.latest
        self._served, self._seen = np.zeros_like(self._matched), np.zeros_like(self._matched)
        self._misfit = np.zeros((len(_DELAYS), len(_DECAYS)))
        self._squared_error, self._expected = np.zeros(channels), np.zeros(channels)
        self._batches, self._doubted = 0, False

    @property
    def delay(self) -> float:
        return float(self._delays[self._delay])

    def knows_in_flight(self, now: float) -> bool:
        return now >= self._blind_until

    def open_window(self, start: float) -> None:
        self._window_opened = self._history.at(np.array([start]))[0]

    def add_served(self, now: float, intervals: Sequence[ServedInterval]) -> None:
        self._history.extend_to(now)
        for interval in intervals:
            self._history.add(*interval)

    def add_seen(self, now: float, seen: Floats) -> None:
        """Until exposures come, all that was served since the last of them stays in flight."""
        # Prompt events outrun the reports of their pages, so a batch is studied one update later.
        if self._batch:
            moment, batch = self._batch
            matched = np.maximum(self._history.at(moment - self._delays), self._matched)
            served, self._matched = matched - self._matched, matched
            if served.any() and self.knows_in_flight(moment):
                self._learn(served, batch)
        self._batch = (now, seen) if seen.any() else None

    def in_flight(self) -> Floats:
        """This window's exposures to come, as [3, channels]: at the likeliest delay, and either side."""
        near = np.clip(self._delay + np.array([0, -1, 1]), 0, len(_DELAYS) - 1)
        counted = (
            self._history.at(self._batch[0] - self._delays[near]) if self._batch else self._matched[near]
        )
        served = np.maximum(self._history.latest - np.maximum(counted, self._window_opened), 0)[
            :, self._decay
        ]
        return np.asarray(served * self.views.rates if self.views else served)

    def _learn(self, served: Floats, seen: Floats) -> None:
        # One batch far off the rates means lost or held-up events; two in a row mean new rates.
        expected = float(served[self._delay, self._decay] @ self.views.rates) if self.views else seen.sum()
        self._doubted = not self._doubted and max(expected, seen.sum()) > 3 * min(expected, seen.sum()) + 20
        if not self._doubted:
            kept = 1 - min(1 / _MEMORY_BATCHES, seen.sum() / _MEMORY_EXPOSURES)
            self._served = kept * self._served + served
            self._seen = kept * self._seen + seen * served.any(axis=2, keepdims=True)
            self._batches += 1
        overall = (self._seen.sum(axis=2, keepdims=True) + 1) / (self._served.sum(axis=2, keepdims=True) + 1)
        rates = np.minimum((self._seen + _PRIOR) / (self._served + _PRIOR / overall), 1)
        predicted = rates * served
        misfit = ((seen - predicted) ** 2 / (seen + predicted + 1)).sum(axis=2)
        self._misfit = _MISFIT_KEPT * self._misfit + np.log1p(misfit)
        if self._all_seen:
            self._delay = int(self._misfit[:, 0].argmin())
            return
        best = divmod(int(self._misfit.argmin()), len(_DECAYS))
        if not self._doubted:
            self._note_error(predicted[best], seen)
        if self._batches >= _ENOUGH_BATCHES and self._seen[best].sum() >= _ENOUGH_EXPOSURES:
            self._delay, self._decay = best
            self.views = self._views_from(rates[best])
        elif self.views is None:
            self._delay = best[0]

    def _note_error(self, predicted: Floats, seen: Floats) -> None:
        """Only the split between channels matters to a share, not how many there were in all."""
        expected = predicted * seen.sum() / max(predicted.sum(), 1e-9)
        self._squared_error = _MISFIT_KEPT * self._squared_error + (seen - expected) ** 2
        self._expected = _MISFIT_KEPT * self._expected + expected

    def _views_from(self, rates: Floats) -> ViewRates:
        seen = self._seen[self._delay, self._decay]
        unseen = np.clip(1 - seen / (self._served[self._delay, 0] + 1), 0, 1)
        measured = (self._squared_error + 4 * _PRIOR * unseen) / (self._expected + 4 * _PRIOR)
        dispersion = np.minimum(measured, _MAX_CLUSTERING * unseen)
        return ViewRates(
            rates.tolist(), float(_DECAYS[self._decay]), dispersion.tolist(), (seen + _PRIOR).tolist()
        )
