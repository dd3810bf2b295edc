"""The requests of a simulated run, and how far down each page its user scrolls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.page import SlotScorer
from mirec.page.scorers import ContextFreeScorer
from mirec.settings import FeedSettings


@dataclass(frozen=True)
class Workload:
    """The input of a simulated run: the feed's settings and every request, as arrays."""

    feed: FeedSettings
    # [pages] request times in Unix seconds, ascending.
    times: Floats
    # [candidates] the channel of each column of `scores`.
    channel: Ints
    # [pages, candidates] the pointwise scores that the methods get; -inf for an absent candidate.
    scores: Floats
    # [pages] how many slots the user sees, from the top. It may exceed the page size.
    depth: Ints
    # Seconds from serving a page until its exposures are counted.
    delay: float = 0.0
    # Changes of bounds during the run, as (time, the feed's settings from then on), in time order.
    changes: Sequence[tuple[float, FeedSettings]] = field(default_factory=tuple)
    # Returns the context-aware scorer for a page index. None when there is no model.
    model: Callable[[int], SlotScorer] | None = None
    # [pages, candidates] each candidate's item, and by item its `Candidates.usage` if the feed has groups.
    items: Ints | None = None
    item_usage: Floats | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """Each channel's columns in `scores`."""
        starts = self.channel.searchsorted(np.arange(len(self.feed.channels) + 1))
        return [slice(start, stop) for start, stop in pairwise(starts.tolist())]

    def feed_at(self, timestamp: float) -> FeedSettings:
        """Return the feed's settings at the given time."""
        return next((feed for start, feed in reversed(self.changes) if start <= timestamp), self.feed)

    def between(self, start: float, end: float) -> slice:
        """Return the pages requested from `start` up to, but not including, `end`."""
        return slice(*self.times.searchsorted([start, end]).tolist())

    def scorer(self, page: int) -> SlotScorer:
        """Return the page's scorer: the model's if there is one, otherwise one that uses `scores`."""
        if self.model:
            return self.model(page)
        return ContextFreeScorer(self._finite_scores[page])

    def exposures(self, pages: slice, slots: Ints) -> Ints:
        """Count the items seen on these pages, as [channels].

        slots: [pages, page_size] candidate indices, -1 for an empty slot.
        """
        seen = (np.arange(slots.shape[1]) < self.depth[pages, None]) & (slots >= 0)
        return np.bincount(self.channel[slots[seen]], minlength=len(self.feed.channels))

    def usage(self, pages: int | Ints, candidates: slice | Ints = slice(None)) -> Floats | None:
        """Return some candidates' usage, or None if the feed has only channels."""
        if self.items is None or self.item_usage is None:
            return None
        return self.item_usage.take(self.items[pages, candidates], axis=0)

    def used(self, pages: slice, slots: Ints) -> Floats:
        """Like `exposures`, for the groups and costs."""
        page, position = np.nonzero((np.arange(slots.shape[1]) < self.depth[pages, None]) & (slots >= 0))
        usage = self.usage(pages.start + page, slots[page, position])
        return np.zeros(0) if usage is None else usage.sum(axis=0, dtype=float)

    @cached_property
    def _finite_scores(self) -> Floats:
        return np.where(self.scores > -np.inf, self.scores, 0)
