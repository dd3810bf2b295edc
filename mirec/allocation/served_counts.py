"""Counts of what one worker has served."""

from collections.abc import Sequence
from operator import add
from typing import NamedTuple

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS
from mirec.allocation.receipts import ServedPage
from mirec.arrays import Floats, Ints
from mirec.kernels import kernels
from mirec.page import Candidates


class SlotTotals(NamedTuple):
    """Served items that are charged to the constraints' caps, and those that earn room under every cap.

    They are [constraints, TRACKED_SLOTS] and [channels, TRACKED_SLOTS]. For channels only retries differ.
    """

    charged: Floats
    earning: Ints

    def minus(self, other: "SlotTotals") -> "SlotTotals":
        return SlotTotals(self.charged - other.charged, self.earning - other.earning)


class ServedCounts:
    """Counts served items by constraint and slot, and the exposures expected from them: Σ P(seen).

    The channels' counts are plain lists rather than arrays, since a page changes only a few numbers. A
    group's items may be of any channel, so its P(seen) is that of the channel seen most, and an item of
    another channel counts for as much less as it is seen less. The same goes for a cost.
    """

    def __init__(self, channels: int, constraints: int) -> None:
        self._served = [[0] * TRACKED_SLOTS for _ in range(channels)]
        # Those of the served items that are not charged, and those that do not earn. They are kept apart
        # because `served` is reported, and must never fall.
        self._uncharged = np.zeros((channels, TRACKED_SLOTS), np.int64)
        self._unearned = np.zeros_like(self._uncharged)
        # [TRACKED_SLOTS, the constraints after the channels]: the charged usage.
        self._usage = np.zeros((TRACKED_SLOTS, constraints - channels))
        self.reset_expected(np.ones((channels, TRACKED_SLOTS)))

    def reset_expected(self, weights: Floats) -> None:
        """Restart the expected exposures from zero. weights: P(seen), as [channels, TRACKED_SLOTS]."""
        self._weights: list[list[float]] = weights.tolist()
        rates = weights.max(axis=1, keepdims=True)
        self._relative_rates = rates / rates.max()
        self._highest_weights = weights[rates.argmax()]
        # [constraints, TRACKED_SLOTS]
        self.weights = np.vstack([weights, np.tile(self._highest_weights, (self._usage.shape[1], 1))])
        # Expected since this reset: the use charged to each constraint, and all the exposures that earn.
        self.charged = [0.0] * len(self.weights)
        self.earning = 0.0
        # The expected use that caps took from each constraint; negative for those that got the slots instead.
        self.withheld = np.zeros(len(self.weights))

    def add(self, page: ServedPage) -> float:
        """Count a page, and return its expected exposures."""
        expected = 0.0
        used = page.used = [0.0] * len(self._served)
        for position in page.charged_slots:
            channel = page.channels[position]
            slot = position if position < TRACKED_SLOTS else -1
            weight = self._weights[channel][slot]
            self._served[channel][slot] += 1
            self.charged[channel] += weight
            used[channel] += 1
            expected += weight
        self.earning += expected
        if (usage := page.usage) is not None:
            if len(page.charged_slots) < len(usage):
                usage = usage * np.isin(range(len(usage)), page.charged_slots)[:, None]
            totals = np.empty(usage.shape[1])
            kernels.total_usage(usage, totals)
            used += totals.tolist()
            page.weighted_usage = self._weighted(usage, page.channels)
            self._add_usage(page.weighted_usage)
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
        if page.weighted_usage is not None:
            self._add_usage(-page.weighted_usage)

    def add_withheld(self, candidates: Candidates, served: Sequence[int], uncapped: Sequence[int]) -> None:
        """Record how caps changed a page, given its candidates as served and as they would have been."""
        for sign, slots in ((-1, served), (1, uncapped)):
            channels = candidates.channel.take(slots).tolist()
            for position, channel in enumerate(channels):
                self.withheld[channel] += sign * self._weights[channel][min(position, TRACKED_SLOTS - 1)]
            if candidates.usage is not None:
                usage = self._weighted(candidates.usage.take(slots, axis=0), channels)
                self.withheld[len(self._served) :] += sign * self._highest_weights[: len(usage)] @ usage

    def served(self) -> Ints:
        """Return the items served since the worker started, as [channels, TRACKED_SLOTS]."""
        return np.array(self._served)

    def totals(self, without: Sequence[ServedPage] = ()) -> SlotTotals:
        """Return the totals since the worker started, leaving out some pages."""
        served = self.served()
        usage = self._usage.copy()
        for page in without:
            if page.weighted_usage is not None:
                usage[: len(page.weighted_usage)] -= page.weighted_usage
        totals = SlotTotals(np.vstack([served - self._uncharged, usage.T]), served - self._unearned)
        cells = [(channel, slot, page.earns) for page in without for channel, slot in _cells(page)]
        if cells:
            channel, slot, earns = np.array(cells).T
            np.subtract.at(totals.charged, (channel, slot), 1)
            np.subtract.at(totals.earning, (channel, slot), earns)
        return totals

    def _weighted(self, usage: Floats, channels: Sequence[int]) -> Floats:
        """Scale a page's usage by its channels' relative view rates, and sum it by tracked slot."""
        weighted = usage * self._relative_rates.take(channels, axis=0)
        return weighted if len(usage) <= TRACKED_SLOTS else np.add.reduceat(weighted, range(TRACKED_SLOTS))

    def _add_usage(self, weighted: Floats) -> None:
        self._usage[: len(weighted)] += weighted
        expected = self._highest_weights[: len(weighted)].dot(weighted).tolist()
        self.charged[len(self._served) :] = map(add, self.charged[len(self._served) :], expected)


def _cells(page: ServedPage) -> list[tuple[int, int]]:
    """Return the channel and the tracked slot of each item that the page is charged for."""
    return [(page.channels[position], min(position, TRACKED_SLOTS - 1)) for position in page.charged_slots]
