"""Measures a run against its bounds and against the hindsight optimum."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple

from exposure_controller.pricing.bounds import ShareBounds, bounds_of
from mirec.allocation import Window, window_at
from mirec.arrays import Floats, Ints
from simulator.hindsight import hindsight_optimum
from simulator.scenarios import P_SEEN
from simulator.workload import Workload

# A share within this part of a bound is held there by it.
_BINDING = 0.03


class AllocationMetrics(Struct):
    """The worst of some windows."""

    windows: int
    # As a part of the hindsight optimum.
    utility: float
    # Relative to the floor.
    floor_miss: float
    windows_above_cap: int
    # The furthest that a tenth of a window, after its first, strays from a binding bound, relative to it.
    stray: float
    empty_slots: int

    @classmethod
    def worst(cls, verdicts: Iterable[Self]) -> Self:
        windows, utility, miss, above, stray, empty = zip(*map(astuple, verdicts), strict=True)
        return cls(sum(windows), min(utility), max(miss), sum(above), max(stray), sum(empty))


class Judge:
    def __init__(self, workload: Workload, utility: Floats) -> None:
        self._workload, self._utility = workload, utility
        self.windows = sorted({window_at(workload.feed, moment) for moment in workload.times[::10].tolist()})
        self.optima = {window: self._optimum(window) for window in self.windows}

    def verdict(self, slots: Ints, windows: Sequence[Window]) -> AllocationMetrics:
        return AllocationMetrics.worst(
            AllocationMetrics(
                windows=1,
                utility=self.earned(slots, window) / self.optima[window],
                floor_miss=self._floor_miss(slots, window),
                windows_above_cap=int(self._above_cap(slots, window)),
                stray=self._stray(slots, window),
                empty_slots=int((slots[self._workload.between(*window)] < 0).sum()),
            )
            for window in windows
        )

    def earned(self, slots: Ints, window: Window) -> float:
        """Expected utility, by the truth rather than by the scores."""
        pages = self._workload.between(*window)
        utility = np.take_along_axis(self._utility[pages], slots[pages], axis=1)
        return float((np.where(slots[pages] >= 0, utility, 0) @ P_SEEN).sum())

    def shortfall(self, slots: Ints, window: Window) -> Floats:
        """Exposures missing under each floor. A floor that is changed applies to the whole window."""
        counts = self._counts(slots, *window)
        return np.asarray(np.maximum(self._closing(window).low * counts.sum() - counts, 0))

    def _counts(self, slots: Ints, start: float, end: float) -> Ints:
        pages = self._workload.between(start, end)
        return self._workload.exposures(pages, slots[pages])

    def _closing(self, window: Window) -> ShareBounds:
        return bounds_of(self._workload.feed_at(window.end - 1))

    def _changed_at(self, window: Window) -> float:
        return max([window.start, *(at for at, _ in self._workload.changes if at < window.end)])

    def _optimum(self, window: Window) -> float:
        workload = self._workload
        pages, early = workload.between(*window), workload.between(window.start, self._changed_at(window))
        low, high = self._closing(window)
        # Until a cap is lowered, the old one applies.
        lowered_by = np.maximum(bounds_of(workload.feed_at(window.start)).high - high, 0)
        high = high + lowered_by * (early.stop - early.start) / (pages.stop - pages.start)
        return hindsight_optimum(
            self._utility[pages], workload.spans, P_SEEN, workload.feed, ShareBounds(low, high)
        )

    def _floor_miss(self, slots: Ints, window: Window) -> float:
        owed = self._closing(window).low * self._counts(slots, *window).sum()
        return float((self.shortfall(slots, window) / np.maximum(owed, 1)).max())

    def _above_cap(self, slots: Ints, window: Window) -> bool:
        """Stricter than the promise, which allows a page for each worker."""
        caps = self._closing(window).high
        counts, early = (
            self._counts(slots, *window),
            self._counts(slots, window.start, self._changed_at(window)),
        )
        changed = caps != bounds_of(self._workload.feed_at(window.start)).high
        exempt = changed * np.maximum(early - caps * early.sum(), 0)
        return bool((counts - exempt > caps * counts.sum()).any())

    def _stray(self, slots: Ints, window: Window) -> float:
        counts, (low, high) = self._counts(slots, *window), self._closing(window)
        shares = counts / counts.sum()
        targets = np.where(
            shares <= (1 + _BINDING) * low, low, np.where(shares >= (1 - _BINDING) * high, high, 0)
        )
        edges = np.linspace(*window, 11)
        tenths = np.array([self._counts(slots, edges[at], edges[at + 1]) for at in range(1, 10)])
        tenth_shares = tenths / np.maximum(tenths.sum(axis=1, keepdims=True), 1)
        return float(np.abs(tenth_shares[:, targets > 0] / targets[targets > 0] - 1).max(initial=0))
