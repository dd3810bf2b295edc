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
    feed: FeedSettings
    # [pages] in order.
    times: Floats
    # [candidates] the channel of each column of `scores`.
    channel: Ints
    # [pages, candidates] pointwise, as the methods are told them; -inf where a candidate is not on offer.
    scores: Floats
    # [pages] the slots that are seen.
    depth: Ints
    # Seconds from serving a page to the controller's having its exposures.
    delay: float = 0.0
    # When live bounds change, and the feed from then on.
    changes: Sequence[tuple[float, FeedSettings]] = field(default_factory=tuple)
    # Gives a page's context-aware scorer, if there is a model.
    model: Callable[[int], SlotScorer] | None = None

    @cached_property
    def spans(self) -> list[slice]:
        """Each channel's columns."""
        starts = self.channel.searchsorted(np.arange(len(self.feed.channels) + 1))
        return [slice(start, stop) for start, stop in pairwise(starts.tolist())]

    def feed_at(self, moment: float) -> FeedSettings:
        return next((feed for start, feed in reversed(self.changes) if start <= moment), self.feed)

    def between(self, start: float, end: float) -> slice:
        return slice(*self.times.searchsorted([start, end]).tolist())

    def scorer(self, page: int) -> SlotScorer:
        if self.model:
            return self.model(page)
        return ContextFreeScorer(self._finite_scores[page])

    def exposures(self, pages: slice, slots: Ints) -> Ints:
        """By channel. slots: [pages, page_size] of candidates, -1 for an empty slot."""
        seen = (np.arange(slots.shape[1]) < self.depth[pages, None]) & (slots >= 0)
        return np.bincount(self.channel[slots[seen]], minlength=len(self.feed.channels))

    @cached_property
    def _finite_scores(self) -> Floats:
        return np.where(self.scores > -np.inf, self.scores, 0)
