"""Runs an allocation method through a workload, in simulated time."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from exposure_controller.pricing import Pricer
from mirec.allocation import Allocator, WorkerReport, window_at
from mirec.arrays import Ints
from mirec.page import Candidates, PageRules, fill_page
from mirec.settings import FeedSettings
from simulator.workload import Workload


class Method(Protocol):
    def serve(self, pages: slice, until: float) -> Ints:
        """The candidate in each slot, as [pages, page_size]; -1 leaves a slot empty."""

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        """Hear the counts so far of the current and the previous window, by their start."""


def run(workload: Workload, method: Method) -> Ints:
    """Every page's slots. An exposure belongs to the window that its page was served in."""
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
        named = {at: dict(zip(feed.channels, counts[at].tolist(), strict=True)) for at in list(counts)[-2:]}
        method.update(now, workload.feed_at(now), named)
        pages = workload.between(now, now + feed.update_interval)
        slots[pages] = method.serve(pages, now + feed.update_interval)
    return slots


class Mirec:
    """The production controller and workers. Each worker reports at its own point of the interval."""

    def __init__(self, workload: Workload, feed: FeedSettings | None = None, *, workers: int = 2) -> None:
        self._workload, self._feed = workload, feed or workload.feed
        self.pricer = Pricer(self._feed, None)
        self.workers = [Allocator(self._feed, f"worker-{index}") for index in range(workers)]
        self._rules = PageRules.from_settings(self._feed)
        self._on_offer = workload.scores > -np.inf
        self._reports: dict[int, WorkerReport] = {}

    def update(self, now: float, feed: FeedSettings, exposures: Mapping[int, Mapping[str, int]]) -> None:
        if feed.channels is not self._feed.channels:
            self._feed = self._feed.model_copy(update={"channels": feed.channels})
            for worker in self.workers:
                worker.set_feed(self._feed)
        snapshot = self.pricer.update(now, self._feed, exposures, list(self._reports.values()))
        for worker in self.workers:
            worker.receive(snapshot, now)

    def serve(self, pages: slice, until: float) -> Ints:
        slots = np.full((pages.stop - pages.start, self._feed.page_size), -1)
        following = pages.start
        for index in range(len(self.workers) + 1):
            pause = until - self._feed.update_interval * max(0, 1 - (index + 0.5) / len(self.workers))
            reached = int(self._workload.times.searchsorted(pause))
            for page in range(following, reached):
                filled = self._serve_page(page)
                slots[page - pages.start, : len(filled)] = filled
            following = reached
            if index < len(self.workers):
                self._reports[index] = self.workers[index].report(pause)
        return slots

    def _serve_page(self, page: int) -> list[int]:
        workload, size = self._workload, self._feed.page_size
        worker, now = self.workers[page % len(self.workers)], workload.times.item(page)
        scorer, candidates = workload.scorer(page), Candidates(workload.channel, self._on_offer[page])
        filled = fill_page(
            scorer, candidates, worker.prices_and_quotas(str(page), size, now), self._rules, page_size=size
        )
        worker.record(filled, scorer, candidates, now)
        return filled.slots
