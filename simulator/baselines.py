"""The allocation methods that the paper compares with. As in the paper, they use pointwise scores."""

from collections.abc import Mapping

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds, bounds_of
from exposure_controller.pricing.me2a import me2a_step
from mirec.allocation import window_at
from mirec.arrays import Floats, Ints
from mirec.settings import FeedSettings
from simulator.workload import Workload

# Steps of a low-discrepancy sequence in [0, 1), from page to page and from slot to slot. Multiples of the
# golden ratio's fractional part cover the interval evenly.
_PAGE_STEP = (5**0.5 - 1) / 2
_SLOT_STEP = 0.38
# Pages from which `FixedSlots` estimates the channels' quality and unconstrained shares.
_SAMPLE_PAGES = 2000
# `FixedSlots` aims at no more than this fraction of a cap.
_CAP_FRACTION = 0.99
# Anti-windup limit on β-WPO's integral term, in units of log β.
_MAX_INTEGRAL = 10
# Lower limit on the share by which HCA2E divides its error.
_MIN_ERROR_SCALE = 0.01


def best_first(value: Floats, page_size: int) -> Ints:
    """Return each page's best candidates in order, as [pages, page_size], with -1 for an empty slot.

    value: [pages, candidates], -inf for a candidate that may not be placed.
    """
    slots = np.argsort(-value, axis=1, kind="stable")[:, :page_size]
    return np.where(np.take_along_axis(value, slots, axis=1) > -np.inf, slots, -1)


class FixedSlots:
    """Assigns slots to channels in advance, weighting each slot by how often it is seen.

    `mixed` spreads every channel evenly down the page; otherwise the best channel gets the top.
    """

    def __init__(self, workload: Workload, *, mixed: bool) -> None:
        self._workload = workload
        self._mixed = mixed
        size = workload.feed.page_size
        seen = (workload.depth[:, None] > np.arange(size)).mean(axis=0)
        # Slot k covers edges[k] to edges[k + 1] of all exposures, on a scale of 0 to 1.
        self._edges = np.append(0, seen.cumsum()) / seen.sum()
        sample = workload.scores[:_SAMPLE_PAGES]
        self._channel_order = np.argsort(
            [-sample[:, span].max(axis=1).mean() for span in workload.spans], kind="stable"
        )
        self._unconstrained_counts = (
            np.bincount(
                workload.channel[best_first(sample, size)].ravel(), minlength=len(self._channel_order)
            )
            + 1.0
        )
        self._shares = self._shares_within(bounds_of(workload.feed))

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        self._shares = self._shares_within(bounds_of(feed))

    def serve(self, pages: slice, until: float) -> Ints:
        scores = self._workload.scores[pages].copy()
        channel = self._workload.channel
        size = self._workload.feed.page_size
        # The channels' shares divide [0, 1) into ranges. Each slot picks a point and goes to the channel
        # whose range holds it. The point moves from page to page, so that channels can share a slot.
        phase = (
            np.arange(pages.start, pages.stop)[:, None] * _PAGE_STEP
            + self._mixed * np.arange(size) * _SLOT_STEP
        ) % 1
        point = phase if self._mixed else self._edges[:-1] + phase * np.diff(self._edges)
        slot_channels = self._channel_order[
            self._shares[self._channel_order].cumsum()[:-1].searchsorted(point)
        ]
        slots = np.empty_like(slot_channels)
        rows = np.arange(len(scores))
        for slot in range(size):
            channel_scores = np.where(channel == slot_channels[:, slot, None], scores, -np.inf)
            slots[:, slot] = np.where(
                channel_scores.max(axis=1) > -np.inf, channel_scores.argmax(axis=1), scores.argmax(axis=1)
            )
            scores[rows, slots[:, slot]] = -np.inf
        return slots

    def _shares_within(self, bounds: ShareBounds) -> Floats:
        """Scale the unconstrained shares so that they add up to 1 once clipped to the bounds."""
        # Try a wide range of scale factors, and interpolate to the one that gives a total of 1.
        scaled = np.clip(
            np.geomspace(1e-7, 10, 200)[:, None] * self._unconstrained_counts,
            bounds.low,
            _CAP_FRACTION * bounds.high,
        )
        totals = scaled.sum(axis=1)
        return np.array([np.interp(1, totals, column) for column in scaled.T])


