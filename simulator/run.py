"""Runs an allocation method through a workload, in simulated time."""

import math
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from exposure_controller.pricing import Counts, Pricer
from exposure_controller.views import ServedSlots, ViewEstimator
from mirec.allocation import Allocator, WorkerReport, window_at
from mirec.allocation.estimates import ViewEstimate
from mirec.arrays import Floats, Ints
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
        # [pages, page_size]: the candidate in each slot served so far, and -1 elsewhere.
        self._slots = np.full((len(workload.times), self._feed.page_size), -1)
        # By window start: what the views that have arrived used of the groups and costs.
        self._used: dict[int, Floats] = {}
        self._updated_at = -math.inf

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        if feed.channels is not self._feed.channels:
            self._feed = self._feed.model_copy(update={"channels": feed.channels})
            for worker in self.workers:
                worker.set_feed(self._feed, now)
        estimates = self._estimate_views(now)
        usage = {
            start: dict(zip(feed.usage_keys, used.tolist(), strict=True))
            for start, used in self._used.items()
        }
        counts = Counts(exposures, estimates, [_ONLY_ENTRY], usage=usage)
        snapshot = self.pricer.update(now, self._feed, counts, list(self._reports.values()))
        for worker in self.workers:
            worker.receive(snapshot, now)

    def serve(self, pages: slice, until: float) -> Ints:
        next_page = pages.start
        # Serve up to each worker's report time in order. The extra pass serves the rest of the interval.
        for index in range(len(self.workers) + 1):
            report_time = until - self._feed.update_interval * max(0, 1 - (index + 0.5) / len(self.workers))
            stop_page = int(self._workload.times.searchsorted(report_time))
            for page in range(next_page, stop_page):
                self._serve_page(page)
            next_page = stop_page
            if index < len(self.workers):
                self._reports[index] = self.workers[index].report(report_time)
        return self._slots[pages]

    def _serve_page(self, page: int) -> None:
        workload = self._workload
        size = self._feed.page_size
        worker = self.workers[page % len(self.workers)]
        now = workload.times.item(page)
        scorer = workload.scorer(page)
        candidates = Candidates(workload.channel, self._available[page], usage=workload.usage(page))
        pricing = worker.prices_and_quotas(str(page), size, now, candidates.usage)
        filled = fill_page(scorer, candidates, pricing, self._rules, page_size=size)
        served = worker.record(
            str(page), (), filled, candidates, now, may_be_retry=False, utility=scorer.pointwise
        )
        worker.stored(served, 0, _ONLY_ENTRY, is_retry=False)
        self._slots[page, : len(filled.slots)] = filled.slots

    def _estimate_views(self, now: float) -> list[ViewEstimate]:
        """Give the estimator the slots served and the views that arrived since the last update."""
        workload = self._workload
        self._views.add_served(self._served_slots(workload.between(self._updated_at, now), seen=False))
        seen = self._served_slots(
            workload.between(self._updated_at - workload.delay, now - workload.delay), seen=True
        )
        self._views.add_seen(seen, seen.served_at + workload.delay, seen.served_at)
        if seen.usage is not None:
            starts = np.array([window_at(self._feed, moment).start for moment in seen.served_at.tolist()])
            for start in set(starts.tolist()):
                self._used[start] = self._used.get(start, 0) + seen.usage[starts == start].sum(
                    axis=0, dtype=float
                )
        self._updated_at = now
        estimate = self._views.estimate(now)
        return [estimate] if estimate else []

    def _served_slots(self, pages: slice, *, seen: bool) -> ServedSlots:
        """Return the filled slots of these pages, or only those that were seen."""
        workload = self._workload
        slots = self._slots[pages]
        depth = workload.depth[pages, None] if seen else slots.shape[1]
        page, position = np.nonzero((slots >= 0) & (np.arange(slots.shape[1]) < depth))
        candidate = slots[page, position]
        page += pages.start
        retry = np.zeros(len(page), bool)
        return ServedSlots(
            workload.times[page],
            workload.channel[candidate],
            position,
            retry,
            workload.usage(page, candidate),
        )
