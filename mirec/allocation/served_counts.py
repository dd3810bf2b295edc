"""What one worker has served."""

from collections.abc import Sequence

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS
from mirec.arrays import Floats, Ints


class ServedCounts:
    """Plain lists, since a page changes only a handful of numbers."""

    def __init__(self, channels: int) -> None:
        self._served = [[0] * TRACKED_SLOTS for _ in range(channels)]
        self.weigh_by(np.ones((channels, TRACKED_SLOTS)))

    def weigh_by(self, weights: Floats) -> None:
        """Start counting expected exposures afresh. weights: P(seen) as [channels, TRACKED_SLOTS]."""
        self.weights = weights
        self._weights: list[list[float]] = weights.tolist()
        self.expected = [0.0] * len(weights)
        self.total = 0.0
        # What caps took from each channel; negative for those that got the slots instead.
        self.withheld = [0.0] * len(weights)

    def add(self, channels: Sequence[int]) -> None:
        for position, channel in enumerate(channels):
            slot = position if position < TRACKED_SLOTS else -1
            weight = self._weights[channel][slot]
            self._served[channel][slot] += 1
            self.expected[channel] += weight
            self.total += weight

    def take_back(self, channels: Sequence[int]) -> None:
        """`served` is left as it is, since reports of it must never fall."""
        for position, channel in enumerate(channels):
            weight = self._weight(channel, position)
            self.expected[channel] -= weight
            self.total -= weight

    def note_cap(self, served: Sequence[int], uncapped: Sequence[int]) -> None:
        for sign, channels in ((-1, served), (1, uncapped)):
            for position, channel in enumerate(channels):
                self.withheld[channel] += sign * self._weight(channel, position)

    def served(self) -> Ints:
        """Items since the worker started, as [channels, TRACKED_SLOTS]."""
        return np.array(self._served)

    def _weight(self, channel: int, position: int) -> float:
        return self._weights[channel][min(position, TRACKED_SLOTS - 1)]
