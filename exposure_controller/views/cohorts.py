"""Served slots and their views, grouped into cohorts by when they were served."""

import math
from typing import NamedTuple

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS
from mirec.arrays import Bools, Floats, Ints
from mirec.settings import FeedSettings

# A cohort is half an update interval wide, and at least a second, or wider if there would be more than this.
_MAX_COHORTS = 1800
# The table is copied to make room once in this many new cohorts.
_SPARE_COHORTS = 100


class ServedSlots(NamedTuple):
    """Slots of served pages. Arrays are [slots]."""

    served_at: Floats
    channel: Ints
    position: Ints
    # Whether the slot was first served by a retry of its request.
    retry: Bools
    # [slots, the constraints after the channels], or None if the feed has only channels.
    usage: Floats | None = None

    def where(self, chosen: Bools) -> "ServedSlots":
        if chosen.all():
            return self
        usage = None if self.usage is None else self.usage[chosen]
        return ServedSlots(
            self.served_at[chosen], self.channel[chosen], self.position[chosen], self.retry[chosen], usage
        )


class Cohorts:
    """Counts the slots served in the last `late_events`, and how many of them have been seen so far.

    `served`, `seen` and `retried` are [cohorts, channels, positions], oldest first, with no gaps in time.
    Slots that only a retry served are in `retried` until they are seen, and never in the other two: one of a
    request's pages is seen at most, so they would distort the view rates.
    """

    def __init__(self, feed: FeedSettings, expired_until: float) -> None:
        self.width = max(1, round(feed.update_interval / 2), math.ceil(feed.late_events / _MAX_COHORTS))
        # Slots served before this time have left the table for good.
        self.expired_until = expired_until
        # The cohorts are `_length` rows of this array from `_offset` on. It has spare rows for later ones.
        self._buffer = np.zeros((3, 0, len(feed.channels), min(feed.page_size, TRACKED_SLOTS)))
        self._offset = self._length = 0
        # The first cohort's start, in widths since the epoch.
        self._first = 0

    def __len__(self) -> int:
        return self._length

    @property
    def _counts(self) -> Floats:
        return self._buffer[:, self._offset : self._offset + self._length]

    @property
    def served(self) -> Floats:
        return np.asarray(self._counts[0])

    @property
    def seen(self) -> Floats:
        return np.asarray(self._counts[1])

    @property
    def retried(self) -> Floats:
        return np.asarray(self._counts[2])

    @property
    def starts(self) -> Floats:
        """When each cohort begins, in epoch seconds."""
        return (self._first + np.arange(len(self), dtype=float)) * self.width

    def add_served(self, slots: ServedSlots) -> None:
        slots = slots.where(slots.served_at >= self.expired_until)
        if len(slots.channel):
            self._grow(slots)
            self._add(slots, np.where(slots.retry, 2, 0), 1.0)

    def add_seen(self, slots: ServedSlots) -> None:
        cohort = self._cohort_of(slots)
        slots = slots.where((cohort >= 0) & (cohort < len(self)))
        self._add(slots, np.where(slots.retry, 2, 1), np.where(slots.retry, -1.0, 1.0))

    def count_before(self, moment: float) -> int:
        """Return how many cohorts end at or before `moment`."""
        return min(max(int(moment // self.width) - self._first, 0), len(self))

    def expire(self, moment: float) -> None:
        """Drop the cohorts that end at or before `moment`."""
        count = self.count_before(moment)
        self._offset += count
        self._length -= count
        self._first += count
        self.expired_until = max(self.expired_until, moment // self.width * self.width)

    def _cohort_of(self, slots: ServedSlots) -> Ints:
        return (slots.served_at / self.width).astype(np.intp) - self._first

    def _add(self, slots: ServedSlots, layer: Ints, amount: Floats | float) -> None:
        cohort = self._cohort_of(slots)
        position = np.minimum(slots.position, self._counts.shape[3] - 1)
        cells = np.ravel_multi_index(
            (layer, cohort + self._offset, slots.channel, position), self._buffer.shape
        )
        np.add.at(self._buffer.reshape(-1), cells, amount)

    def _grow(self, slots: ServedSlots) -> None:
        """Extend the table to hold the times and positions of these slots."""
        first = int(slots.served_at.min() // self.width)
        end = int(slots.served_at.max() // self.width) + 1
        if not len(self):
            self._first = first
        before = max(self._first - first, 0)
        after = max(end - self._first - len(self), 0)
        layers, cohorts, channels, positions = self._counts.shape
        wanted = max(min(int(slots.position.max()) + 1, TRACKED_SLOTS), positions)
        length = before + cohorts + after
        if before or wanted > positions or self._offset + length > self._buffer.shape[1]:
            grown = np.zeros((layers, length + _SPARE_COHORTS, channels, wanted))
            grown[:, before : before + cohorts, :, :positions] = self._counts
            self._buffer = grown
            self._offset = 0
        self._first -= before
        self._length = length
