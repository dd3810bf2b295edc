"""Scorers for `fill_page`: the `SlotScorer` protocol, and an implementation for fixed utilities.

`caller_scorer` builds that implementation from the scores in a request, filling in any that are missing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mirec.arrays import Floats


class SlotScorer(Protocol):
    """Scores one request's candidates, one slot at a time.

    Arrays are [candidates] of float64, grouped by channel. A scorer may also have a method `look_ahead`, like
    that of `mirec.bundle.car.CarScorer`.
    """

    @property
    def pointwise(self) -> Floats:
        """Utility if seen, ignoring the rest of the page. It comes from PCR or from the caller."""

    def score(self, slot: int) -> tuple[Floats, Floats]:
        """Return utility if seen, and P(seen), for this slot, given the items placed so far.

        The next call may overwrite both arrays.
        """

    def place(self, candidate: int) -> None:
        """Move a candidate from the remaining ones to the page."""


@dataclass(slots=True)
class ContextFreeScorer:
    """A scorer whose utilities depend on neither the slot nor the rest of the page. P(seen) is 1."""

    pointwise: Floats
    _always_seen: Floats | None = None

    def __post_init__(self) -> None:
        self.pointwise = np.ascontiguousarray(self.pointwise, float)

    def score(self, slot: int) -> tuple[Floats, Floats]:
        if self._always_seen is None:
            self._always_seen = np.ones(len(self.pointwise))
        return self.pointwise, self._always_seen

    def place(self, candidate: int) -> None:
        """Do nothing, since the scores do not depend on the page."""


def caller_scorer(scores: Floats, sizes: Sequence[int]) -> ContextFreeScorer:
    """Return a scorer for the caller's own scores, estimating missing ones from the order of each list.

    scores: [candidates], NaN where the caller gave none. sizes: the number of candidates in each channel.
    """
    if not np.isnan(scores).any():
        return ContextFreeScorer(scores)
    lists = np.split(scores, np.cumsum(sizes)[:-1])
    scored = {index: _fill_gaps(values) for index, values in enumerate(lists) if not np.isnan(values).all()}
    by_rank = _typical_by_rank(list(scored.values()), max(sizes))
    return ContextFreeScorer(
        np.concatenate([scored.get(index, by_rank[:size]) for index, size in enumerate(sizes)])
    )


def _fill_gaps(scores: Floats) -> Floats:
    """Give each unscored candidate the last score before it, so that it keeps its position in the list.

    Candidates before the first score get that score.
    """
    known = np.flatnonzero(~np.isnan(scores))
    before = np.searchsorted(known, np.arange(len(scores)), side="right") - 1
    return scores[known[np.maximum(before, 0)]]


def _typical_by_rank(scored: list[Floats], length: int) -> Floats:
    """Return scores for a list that has none: at each rank, the mean of the scored lists, sorted best first.

    A list that is too short repeats its lowest score. With no scored lists, the score is 1 / (1 + rank).
    """
    ranks = np.arange(length)
    if not scored:
        return 1 / (1 + ranks)
    best_first = [
        np.sort(scores)[::-1][np.minimum(ranks, len(scores) - 1)] / len(scored) for scores in scored
    ]
    return np.asarray(np.sum(best_first, axis=0))
