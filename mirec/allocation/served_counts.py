"""Counts of what one worker has served."""

from collections.abc import Sequence

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS
from mirec.arrays import Floats, Ints


class ServedCounts:
    """Counts served items by channel and slot, and the exposures expected from them: Σ P(seen).

    It uses plain lists rather than arrays, since a page changes only a few numbers.
    """

    def __init__(self, channels: int) -> None:
        self._served = [[0] * TRACKED_SLOTS for _ in range(channels)]
        self.reset_expected(np.ones((channels, TRACKED_SLOTS)))

    def reset_expected(self, weights: Floats) -> None:
        """Restart the expected exposures from zero. weights: P(seen), as [channels, TRACKED_SLOTS]."""
        self.weights = weights
        self._weights: list[list[float]] = weights.tolist()
        # Expected exposures since this reset: by channel, and in total.
        self.expected = [0.0] * len(weights)
        self.total = 0.0
        # Expected exposures that caps took from each channel; negative for those that got the slots instead.
        self.withheld = [0.0] * len(weights)

    def add(self, channels: Sequence[int]) -> None:
        """Count a page, given the channel in each slot."""
        for position, channel in enumerate(channels):
            slot = position if position < TRACKED_SLOTS else -1
            weight = self._weights[channel][slot]
            self._served[channel][slot] += 1
            self.expected[channel] += weight
            self.total += weight

    def take_back(self, channels: Sequence[int]) -> None:
        """Subtract a page's expected exposures. `served` stays, since reported counts must not fall."""
        for position, channel in enumerate(channels):
            weight = self._weight(channel, position)
            self.expected[channel] -= weight
            self.total -= weight

    def add_withheld(self, served: Sequence[int], uncapped: Sequence[int]) -> None:
        """Record how caps changed a page, given its channels as served and as they would have been."""
        for sign, channels in ((-1, served), (1, uncapped)):
            for position, channel in enumerate(channels):
                self.withheld[channel] += sign * self._weight(channel, position)

    def served(self) -> Ints:
        """Return the items served since the worker started, as [channels, TRACKED_SLOTS]."""
        return np.array(self._served)

    def _weight(self, channel: int, position: int) -> float:
        return self._weights[channel][min(position, TRACKED_SLOTS - 1)]
