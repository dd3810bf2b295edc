"""A sample of recent requests, with the utilities that the workers gave their candidates."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mirec.allocation.messages import SampledRequest
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Floats, Ints

# The sample holds as many pages as fit in this many utility values, within the two limits on pages.
_MAX_UTILITIES = 500_000
# It is limited by this many values of usage too.
_MAX_USAGE = 4_000_000
_MIN_PAGES = 200
_MAX_PAGES = 3000

# Change detection compares this many of the newest pages with the older ones.
CHANGE_PAGES = 24
# A mean has changed if it moved by this many standard errors, plus this fraction of itself for rounding.
_CHANGE_STANDARD_ERRORS = 5
_CHANGE_RELATIVE_TOLERANCE = 1e-6

# If all scores tie, the spread is this fraction of their mean magnitude. If they are all zero, it is fixed.
_TIED_SPREAD_FRACTION = 0.1
_ZERO_SCORES_SPREAD = 0.1
# The spread is at least this fraction of the median range of a page's utilities.
_MIN_SPREAD_FRACTION = 1e-3


@dataclass(frozen=True)
class RequestSample:
    """Sampled requests as arrays, oldest first. It is never modified, so another thread may read it."""

    # [pages, channels, depth]: utility minus the page's level, best first, padded with at least one -inf. The
    # depth is the largest page size + 1, or more if there is `usage`.
    utility: Floats
    # [pages, constraints] uniform in [-1, 1]: simulates the noise that a worker adds to each price.
    draws: Floats
    # [pages]: the median utility of each page's sampled candidates.
    level: Floats
    # [pages]
    page_size: Ints
    # [pages, most candidates, the constraints after the channels]: the candidates' usage, in the order of
    # `utility` but without its padding, and then zeros. None if the feed has only channels.
    usage: Floats | None = None

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, pages: slice) -> "RequestSample":
        usage = None if self.usage is None else self.usage[pages]
        return RequestSample(
            self.utility[pages], self.draws[pages], self.level[pages], self.page_size[pages], usage
        )

    @classmethod
    def from_requests(
        cls,
        requests: Sequence[SampledRequest],
        channels: int,
        rng: np.random.Generator,
        usage_keys: Sequence[str] = (),
    ) -> Self:
        sizes = np.array([request.page_size for request in requests], dtype=np.intp)
        page = np.repeat(np.arange(len(requests)), [len(request.channels) for request in requests])
        row = page * channels + np.frombuffer(b"".join(request.channels for request in requests), np.uint8)
        # `row` is sorted, so an entry's rank within its channel is its distance from the row's first entry.
        rank = np.arange(len(row)) - row.searchsorted(row)
        depth = max(sizes.max(initial=1), rank.max(initial=0) + 1) + 1
        utility = np.full((len(requests) * channels, depth), -np.inf, dtype=np.float32)
        utility[row, rank] = np.frombuffer(b"".join(request.utilities for request in requests), "<f4")
        usage = None
        if usage_keys:
            form = UsageFormat(usage_keys)
            records = form.records_in(b"".join(request.usage for request in requests), form.keys, len(page))
            place = np.arange(len(page)) - page.searchsorted(page)
            usage = np.zeros((len(requests), place.max(initial=0) + 1, len(usage_keys)), np.float32)
            usage[page, place] = form.unpack(records)
        return cls(
            utility.reshape(len(requests), channels, utility.shape[1]),
            rng.uniform(-1, 1, (len(requests), channels + len(usage_keys))),
            np.array([request.level for request in requests]),
            sizes,
            usage,
        )

    @cached_property
    def offered(self) -> Ints:
        """The number of sampled candidates, as [pages, channels]: the index of the first -inf."""
        return np.asarray(self.utility.argmin(axis=2))

    @cached_property
    def places(self) -> Ints:
        """Each candidate's row in `usage` without its page axis, as [pages, channels, depth].

        Padding has some other candidate's.
        """
        assert self.usage is not None
        first = self.offered.cumsum(axis=1) - self.offered
        place = np.minimum(first[:, :, None] + np.arange(self.utility.shape[2]), self.usage.shape[1] - 1)
        return np.asarray(place + self.usage.shape[1] * np.arange(len(self))[:, None, None])

    @cached_property
    def unit(self) -> Floats:
        """The mean amount of each constraint that its items use, or NaN if it has none. 1 but for costs."""
        ones = np.ones(self.utility.shape[1])
        if self.usage is None:
            return ones
        amounts = self.usage.reshape(-1, self.usage.shape[2])
        users = np.count_nonzero(amounts, axis=0)
        return np.append(ones, amounts.sum(axis=0, dtype=float) / np.where(users, users, np.nan))

    @cached_property
    def utility_range(self) -> float:
        """An upper bound on the difference in utility between two candidates of one page."""
        return float(np.ptp(self.utility[self.utility > -np.inf]))

    def followed_by(self, newer: "RequestSample") -> "RequestSample":
        """Return this sample with `newer` appended, dropping the oldest pages that do not fit."""
        width = max(self._depth_in_use, newer._depth_in_use)
        capacity = _MAX_UTILITIES // (width * self.utility.shape[1])
        usage = None
        if self.usage is not None and newer.usage is not None:
            most = max(self.offered.sum(axis=1).max(initial=1), newer.usage.shape[1])
            capacity = min(capacity, _MAX_USAGE // (most * self.usage.shape[2]))
            usage = np.concatenate([_resized(each, 1, most, 0) for each in (self.usage, newer.usage)])
        return RequestSample(
            np.concatenate([_resized(each.utility, 2, width, -np.inf) for each in (self, newer)]),
            np.concatenate([self.draws, newer.draws]),
            np.concatenate([self.level, newer.level]),
            np.concatenate([self.page_size, newer.page_size]),
            usage,
        )[-int(np.clip(capacity, _MIN_PAGES, _MAX_PAGES)) :]

    @property
    def _depth_in_use(self) -> int:
        return int(max(self.page_size.max(initial=1), self.offered.max(initial=0)) + 1)

    def spread(self) -> float:
        """Return the scale of the utilities: median non-zero gap between neighbours × median page size.

        Neighbours are a page's candidates in order of utility. Using gaps makes this work for scores of any
        scale and offset. The result is at most the median range of a page's utilities.
        """
        best = self.utility[:, :, : self.page_size.max()]
        ordered = np.sort(best.reshape(len(self), -1), axis=1).astype(float)
        gaps = np.diff(np.where(ordered > -np.inf, ordered, np.nan), axis=1)
        if not (gaps > 0).any():
            return _TIED_SPREAD_FRACTION * float(np.abs(self.level).mean()) or _ZERO_SCORES_SPREAD
        ranges = np.nansum(gaps, axis=1)
        median_range = float(np.median(ranges[ranges > 0]))
        spread = float(np.median(gaps[gaps > 0]) * np.median(self.page_size))
        # Where most scores tie, the remaining gaps are either rounding errors or the whole range.
        return min(max(spread, _MIN_SPREAD_FRACTION * median_range), median_range)

    def has_changed(self) -> bool:
        """Whether the newest pages differ clearly from the older half, as after an outage or a new model.

        This is a two-sample z-test on the page's level and on each channel's candidate count and best
        utility, with standard error = max(σ_old, σ_new) × √(1 / n_old + 1 / n_new).
        """
        if len(self) < 2 * CHANGE_PAGES:
            return False
        best = np.where(self.offered > 0, self.utility[:, :, 0], 0)
        statistics = np.hstack([np.minimum(self.offered, self.page_size[:, None]), best, self.level[:, None]])
        old = statistics[: len(self) // 2]
        new = statistics[-CHANGE_PAGES:]
        error = np.maximum(old.std(axis=0), new.std(axis=0)) * np.sqrt(1 / len(old) + 1 / len(new))
        old_mean = old.mean(axis=0)
        new_mean = new.mean(axis=0)
        threshold = _CHANGE_STANDARD_ERRORS * error + _CHANGE_RELATIVE_TOLERANCE * np.abs(old_mean)
        return bool((np.abs(new_mean - old_mean) > threshold).any())


def _resized(values: Floats, axis: int, length: int, padding: float) -> Floats:
    """Pad one axis at its end, or truncate it, to `length`."""
    if values.shape[axis] >= length:
        return values[(*[slice(None)] * axis, slice(length))]
    widths = [(0, (length - values.shape[axis]) * (each == axis)) for each in range(values.ndim)]
    return np.pad(values, widths, constant_values=padding)
