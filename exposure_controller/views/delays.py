"""The distribution of each channel's delay, from serving an item until its exposure reaches Redis."""

import math

import numpy as np

from mirec.arrays import Floats, Ints

# Delays are counted in bins. The first ends at this fraction of a cohort's width, and there are this many
# bins to each doubling after it.
_FIRST_BIN_WIDTHS = 0.25
_BINS_PER_DOUBLING = 4
# A bin remembers for this many cohorts, or for this multiple of its own delay if that is longer. It forgets
# only as views arrive, and remembers at least this many of them, so silence erases nothing.
_MEMORY_COHORTS = 60
_MEMORY_DELAYS = 2
_MEMORY_VIEWS = 300
# Views that took at least the second of these fractions of the longest delay observable count fully as a
# sign that more are to come, and those that took less than the first not at all.
_TAIL_RAMP = (1 / 3, 2 / 3)
# At most this fraction of the views counts as such a sign, which keeps the extrapolation finite.
_MAX_LATEST = 0.95


class Delays:
    """Estimates each channel's delay distribution, allowing for pages too young to have shown a long delay.

        mass in a bin ∝ views that arrived with such a delay / slots that have been old enough to

    This is the Nelson-Aalen estimator, with old observations fading. Arrays are [channels, bins].
    """

    def __init__(self, channels: int, width: float, longest: float) -> None:
        first = _FIRST_BIN_WIDTHS * width
        bins = math.ceil(_BINS_PER_DOUBLING * math.log2(max(longest, width) / first))
        # [bins + 1], in seconds.
        self.edges = np.append(0, first * 2 ** (np.arange(bins + 1) / _BINS_PER_DOUBLING))
        self.arrived = np.zeros((channels, bins + 1))
        self.at_risk = np.zeros_like(self.arrived)
        self._new = np.zeros_like(self.arrived)
        self._memory = np.maximum(_MEMORY_COHORTS * width, _MEMORY_DELAYS * self.edges[1:])
        self._cumulative = np.zeros((channels, bins + 2))

    def add(self, channel: Ints, delay: Floats) -> None:
        """Record views. They take effect at the next `advance`."""
        bins = np.clip(self.edges.searchsorted(delay, side="right") - 1, 0, len(self.edges) - 2)
        np.add.at(self._new, (channel, bins), 1.0)

    def advance(self, seconds: float, passed: Floats) -> None:
        """Move on in time. passed: [channels, edges], the slots that have newly reached each edge's age."""
        views = self._new.sum(axis=1, keepdims=True)
        kept = np.exp(-np.minimum(seconds / self._memory, views / _MEMORY_VIEWS))
        self.arrived = kept * self.arrived + self._new
        self.at_risk = kept * self.at_risk + (passed[:, :-1] + passed[:, 1:]) / 2
        self._new = np.zeros_like(self._new)
        # A bin cannot have had more views than slots, which also keeps a bin that none has reached finite.
        mass = (self.arrived / np.maximum(np.maximum(self.at_risk, self.arrived), 1)).cumsum(axis=1)
        total = mass[:, -1:]
        self._cumulative[:, 1:] = mass / np.where(total > 0, total, 1)

    def arrived_by(self, ages: Floats) -> Floats:
        """Return the fraction of views that arrive within each age, as [ages, channels].

        It is 0 for a channel that has had no views.
        """
        position = np.interp(ages, self.edges, np.arange(len(self.edges)))
        below = np.minimum(position.astype(np.intp), len(self.edges) - 2)
        part = (position - below)[:, None]
        by_edge = self._cumulative.T
        return np.asarray(by_edge[below] + part * np.diff(by_edge, axis=0)[below])

    def surely_arrived_by(self, ages: Floats) -> Floats:
        """Return `arrived_by` as it would be if each bin's views all came at its very end."""
        return np.asarray(self._cumulative.T[self.edges.searchsorted(ages, side="right") - 1])

    def medians(self) -> list[float | None]:
        return [
            float(np.interp(0.5, cumulative, self.edges)) if cumulative[-1] else None
            for cumulative in self._cumulative
        ]

    def unobserved_tail(self, observed: Floats) -> Floats:
        """Extrapolate the views that will come later than any page has yet been waited for, as [channels].

            tail = m / (1 − m)², where m is the fraction of views that came late in that wait

        The result is relative to the views that come sooner. It is about m for a power law, and grows without
        bound where views are only beginning to come. observed: [channels], that longest wait in seconds.
        """
        low, high = _TAIL_RAMP
        delays = (self.edges[:-1] + self.edges[1:]) / 2
        ramp = np.clip((delays / np.maximum(observed, self.edges[1])[:, None] - low) / (high - low), 0, 1)
        latest = np.minimum((np.diff(self._cumulative, axis=1) * ramp).sum(axis=1), _MAX_LATEST)
        return np.asarray(latest / (1 - latest) ** 2)
