"""Runs an allocation method through a workload, in simulated time."""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from exposure_controller.pricing import Counts, Pricer
from exposure_controller.views import ServedSlots, ViewEstimator
from mirec.allocation import Allocator, WorkerReport, window_at
from mirec.allocation.estimates import ViewEstimate
from mirec.arrays import Ints
from mirec.page import Candidates, PageRules, fill_page
from mirec.settings import FeedSettings
from simulator.workload import Workload

# The controller has every receipt by its next update, so all of them can share one stream entry.
_ONLY_ENTRY = (0, 0)


class Method(Protocol):
    """An allocation method: it fills pages, and gets exposure counts once in each update interval."""

    def serve(self, pages: slice, until: float) -> Ints:
        """Fill the pages of the update interval that ends at `until`.

        Returns candidate indices as [pages, page_size], with -1 for an empty slot.
        """

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        """Take in the exposures counted so far in the latest two windows, by window start and channel."""


def run(workload: Workload, method: Method) -> Ints:
    """Serve the whole workload with a method, and return candidate indices as [pages, page_size].

    An exposure counts in the window in which its page was served.
    """
    feed = workload.feed
    slots = np.full((len(workload.times), feed.page_size), -1)
    start, end = window_at(feed, workload.times[0]).start, window_at(feed, workload.times[-1]).end
    counts: dict[int, Ints] = {}
    counted_until = float(start)
    for now in np.arange(start, end, feed.update_interval).tolist():
        while counted_until < now - workload.delay:
            window = window_at(feed, counted_until)
            arrived = workload.between(counted_until, counted_until := min(now - workload.delay, window.end))
            counts[window.start] = counts.get(window.start, 0) + workload.exposures(arrived, slots[arrived])
        counts_by_name = {
            window_start: dict(zip(feed.channels, counts[window_start].tolist(), strict=True))
            for window_start in list(counts)[-2:]
        }
        method.update(now, workload.feed_at(now), counts_by_name)
        pages = workload.between(now, now + feed.update_interval)
        slots[pages] = method.serve(pages, now + feed.update_interval)
    return slots


class MirecMethod:
    """mirec as a `Method`: the production pricer, allocators and page loop, called in one process.

    There is one allocator for each simulated worker, and pages go to the workers in rotation. Each worker
    reports at a different point of the update interval. Every view is matched to its page, so the view
    estimator is given the slots directly, with no hashing.
    """

    def __init__(self, workload: Workload, feed: FeedSettings | None = None, *, workers: int = 2) -> None:
        self._workload = workload
        self._feed = feed or workload.feed
        self.pricer = Pricer(self._feed, None)
        self.workers = [Allocator(self._feed, f"worker-{index}") for index in range(workers)]
        self._rules = PageRules.from_settings(self._feed)
        self._available = workload.scores > -np.inf
        self._reports: dict[int, WorkerReport] = {}
        self._views = ViewEstimator(self._feed)
        # [pages, page_size]: the channel in each slot served so far, and -1 elsewhere.
        self._channels = np.full((len(workload.times), self._feed.page_size), -1)
        self._updated_at = -math.inf

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        if feed.channels is not self._feed.channels:
            self._feed = self._feed.model_copy(update={"channels": feed.channels})
            for worker in self.workers:
                worker.set_feed(self._feed, now)
        counts = Counts(exposures, self._estimate_views(now), [_ONLY_ENTRY])
        snapshot = self.pricer.update(now, self._feed, counts, list(self._reports.values()))
        for worker in self.workers:
            worker.receive(snapshot, now)

    def serve(self, pages: slice, until: float) -> Ints:
        slots = np.full((pages.stop - pages.start, self._feed.page_size), -1)
        next_page = pages.start
        # Serve up to each worker's report time in order. The extra pass serves the rest of the interval.
        for index in range(len(self.workers) + 1):
            report_time = until - self._feed.update_interval * max(0, 1 - (index + 0.5) / len(self.workers))
            stop_page = int(self._workload.times.searchsorted(report_time))
            for page in range(next_page, stop_page):
                filled = self._serve_page(page)
                slots[page - pages.start, : len(filled)] = filled
            next_page = stop_page
            if index < len(self.workers):
                self._reports[index] = self.workers[index].report(report_time)
        return slots

    def _serve_page(self, page: int) -> list[int]:
        workload = self._workload
        size = self._feed.page_size
        worker = self.workers[page % len(self.workers)]
        now = workload.times.item(page)
        scorer = workload.scorer(page)
        candidates = Candidates(workload.channel, self._available[page])
        filled = fill_page(
            scorer, candidates, worker.prices_and_quotas(str(page), size, now), self._rules, page_size=size
        )
        served = worker.record(
            str(page), (), filled, candidates, now, may_be_retry=False, utility=scorer.pointwise
        )
        worker.stored(served, 0, _ONLY_ENTRY, is_retry=False)
        self._channels[page, : len(served.channels)] = served.channels
        return filled.slots

    def _estimate_views(self, now: float) -> list[ViewEstimate]:
        """Give the estimator the slots served and the views that arrived since the last update."""
        workload = self._workload
        self._views.add_served(self._slots(workload.between(self._updated_at, now), seen=False))
        seen = self._slots(
            workload.between(self._updated_at - workload.delay, now - workload.delay), seen=True
        )
        self._views.add_seen(seen, seen.served_at + workload.delay, seen.served_at)
        self._updated_at = now
        estimate = self._views.estimate(now)
        return [estimate] if estimate else []

    def _slots(self, pages: slice, *, seen: bool) -> ServedSlots:
        """Return the filled slots of these pages, or only those that were seen."""
        channels = self._channels[pages]
        depth = self._workload.depth[pages, None] if seen else channels.shape[1]
        page, position = np.nonzero((channels >= 0) & (np.arange(channels.shape[1]) < depth))
        return ServedSlots(
            self._workload.times[pages][page], channels[page, position], position, np.zeros(len(page), bool)
        )
