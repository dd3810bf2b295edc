"""Learns how many served items are seen and how late we hear of it, and so what is still in flight.

Each pair of a delay and a fall-off down the page is a hypothesis. Every batch of exposures is compared
with what was served that long before, and the hypothesis that has lately fitted best is used.
"""

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS, Views, always_seen
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# In updates.
_DELAYS = np.concatenate([np.arange(0, 4, 0.5), np.arange(4, 33)])
_DECAYS = np.array([1, 0.96, 0.92, 0.88, 0.82, 0.74, 0.62, 0.45])
_FALL_OFF = _DECAYS ** np.arange(TRACKED_SLOTS)[:, None]
_HISTORY = 80
# Rates remember this many exposures, or this many batches if that is more.
_MEMORY_EXPOSURES, _MEMORY_BATCHES = 5000, 20
_MISFIT_KEPT = 0.98
# A channel starts with this many exposures' worth of belief that it is like the others.
_PRIOR = 5.0
_ENOUGH_EXPOSURES, _ENOUGH_BATCHES = 100, 3
# Items of one page are seen together, so the variance can be some times that of separate tosses.
_MOST_CLUSTERING = 6


class ServedHistory:
    """Running totals of served items, weighted by each fall-off, as [decays, channels]."""

    def __init__(self, channels: int, start: float) -> None:
        self._times = np.array([start - 1, start])
        self._totals = np.zeros((2, len(_DECAYS), channels))

    @property
    def latest(self) -> Floats:
        return np.asarray(self._totals[-1])

    def add(self, at: float, served: Floats) -> None:
        self._times = np.append(self._times[-_HISTORY:], max(at, self._times[-1] + 1e-3))
        self._totals = np.concatenate([self._totals[-_HISTORY:], [self.latest + (served @ _FALL_OFF).T]])

    def at(self, moments: Floats) -> Floats:
        """As [moments, decays, channels], interpolated between reports."""
        place = np.interp(moments, self._times, np.arange(len(self._times)))
        before = np.minimum(place.astype(np.intp), len(self._times) - 2)
        part = (place - before)[:, None, None]
        return np.asarray((1 - part) * self._totals[before] + part * self._totals[before + 1])


class ViewLearner:
    def __init__(self, feed: FeedSettings, now: float, views: Views | None, delay: float) -> None:
        channels = len(feed.channels)
        self._all_seen = feed.count == "served"
        self._delays = _DELAYS * feed.update_interval
        self._history = ServedHistory(channels, now - feed.update_interval)
        self.views = always_seen(channels) if self._all_seen else views
        self._delay = int(np.abs(self._delays - delay).argmin())
        self._decay = int(np.abs(_DECAYS - views.decay).argmin()) if views else 0
        # What was in flight when the last controller stopped is unknown until it has arrived.
        self._blind_until = now + delay
        # [delays, decays, channels]: what had been served that long before the last batch.
        self._matched = np.zeros((len(_DELAYS), len(_DECAYS), channels))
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

    def add_served(self, at: float, served: Floats) -> None:
        self._history.add(at, served)

    def add_seen(self, now: float, seen: Floats) -> None:
        """Until exposures come, all that was served since the last of them stays in flight."""
        if not seen.any():
            return
        matched = np.maximum(self._history.at(now - self._delays), self._matched)
        served, self._matched = matched - self._matched, matched
        if served.any() and self.knows_in_flight(now):
            self._learn(served, seen)

    def in_flight(self) -> Floats:
        """This window's exposures to come, as [3, channels]: at the likeliest delay, and either side."""
        near = np.clip(self._delay + np.array([0, -1, 1]), 0, len(_DELAYS) - 1)
        counted = np.maximum(self._matched[near, self._decay], self._window_opened[self._decay])
        if self.views is None:
            return np.asarray(
                self._history.latest[0] - np.maximum(self._matched[near, 0], self._window_opened[0])
            )
        return np.asarray((self._history.latest[self._decay] - counted) * self.views.rates)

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
        rates = (self._seen + _PRIOR) / (self._served + _PRIOR / overall)
        predicted = np.minimum(rates * served, served[:, :1])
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

    def _views_from(self, rates: Floats) -> Views:
        seen = self._seen[self._delay, self._decay]
        unseen = np.clip(1 - seen / (self._served[self._delay, 0] + 1), 0, 1)
        measured = (self._squared_error + 4 * _PRIOR * unseen) / (self._expected + 4 * _PRIOR)
        dispersion = np.minimum(measured, _MOST_CLUSTERING * unseen)
        return Views(
            rates.tolist(), float(_DECAYS[self._decay]), dispersion.tolist(), (seen + _PRIOR).tolist()
        )