class _FeedbackMethod:
    """Base of the methods that sort candidates by a value which feedback on the shares adjusts.

    A channel that is over its cap by more than a page is dropped (section 4.2.4 of the paper).
    """

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.counts = np.zeros(len(workload.spans))
        self._last_counts: dict[int, Floats] = {}
        self._over_cap = np.zeros(len(workload.spans), dtype=bool)

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        by_window = {
            start: np.array(list(counts.values()), dtype=float) for start, counts in exposures.items()
        }
        new_counts = sum(
            (by_window[start] - self._last_counts.get(start, 0) for start in by_window),
            np.zeros(len(self.counts)),
        )
        self._last_counts = by_window
        self.counts = by_window.get(window_at(feed, now).start, 0 * new_counts)
        bounds = bounds_of(feed)
        self._over_cap = self.counts > bounds.high * self.counts.sum() + feed.page_size
        if new_counts.any():
            self.adjust(now, new_counts / new_counts.sum(), bounds)

    def serve(self, pages: slice, until: float) -> Ints:
        value = self.value(self.workload.scores[pages])
        return best_first(
            np.where(self._over_cap[self.workload.channel], -np.inf, value), self.workload.feed.page_size
        )

    def adjust(self, now: float, shares: Floats, bounds: ShareBounds) -> None:
        """Take one feedback step. shares: [channels], of the exposures counted since the last update."""
        raise NotImplementedError

    def value(self, scores: Floats) -> Floats:
        """Return the values to sort by. scores, result: [pages, candidates]."""
        raise NotImplementedError


class Wpo(_FeedbackMethod):
    """β-WPO: lists are merged by β × score, and a PID controller sets each channel's log β."""

    def __init__(
        self, workload: Workload, *, proportional: float, integral: float, derivative: float
    ) -> None:
        super().__init__(workload)
        self._gains = proportional, integral, derivative
        self._integral = self._error = self._log_beta = np.zeros(len(workload.spans))

    def adjust(self, now: float, shares: Floats, bounds: ShareBounds) -> None:
        proportional, integral, derivative = self._gains
        previous_error = self._error
        self._integral = np.clip(
            me2a_step(self._integral, shares, bounds, integral), -_MAX_INTEGRAL, _MAX_INTEGRAL
        )
        self._error = np.where(self._integral == 0, 0, shares - bounds.binding(self._integral))
        self._log_beta = -(
            self._integral + proportional * self._error + derivative * (self._error - previous_error)
        )

    def value(self, scores: Floats) -> Floats:
        return np.asarray(scores * np.exp(self._log_beta)[self.workload.channel])


class Hca2e(_FeedbackMethod):
    """HCA2E: a page takes an item if its value per exposure passes the channel's threshold.

    Thresholds follow the relative error against what is left of the window's budget. The method is given the
    true future traffic, and its search for positions is exact rather than heuristic.
    """

    def __init__(self, workload: Workload, *, gain: float) -> None:
        super().__init__(workload)
        self._gain = gain
        self._thresholds: Floats = np.zeros(len(workload.spans))

    def adjust(self, now: float, shares: Floats, bounds: ShareBounds) -> None:
        feed = self.workload.feed
        future_depths = np.minimum(
            self.workload.depth[self.workload.between(now, window_at(feed, now).end)], feed.page_size
        )
        total = self.counts.sum()
        # The share of the remaining exposures that would end the window on each bound, up to twice the bound.
        low, high = (
            np.clip(bound + (bound * total - self.counts) / max(future_depths.sum(), 1), 0, 2 * bound)
            for bound in bounds
        )
        scale = np.maximum(np.where(bounds.low > 0, bounds.low, bounds.high), _MIN_ERROR_SCALE)
        budget = ShareBounds(np.minimum(low, 1) / scale, high / scale)
        self._thresholds = me2a_step(self._thresholds, shares / scale, budget, self._gain)

    def value(self, scores: Floats) -> Floats:
        return np.asarray(scores - self._thresholds[self.workload.channel])
