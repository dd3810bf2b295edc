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

# A bound counts as binding if the window's share is within this fraction of it, or beyond it.
_BINDING_TOLERANCE = 0.03


class AllocationMetrics(Struct):
    """How well a method did over some windows: the worst value of each ratio, and the sum of each count."""

    windows: int
    # As a fraction of the hindsight optimum.
    utility: float
    # The largest shortfall of a channel, as a fraction of its floor.
    floor_miss: float
    windows_above_cap: int
    # The largest relative distance of a share from its binding bound in any tenth of a window but the first.
    stray: float
    empty_slots: int

    @classmethod
    def worst(cls, metrics: Iterable[Self]) -> Self:
        windows, utility, miss, above, stray, empty = zip(*map(astuple, metrics), strict=True)
        return cls(sum(windows), min(utility), max(miss), sum(above), max(stray), sum(empty))


class Evaluator:
    """Evaluates runs on one workload. `utility` holds the true utilities, as [pages, candidates]."""

    def __init__(self, workload: Workload, utility: Floats) -> None:
        self._workload = workload
        self._utility = utility
        self.windows = sorted(
            {window_at(workload.feed, timestamp) for timestamp in workload.times[::10].tolist()}
        )
        self.optima = {window: self._optimum(window) for window in self.windows}

    def evaluate(self, slots: Ints, windows: Sequence[Window]) -> AllocationMetrics:
        """Measure a run over the given windows. slots: [pages, page_size], as `run` returns them."""
        return AllocationMetrics.worst(
            AllocationMetrics(
                windows=1,
                utility=self.expected_utility(slots, window) / self.optima[window],
                floor_miss=self._floor_miss(slots, window),
                windows_above_cap=int(self._above_cap(slots, window)),
                stray=self._worst_tenth_deviation(slots, window),
                empty_slots=int((slots[self._workload.between(*window)] < 0).sum()),
            )
            for window in windows
        )

    def expected_utility(self, slots: Ints, window: Window) -> float:
        """Return the window's Σ P(seen) × utility, using the true utilities rather than the scores."""
        pages = self._workload.between(*window)
        utility = np.take_along_axis(self._utility[pages], slots[pages], axis=1)
        return float((np.where(slots[pages] >= 0, utility, 0) @ P_SEEN).sum())

    def shortfall(self, slots: Ints, window: Window) -> Floats:
        """Return the exposures missing under each floor, as [channels].

        A floor that changes during the window applies to the whole of it.
        """
        counts = self._counts(slots, *window)
        return np.asarray(np.maximum(self._final_bounds(window).low * counts.sum() - counts, 0))

    def _counts(self, slots: Ints, start: float, end: float) -> Ints:
        pages = self._workload.between(start, end)
        return self._workload.exposures(pages, slots[pages])

    def _final_bounds(self, window: Window) -> ShareBounds:
        return bounds_of(self._workload.feed_at(window.end - 1))

    def _last_change_time(self, window: Window) -> float:
        return max([window.start, *(time for time, _ in self._workload.changes if time < window.end)])

    def _optimum(self, window: Window) -> float:
        workload = self._workload
        pages = workload.between(*window)
        before_change = workload.between(window.start, self._last_change_time(window))
        low, high = self._final_bounds(window)
        # Until a cap is lowered, the old one applies.
        lowered_by = np.maximum(bounds_of(workload.feed_at(window.start)).high - high, 0)
        high = high + lowered_by * (before_change.stop - before_change.start) / (pages.stop - pages.start)
        return hindsight_optimum(
            self._utility[pages], workload.spans, P_SEEN, workload.feed, ShareBounds(low, high)
        )

    def _floor_miss(self, slots: Ints, window: Window) -> float:
        floor_exposures = self._final_bounds(window).low * self._counts(slots, *window).sum()
        return float((self.shortfall(slots, window) / np.maximum(floor_exposures, 1)).max())

    def _above_cap(self, slots: Ints, window: Window) -> bool:
        """Return whether a channel ended the window above its cap.

        This is stricter than mirec's guarantee, which allows a page of excess for each worker.
        """
        caps = self._final_bounds(window).high
        counts = self._counts(slots, *window)
        before_change = self._counts(slots, window.start, self._last_change_time(window))
        changed = caps != bounds_of(self._workload.feed_at(window.start)).high
        # Where a cap changed, exposures above the new cap from before the change do not count.
        exempt = changed * np.maximum(before_change - caps * before_change.sum(), 0)
        return bool((counts - exempt > caps * counts.sum()).any())

    def _worst_tenth_deviation(self, slots: Ints, window: Window) -> float:
        counts = self._counts(slots, *window)
        (low, high) = self._final_bounds(window)
        shares = counts / counts.sum()
        targets = np.where(
            shares <= (1 + _BINDING_TOLERANCE) * low,
            low,
            np.where(shares >= (1 - _BINDING_TOLERANCE) * high, high, 0),
        )
        edges = np.linspace(*window, 11)
        tenths = np.array([self._counts(slots, edges[tenth], edges[tenth + 1]) for tenth in range(1, 10)])
        tenth_shares = tenths / np.maximum(tenths.sum(axis=1, keepdims=True), 1)
        return float(np.abs(tenth_shares[:, targets > 0] / targets[targets > 0] - 1).max(initial=0))
