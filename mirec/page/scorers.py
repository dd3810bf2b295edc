"""What the page loop needs from whoever scores the candidates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mirec.arrays import Floats


class SlotScorer(Protocol):
    """Scores one request's candidates, slot after slot. Arrays are [candidates], channel after channel."""

    @property
    def pointwise(self) -> Floats:
        """Utility if seen, regardless of the page: PCR's, or the caller's."""

    def score(self, slot: int) -> tuple[Floats, Floats]:
        """Utility if seen, and P(seen), at this slot after the items placed so far.

        The next call may overwrite them.
        """

    def place(self, candidate: int) -> None:
        """Move a candidate from the remaining ones to the page."""


@dataclass(slots=True)
class ContextFreeScorer:
    """Utilities that depend neither on the slot nor on what else is on the page."""

    pointwise: Floats
    _always_seen: Floats | None = None

    def score(self, slot: int) -> tuple[Floats, Floats]:
        if self._always_seen is None:
            self._always_seen = np.ones(len(self.pointwise))
        return self.pointwise, self._always_seen

    def place(self, candidate: int) -> None:
        """Nothing depends on it."""


def caller_scorer(scores: Floats, sizes: Sequence[int]) -> ContextFreeScorer:
    """scores: [candidates], NaN where the caller gave none. sizes: candidates per channel."""
    if not np.isnan(scores).any():
        return ContextFreeScorer(scores)
    lists = np.split(scores, np.cumsum(sizes)[:-1])
    scored = {index: _fill_gaps(one) for index, one in enumerate(lists) if not np.isnan(one).all()}
    by_rank = _typical_by_rank(list(scored.values()), max(sizes))
    return ContextFreeScorer(
        np.concatenate([scored.get(index, by_rank[:size]) for index, size in enumerate(sizes)])
    )


def _fill_gaps(scores: Floats) -> Floats:
    """An unscored candidate ties with the scored one before it, which keeps its place in the list."""
    known = np.flatnonzero(~np.isnan(scores))
    before = np.searchsorted(known, np.arange(len(scores)), side="right") - 1
    return scores[known[np.maximum(before, 0)]]


def _typical_by_rank(scored: list[Floats], length: int) -> Floats:
    """What each rank of a list with no scores is worth: as much as in the lists that have them."""
    ranks = np.arange(length)
    if not scored:
        return 1 / (1 + ranks)
    best_first = [np.sort(one)[::-1][np.minimum(ranks, len(one) - 1)] / len(scored) for one in scored]
    return np.asarray(np.sum(best_first, axis=0))
