"""Recent requests, as the rankers scored them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mirec.allocation.messages import SampledRequest
from mirec.arrays import Floats, Ints

_MAX_PAGES, _MIN_PAGES, _MAX_UTILITIES = 3000, 200, 500_000
# A change is looked for in this many of the newest pages, and must be this many standard errors.
CHANGE_PAGES, _CHANGE_ERRORS = 24, 5


@dataclass(frozen=True)
class RequestSample:
    """Oldest page first. Never changed in place, so another thread may hold one."""

    # [pages, channels, depth + 1] above the page's level, best first, padded with -inf.
    utility: Floats
    # [pages, channels] between -1 and 1: stands in for the noise that a ranker adds to each price.
    draws: Floats
    # [pages]
    level: Floats
    page_size: Ints

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, pages: slice) -> "RequestSample":
        return RequestSample(self.utility[pages], self.draws[pages], self.level[pages], self.page_size[pages])

    @classmethod
    def from_requests(
        cls, requests: Sequence[SampledRequest], channels: int, rng: np.random.Generator
    ) -> Self:
        sizes = np.array([request.page_size for request in requests], dtype=np.intp)
        page = np.repeat(np.arange(len(requests)), [len(request.channels) for request in requests])
        row = page * channels + np.frombuffer(b"".join(request.channels for request in requests), np.uint8)
        utility = np.full((len(requests) * channels, sizes.max(initial=1) + 1), -np.inf, dtype=np.float32)
        utility[row, np.arange(len(row)) - row.searchsorted(row)] = np.frombuffer(
            b"".join(request.utilities for request in requests), "<f4"
        )
        return cls(
            utility.reshape(len(requests), channels, utility.shape[1]),
            rng.uniform(-1, 1, (len(requests), channels)),
            np.array([request.level for request in requests]),
            sizes,
        )

    @cached_property
    def offered(self) -> Ints:
        """Candidates, as [pages, channels]."""
        return np.asarray(self.utility.argmin(axis=2))

    @cached_property
    def extent(self) -> float:
        """No two candidates of a page are further apart."""
        return float(np.ptp(self.utility[self.utility > -np.inf]))

    def followed_by(self, newer: "RequestSample") -> "RequestSample":
        width = max(self.page_size.max(initial=1), newer.page_size.max(initial=1)) + 1
        capacity = int(np.clip(_MAX_UTILITIES // (width * self.draws.shape[1]), _MIN_PAGES, _MAX_PAGES))
        return RequestSample(
            np.concatenate([_widened(self.utility, width), _widened(newer.utility, width)]),
            np.concatenate([self.draws, newer.draws]),
            np.concatenate([self.level, newer.level]),
            np.concatenate([self.page_size, newer.page_size]),
        )[-capacity:]

    def spread(self) -> float:
        """The usual gap between neighbours in utility, times the page size: any scale and offset will do."""
        ordered = np.sort(self.utility.reshape(len(self), -1), axis=1).astype(float)
        gaps = np.diff(np.where(ordered > -np.inf, ordered, np.nan), axis=1)
        if not (gaps > 0).any():
            return 0.1 * float(np.abs(self.level).mean()) or 0.1
        ranges = np.nansum(gaps, axis=1)
        usual_range = float(np.median(ranges[ranges > 0]))
        spread = float(np.median(gaps[gaps > 0]) * np.median(self.page_size))
        # Where most scores tie, the gaps left are either rounding errors or the whole range.
        return min(max(spread, 1e-3 * usual_range), usual_range)

    def has_changed(self) -> bool:
        """Whether the newest pages are plainly unlike the older half: an outage, or a new model."""
        if len(self) < 2 * CHANGE_PAGES:
            return False
        best = np.where(self.offered > 0, self.utility[:, :, 0], 0)
        traits = np.hstack([self.offered, best, self.level[:, None]])
        old, new = traits[: len(self) // 2], traits[-CHANGE_PAGES:]
        error = np.maximum(old.std(axis=0), new.std(axis=0)) * np.sqrt(1 / len(old) + 1 / len(new))
        old_mean, new_mean = old.mean(axis=0), new.mean(axis=0)
        return bool((np.abs(new_mean - old_mean) > _CHANGE_ERRORS * error + 1e-6 * np.abs(old_mean)).any())


def _widened(utility: Floats, width: int) -> Floats:
    missing = width - utility.shape[2]
    return (
        np.pad(utility, ((0, 0), (0, 0), (0, missing)), constant_values=-np.inf)
        if missing > 0
        else utility[:, :, :width]
    )
