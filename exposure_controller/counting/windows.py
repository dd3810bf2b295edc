"""Counts exposures and clicks by window, for the whole feed and in a column for each arm."""

from collections.abc import Iterator, Sequence

import numpy as np

from exposure_controller.joining.outcomes import Joined, Outcomes
from exposure_controller.subscriber import Subscriber
from mirec.arrays import Bools, Floats, Ints
from mirec.redis.leases import Write
from mirec.settings import FeedSettings
from mirec.store.counts import PartitionProgress, PartitionStore, Span, WindowCounts, arm_columns
from mirec.store.status import KEPT_WINDOWS, span_at
from mirec.wire.events import CLICK, EXPOSURE, FUTURE_SECONDS

# Exposures are also counted by position, for this many positions from the top of the page.
_COUNTED_POSITIONS = 100


def drop_oldest_windows(windows: dict[Span, WindowCounts]) -> list[Span]:
    """Remove the windows that are too old to be listed, and return their spans.

    The margin above KEPT_WINDOWS is for the open window and for later ones, which future timestamps create.
    """
    surplus = len(windows) - KEPT_WINDOWS - 2 * FUTURE_SECONDS
    dropped = sorted(windows, key=lambda span: span[1])[:surplus] if surplus > 0 else []
    for span in dropped:
        del windows[span]
    return dropped


class WindowCounter(Subscriber):
    """Adds each outcome to the window that it is dated in, under its page's channel, groups and arm."""

    def __init__(
        self,
        feed: FeedSettings,
        store: PartitionStore,
        progress: PartitionProgress,
        windows: dict[Span, WindowCounts],
    ) -> None:
        self.windows = windows
        self._feed = feed
        self._store = store
        self._progress = progress
        self._usage_keys = feed.usage_keys
        self._arms = arm_columns(feed)
        self._span: Span = (0, 0)
        self._changed: dict[Span, WindowCounts] = {}

    def take(self, joined: Joined) -> list[Write]:
        self._changed = {}
        for kind, sign, stamped_ms, channels, positions in joined.strays:
            self._add_to_channels(None, kind, _cells(stamped_ms, channels, positions), joined.channels, sign)
        for kind, pieces in ((EXPOSURE, joined.exposures), (CLICK, joined.clicks)):
            for outcomes in pieces:
                self._add_outcomes(kind, outcomes, joined.channels)
        oldest_second = joined.through_ms / 1000 - KEPT_WINDOWS * self._feed.horizon
        for second, exposures in joined.late_exposures.items():
            if oldest_second <= second <= joined.through_ms / 1000 + FUTURE_SECONDS:
                self._counts(second, None).late_exposures += exposures
        return self._store.window_writes(self._progress, self._changed, drop_oldest_windows(self.windows))

    def _add_outcomes(self, kind: str, outcomes: Outcomes, names: Sequence[str]) -> None:
        served, stamped_ms = outcomes.slots.served, outcomes.stamped_ms
        cells = _cells(stamped_ms, served.channel, served.position)
        columns: dict[str | None, Bools | slice] = {None: slice(None)}
        columns |= {column: outcomes.slots.arms == arm for arm, column in self._arms.items()}
        for column, own in columns.items():
            self._add_to_channels(column, kind, cells[own], names)
            if served.usage is not None:
                self._add_usage(column, kind, stamped_ms[own], served.usage[own])

    def _add_to_channels(
        self, column: str | None, kind: str, cells: Ints, names: Sequence[str], sign: int = 1
    ) -> None:
        """Add events to their channels' counts, and exposures to the whole feed's counts by position."""
        if not len(cells):
            return
        distinct, sizes = np.unique(cells, return_counts=True)
        for cell, count in zip(distinct.tolist(), (sign * sizes).tolist(), strict=True):
            counts, name, position = self._counts(cell >> 16, column), names[cell >> 8 & 255], cell & 255
            totals = counts.exposures if kind == EXPOSURE else counts.clicks
            totals[name] = totals.get(name, 0) + count
            if not totals[name]:
                del totals[name]
            if position < _COUNTED_POSITIONS and kind == EXPOSURE and column is None:
                slots = counts.positions.setdefault(name, [])
                slots += [0] * (position + 1 - len(slots))
                slots[position] += count
                while slots and not slots[-1]:
                    slots.pop()

    def _add_usage(self, column: str | None, kind: str, stamped_ms: Ints, usage: Floats) -> None:
        for second, amounts in _by_second(stamped_ms // 1000, usage):
            counts = self._counts(second, column)
            totals = counts.usage if kind == EXPOSURE else counts.usage_clicks
            for key, amount in zip(self._usage_keys, amounts, strict=True):
                if amount:
                    totals[key] = totals.get(key, 0.0) + amount

    def _counts(self, second: int, column: str | None) -> WindowCounts:
        """Return a column of the window that contains `second`, and record that window as changed."""
        if not self._span[0] <= second < self._span[1]:
            self._span = span_at(self._feed, second)
        if self._span not in self._changed:
            self._changed[self._span] = self.windows.setdefault(self._span, WindowCounts())
        window = self._changed[self._span]
        return window if column is None else window.arms.setdefault(column, WindowCounts())


def _cells(stamped_ms: Ints, channels: Ints, positions: Ints) -> Ints:
    """Pack each event's second, channel and position into one number, which is faster to count."""
    is_counted = (positions >= 0) & (positions < _COUNTED_POSITIONS)
    cells: Ints = (
        stamped_ms // 1000 << 16 | channels << 8 | np.where(is_counted, positions, _COUNTED_POSITIONS)
    )
    return cells


def _by_second(seconds: Ints, usage: Floats) -> Iterator[tuple[int, list[float]]]:
    """Yield each second with the sum of its slots' usage. usage: [slots, columns]."""
    slot, column = usage.nonzero()
    # Going through text restores the cost that was sent: as a float32, 19.99 is 19.989999771.
    amounts, which = np.unique(usage[slot, column], return_inverse=True)
    distinct, row = np.unique(seconds, return_inverse=True)
    columns = usage.shape[1]
    sums = np.bincount(
        row[slot] * columns + column, amounts.astype(str).astype(float)[which], len(distinct) * columns
    )
    return zip(distinct.tolist(), sums.astype(float).reshape(-1, columns).tolist(), strict=True)
