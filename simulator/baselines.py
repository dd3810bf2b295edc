"""The methods that the paper compares with. As there, they go by pointwise scores."""

from collections.abc import Mapping

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds, bounds_of
from exposure_controller.pricing.me2a import me2a_step
from mirec.allocation import window_at
from mirec.arrays import Floats, Ints
from mirec.settings import FeedSettings
from simulator.workload import Workload

_GOLDEN_RATIO = (5**0.5 - 1) / 2


def best_first(value: Floats, page_size: int) -> Ints:
    """Each page's best candidates. value: [pages, candidates], -inf where one may not be placed."""
    slots = np.argsort(-value, axis=1, kind="stable")[:, :page_size]
    return np.where(np.take_along_axis(value, slots, axis=1) > -np.inf, slots, -1)


class FixedSlots:
    """Slots are given to channels in advance, in proportion to how often each slot is seen.

    `mixed` spreads every channel evenly down the page; otherwise the best channel gets the top.
    """

    def __init__(self, workload: Workload, *, mixed: bool) -> None:
        self._workload, self._mixed = workload, mixed
        size = workload.feed.page_size
        seen = (workload.depth[:, None] > np.arange(size)).mean(axis=0)
        self._edges = np.append(0, seen.cumsum()) / seen.sum()
        first = workload.scores[:2000]
        self._order = np.argsort(
            [-first[:, span].max(axis=1).mean() for span in workload.spans], kind="stable"
        )
        self._natural = (
            np.bincount(workload.channel[best_first(first, size)].ravel(), minlength=len(self._order)) + 1.0
        )
        self._shares = self._shares_within(bounds_of(workload.feed))

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        self._shares = self._shares_within(bounds_of(feed))

    def serve(self, pages: slice, until: float) -> Ints:
        scores, channel = self._workload.scores[pages].copy(), self._workload.channel
        size = self._workload.feed.page_size
        # A slot that two channels share goes to each in turn.
        turn = (
            np.arange(pages.start, pages.stop)[:, None] * _GOLDEN_RATIO + self._mixed * np.arange(size) * 0.38
        ) % 1
        place = turn if self._mixed else self._edges[:-1] + turn * np.diff(self._edges)
        owners = self._order[self._shares[self._order].cumsum()[:-1].searchsorted(place)]
        slots, every = np.empty_like(owners), np.arange(len(scores))
        for slot in range(size):
            own = np.where(channel == owners[:, slot, None], scores, -np.inf)
            slots[:, slot] = np.where(own.max(axis=1) > -np.inf, own.argmax(axis=1), scores.argmax(axis=1))
            scores[every, slots[:, slot]] = -np.inf
        return slots

    def _shares_within(self, bounds: ShareBounds) -> Floats:
        """The unconstrained shares, scaled until they add up to 1 when clipped to the bounds."""
        tried = np.clip(np.geomspace(1e-7, 10, 200)[:, None] * self._natural, bounds.low, 0.99 * bounds.high)
        totals = tried.sum(axis=1)
        return np.array([np.interp(1, totals, column) for column in tried.T])


class _Feedback:
    """Sorts by a value that feedback adjusts, and drops a channel that is over its cap (section 4.2.4)."""

    def __init__(self, workload: Workload) -> None:
        self.workload = workload
        self.counts = np.zeros(len(workload.spans))
        self._heard: dict[int, Floats] = {}
        self._over_cap = np.zeros(len(workload.spans), dtype=bool)

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        heard = {start: np.array(list(counts.values()), dtype=float) for start, counts in exposures.items()}
        fresh = sum((heard[at] - self._heard.get(at, 0) for at in heard), np.zeros(len(self.counts)))
        self._heard, self.counts = heard, heard.get(window_at(feed, now).start, 0 * fresh)
        bounds = bounds_of(feed)
        self._over_cap = self.counts > bounds.high * self.counts.sum() + feed.page_size
        if fresh.any():
            self.adjust(now, fresh / fresh.sum(), bounds)

    def serve(self, pages: slice, until: float) -> Ints:
        value = self.value(self.workload.scores[pages])
        return best_first(
            np.where(self._over_cap[self.workload.channel], -np.inf, value), self.workload.feed.page_size
        )

    def adjust(self, now: float, shares: Floats, bounds: ShareBounds) -> None:
        raise NotImplementedError

    def value(self, scores: Floats) -> Floats:
        raise NotImplementedError


class Wpo(_Feedback):
    """β-WPO: lists are merged by β × score, and a PID controller sets each channel's log β."""

    def __init__(
        self, workload: Workload, *, proportional: float, integral: float, derivative: float
    ) -> None:
        super().__init__(workload)
        self._gains = proportional, integral, derivative
        self._integral = self._error = self._log_beta = np.zeros(len(workload.spans))

    def adjust(self, now: float, shares: Floats, bounds: ShareBounds) -> None:
        proportional, integral, derivative = self._gains
        before = self._error
        self._integral = np.clip(me2a_step(self._integral, shares, bounds, integral), -10, 10)
        self._error = np.where(self._integral == 0, 0, shares - bounds.binding(self._integral))
        self._log_beta = -(self._integral + proportional * self._error + derivative * (self._error - before))

    def value(self, scores: Floats) -> Floats:
        return np.asarray(scores * np.exp(self._log_beta)[self.workload.channel])


class Hca2e(_Feedback):
    """HCA2E: a page takes an item if its value per exposure passes the channel's threshold.

    Thresholds follow the relative error against what is left of the window's budget. The method is told
    the true traffic to come, and its search for positions is done exactly rather than by heuristic.
    """

    def __init__(self, workload: Workload, *, gain: float) -> None:
        super().__init__(workload)
        self._gain = gain
        self._thresholds: Floats = np.zeros(len(workload.spans))

    def adjust(self, now: float, shares: Floats, bounds: ShareBounds) -> None:
        feed = self.workload.feed
        to_come = np.minimum(
            self.workload.depth[self.workload.between(now, window_at(feed, now).end)], feed.page_size
        )
        total = self.counts.sum()
        low, high = (
            np.clip(bound + (bound * total - self.counts) / max(to_come.sum(), 1), 0, 2 * bound)
            for bound in bounds
        )
        scale = np.maximum(np.where(bounds.low > 0, bounds.low, bounds.high), 0.01)
        budget = ShareBounds(np.minimum(low, 1) / scale, high / scale)
        self._thresholds = me2a_step(self._thresholds, shares / scale, budget, self._gain)

    def value(self, scores: Floats) -> Floats:
        return np.asarray(scores - self._thresholds[self.workload.channel])
