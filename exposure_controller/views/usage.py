"""Carries the channels' estimates of views over to groups and costs, by what the served items used of them.

A group's item is taken to be seen, and reported, as any other of its channel in its slot. So a group that is
seldom served needs no view rate of its own.
"""

import math

import numpy as np

from exposure_controller.views.cohorts import Cohorts, ServedSlots
from exposure_controller.views.development import Development
from mirec.allocation.estimates import ChannelViews
from mirec.allocation.messages import TRACKED_SLOTS
from mirec.arrays import Floats, Ints
from mirec.settings import FeedSettings

# A group's views count as overdue if at least this fraction of them is in channels whose views are.
_OVERDUE_FRACTION = 0.2
_TINY = 1e-9


class UsageCohorts:
    """Sums the served slots' usage by cohort. Each table is a ring: cohort n has row n mod length."""

    def __init__(self, feed: FeedSettings, cohorts: Cohorts, span_seconds: float) -> None:
        """span_seconds: the most that `cohorts` can span."""
        self._cohorts = cohorts
        length = math.ceil(span_seconds / cohorts.width) + 2
        columns = len(feed.usage_keys)
        self._cohort_in_row = np.full(length, -1)
        # [length, first attempts and retries, channels, 1 + columns]: exposures and then usage, each weighted
        # by its slot's chance of being seen.
        self._weighted = np.zeros((length, 2, len(feed.channels), 1 + columns), np.float32)
        # Of first attempts: the usage by slot, and the sum of its squares.
        self._by_slot = np.zeros((length, columns, min(feed.page_size, TRACKED_SLOTS)), np.float32)
        self._squares = np.zeros((length, columns))

    def add(self, slots: ServedSlots, by_slot: Floats) -> None:
        """Add slots that `cohorts` has just been given. by_slot: as `RateFit.by_slot`."""
        slots = slots.where(slots.served_at >= self._cohorts.expired_until)
        if slots.usage is None:
            return
        cohort = (slots.served_at // self._cohorts.width).astype(np.intp)
        row = cohort % len(self._cohort_in_row)
        reused = np.unique(row[self._cohort_in_row[row] != cohort])
        for table in (self._weighted, self._by_slot, self._squares):
            table[reused] = 0
        self._cohort_in_row[row] = cohort
        weight = by_slot.take(slots.position, mode="clip")
        layer = slots.retry.astype(np.intp)
        _add_at(self._weighted, (row, layer, slots.channel, np.zeros_like(row)), weight)
        slot, column = slots.usage.nonzero()
        amount = slots.usage[slot, column].astype(float)
        _add_at(
            self._weighted, (row[slot], layer[slot], slots.channel[slot], 1 + column), amount * weight[slot]
        )
        amount *= ~slots.retry[slot]
        _add_at(self._by_slot, (row[slot], column, slots.position[slot]), amount)
        _add_at(self._squares, (row[slot], column), amount**2)

    def developed(self, development: Development) -> "UsageDevelopment":
        cohort = np.rint(self._cohorts.starts / self._cohorts.width).astype(np.intp)
        row = cohort % len(self._cohort_in_row)
        is_held = self._cohort_in_row[row] == cohort
        weighted = self._weighted[row]
        per_view = weighted[..., 1:] * (is_held[:, None, None, None] / np.maximum(weighted[..., :1], _TINY))
        by_slot = self._by_slot[row] * is_held[:, None, None]
        return UsageDevelopment(development, per_view, by_slot, is_held @ self._squares[row])


class UsageDevelopment:
    """A `Development`'s figures for the groups and costs. Results are [columns] unless noted."""

    def __init__(self, development: Development, per_view: Floats, by_slot: Floats, squares: Floats) -> None:
        """per_view: [cohorts, first attempts and retries, channels, columns], the mean use by a view."""
        self._development = development
        self._per_view = per_view
        self._by_slot = by_slot
        self._served = by_slot.sum(axis=(0, 2), dtype=float)
        # The mean amount of one use, weighted by amount. It is 1 for a group.
        self._size = np.where(self._served > 0, squares / np.maximum(self._served, _TINY), 1)
        # [channels, columns]
        self._expected = self._by_channel(development.expected)

    def in_flight(self, part: Floats, expired: Floats) -> Floats:
        """part: [cohorts], how much of each cohort to include. expired: [channels], views of earlier ones."""
        in_flight = self._by_channel(part[:, None] * self._development.in_flight).sum(axis=0)
        return np.asarray(np.maximum(in_flight, 0) + self._of_expired(expired))

    def doubtful(self, part: Floats, expired: Floats) -> Floats:
        retried = part[:, None] * self._development.retried
        missing = part[:, None] * self._development.doubtful - retried
        by_channel = self._by_channel(missing) + self._by_channel(retried, layer=1)
        return np.asarray(by_channel.sum(axis=0) + self._of_expired(expired))

    def variance(self, part: Floats, evidence: Floats) -> Floats:
        uncertain = self._by_channel(part[:, None] * self._development.uncertain_views)
        chance = self._by_channel(part[:, None] * self._development.chance_variance).sum(axis=0)
        share = self._expected.sum(axis=0) / self._size / max(self._development.expected.sum(), _TINY)
        return self._development.total_variance(chance, uncertain, share, self._size, evidence)

    def served(self, part: Floats, positions: int) -> Floats:
        """The usage served, as [columns, positions]."""
        served = np.zeros((len(self._served), positions))
        served[:, : self._by_slot.shape[2]] = np.tensordot(part, self._by_slot, 1)
        return served

    def views(self, by_channel: list[ChannelViews]) -> list[ChannelViews]:
        """Average the channels' figures over each column's expected views."""
        result = []
        for expected, served in zip(self._expected.T.tolist(), self._served.tolist(), strict=True):
            total = sum(expected)
            mix = [
                (views / total, each) for views, each in zip(expected, by_channel, strict=True) if views > 0
            ]
            if not mix:
                result.append(ChannelViews())
                continue
            main = max(mix, key=lambda pair: pair[0])[1]
            result.append(
                ChannelViews(
                    seen_part=main.seen_part and total / max(served, total),
                    delay=main.delay,
                    overdue=sum(part * each.overdue for part, each in mix) >= _OVERDUE_FRACTION,
                    max_factor=sum(part * each.max_factor for part, each in mix),
                    mature_at=max(each.mature_at for _, each in mix),
                    tail_factor=sum(part * each.tail_factor for part, each in mix),
                    total_factor=sum(part * each.total_factor for part, each in mix),
                )
            )
        return result

    def _by_channel(self, views: Floats, layer: int = 0) -> Floats:
        """Convert views of [cohorts, channels] to usage, as [channels, columns]."""
        return np.asarray(np.matmul(views.T[:, None, :], self._per_view[:, layer].transpose(1, 0, 2))[:, 0])

    def _of_expired(self, views: Floats) -> Floats:
        """Convert each channel's views of expired cohorts, by what its views have used lately."""
        return np.asarray(views / np.maximum(self._development.expected.sum(axis=0), _TINY) @ self._expected)


def _add_at(table: Floats, indices: tuple[Ints, ...], amounts: Floats) -> None:
    """An index beyond its axis counts as the last. One flat index is many times faster than several."""
    cells = np.ravel_multi_index(indices, table.shape, mode="clip")
    np.add.at(table.reshape(-1), cells, amounts.astype(table.dtype))
