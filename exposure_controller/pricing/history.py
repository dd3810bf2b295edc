"""When items were served, pieced together from reports that each cover their own stretch of time."""

import numpy as np

from mirec.arrays import Floats

_POINTS_PER_UPDATE, _POINTS = 2, 128


class ServedHistory:
    """Running totals, as [weightings, channels]."""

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
        """Spread items, as [channels, slots], evenly over a stretch of time."""
        # The worker's clock may be ahead of ours.
        until = min(until, self._times[-1])
        since = min(since, until - 1e-3)
        first = self._times.searchsorted(since)
        done = np.minimum((self._times[first:] - since) / (until - since), 1)
        self._totals[first:] += done[:, None, None] * (served @ self._weightings).T

    def at(self, moments: Floats) -> Floats:
        """As [moments, weightings, channels]."""
        place = np.interp(moments, self._times, np.arange(len(self._times)))
        before = np.minimum(place.astype(np.intp), len(self._times) - 2)
        part = (place - before)[:, None, None]
        return np.asarray((1 - part) * self._totals[before] + part * self._totals[before + 1])
