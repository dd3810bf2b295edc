"""Counts of what one worker has served."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS
from mirec.allocation.receipts import ServedPage
from mirec.arrays import Floats, Ints


class SlotTotals(NamedTuple):
    """Served items that are charged to their channel's cap, and those that earn room under every cap.

    Both are [channels, TRACKED_SLOTS]. They differ only by retries.
    """

    charged: Ints
    earning: Ints

    def minus(self, other: "SlotTotals") -> "SlotTotals":
        return SlotTotals(self.charged - other.charged, self.earning - other.earning)


class ServedCounts:
    """Counts served items by channel and slot, and the exposures expected from them: Σ P(seen).

    It uses plain lists rather than arrays, since a page changes only a few numbers.
    """

    def __init__(self, channels: int) -> None:
        self._served = [[0] * TRACKED_SLOTS for _ in range(channels)]
        # Those of the served items that are not charged, and those that do not earn. They are kept apart
        # because `served` is reported, and must never fall.
        self._uncharged = np.zeros((channels, TRACKED_SLOTS), np.int64)
        self._unearned = np.zeros_like(self._uncharged)
        self.reset_expected(np.ones((channels, TRACKED_SLOTS)))

    def reset_expected(self, weights: Floats) -> None:
        """Restart the expected exposures from zero. weights: P(seen), as [channels, TRACKED_SLOTS]."""
        self.weights = weights
        self._weights: list[list[float]] = weights.tolist()
        # Expected exposures since this reset: those charged to each channel, and all those that earn.
        self.charged = [0.0] * len(weights)
        self.earning = 0.0
        # Expected exposures that caps took from each channel; negative for those that got the slots instead.
        self.withheld = [0.0] * len(weights)

    def add(self, page: ServedPage) -> float:
        """Count a page, and return its expected exposures."""
        expected = 0.0
        for position in page.charged_slots:
            channel = page.channels[position]
            slot = position if position < TRACKED_SLOTS else -1
            weight = self._weights[channel][slot]
            self._served[channel][slot] += 1
            self.charged[channel] += weight
            expected += weight
        self.earning += expected
        if not page.earns:
            self.cancel_earnings(page)
        return expected

    def cancel_earnings(self, page: ServedPage) -> None:
        for channel, slot in _cells(page):
            self._unearned[channel, slot] += 1
            self.earning -= self._weights[channel][slot]

    def cancel_charges(self, page: ServedPage) -> None:
        for channel, slot in _cells(page):
            self._uncharged[channel, slot] += 1
            self.charged[channel] -= self._weights[channel][slot]

    def add_withheld(self, served: Sequence[int], uncapped: Sequence[int]) -> None:
        """Record how caps changed a page, given its channels as served and as they would have been."""
        for sign, channels in ((-1, served), (1, uncapped)):
            for position, channel in enumerate(channels):
                self.withheld[channel] += sign * self._weights[channel][min(position, TRACKED_SLOTS - 1)]

    def served(self) -> Ints:
        """Return the items served since the worker started, as [channels, TRACKED_SLOTS]."""
        return np.array(self._served)

    def totals(self, without: Iterable[ServedPage] = ()) -> SlotTotals:
        """Return the totals since the worker started, leaving out some pages."""
        served = self.served()
        totals = SlotTotals(served - self._uncharged, served - self._unearned)
        cells = [(channel, slot, page.earns) for page in without for channel, slot in _cells(page)]
        if cells:
            channel, slot, earns = np.array(cells).T
            np.subtract.at(totals.charged, (channel, slot), 1)
            np.subtract.at(totals.earning, (channel, slot), earns)
        return totals


def _cells(page: ServedPage) -> list[tuple[int, int]]:
    """Return the channel and the tracked slot of each item that the page is charged for."""
    return [(page.channels[position], min(position, TRACKED_SLOTS - 1)) for position in page.charged_slots]
