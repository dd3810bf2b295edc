"""Sums the partitions' counts, and maintains the list of closed windows. No I/O and no clock."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import TypeVar

from msgspec.structs import replace

from exposure_controller.counting.windows import drop_oldest_windows
from exposure_controller.pricing import Counts
from mirec.redis.streams import entry_order
from mirec.store.counts import MAX_LATEST_SET_ASIDE, PartitionDelta, PartitionProgress, Span, WindowCounts
from mirec.store.status import KEPT_WINDOWS, ChannelSnapshot, WindowRecord
from mirec.wire.events import Cause
from mirec.wire.status import EventTotals

_Number = TypeVar("_Number", int, float)


class WindowTotals:
    """The leader's copy of every partition's counts, and the records of the open and closed windows."""

    def __init__(self, closed: dict[Span, WindowRecord], last_open: WindowRecord | None) -> None:
        self.progress: dict[int, PartitionProgress] = {}
        self._closed = closed
        self._open = last_open
        self._by_partition: dict[int, dict[Span, WindowCounts]] = {}
        # Windows whose counts have changed since `advance` last dealt with them.
        self._pending: set[Span] = set()

    def apply(self, partition: int, delta: PartitionDelta) -> None:
        """Update the copy of one partition's counts and progress."""
        self.progress[partition] = delta.progress
        if delta.is_full or partition not in self._by_partition:
            self._by_partition[partition] = {}
        self._by_partition[partition].update(delta.counts)
        drop_oldest_windows(self._by_partition[partition])
        self._pending.update(delta.counts)

    def counts_in(self, span: Span, column: str | None = None) -> WindowCounts:
        """Return one window's counts, summed over the partitions. column: as in `WindowCounts.column`."""
        parts = [windows[span].column(column) for windows in self._by_partition.values() if span in windows]
        positions: dict[str, list[int]] = {}
        for part in parts:
            for name, slots in part.positions.items():
                positions[name] = [*map(sum, zip_longest(positions.get(name, ()), slots, fillvalue=0))]
        return WindowCounts(
            _sum_by_name(part.exposures for part in parts),
            _sum_by_name(part.clicks for part in parts),
            positions,
            _sum_by_name(part.usage for part in parts),
            _sum_by_name(part.usage_clicks for part in parts),
            sum(part.late_exposures for part in parts),
        )

    def for_pricing(
        self, spans: Sequence[Span], partitions: int, lag: float, column: str | None = None
    ) -> Counts:
        """Return these windows' exposures and the estimates, with the point in each stream that they reach.

        Partitions beyond the feed's number of `partitions` get no more events, so their estimates are unused.
        """
        exposures: dict[int, Counter[str]] = {span[0]: Counter() for span in spans}
        usage: dict[int, Counter[str]] = {span[0]: Counter() for span in spans}
        estimates = []
        cursors = []
        for partition, progress in sorted(self.progress.items()):
            estimate = progress.estimate if column is None else progress.arm_estimates.get(column)
            if estimate and partition < partitions:
                estimates.append(estimate.views)
                counted = estimate.exposures
                used = estimate.usage
                cursor = estimate.cursor
            else:
                windows = self._by_partition[partition]
                counts = {span[0]: windows[span].column(column) for span in spans if span in windows}
                counted = {start: each.exposures for start, each in counts.items()}
                used = {start: each.usage for start, each in counts.items()}
                cursor = progress.cursor
            cursors.append(entry_order(cursor.entry_id))
            for start, total in exposures.items():
                total.update(counted.get(start, {}))
                usage[start].update(used.get(start, {}))
        return Counts(exposures, estimates, cursors, lag, usage)

    def event_totals(self) -> EventTotals:
        """Return the running event totals, summed over the partitions."""
        parts = [progress.totals for progress in self.progress.values()]
        set_aside: Counter[Cause] = sum((Counter(part.set_aside) for part in parts), Counter())
        latest = sorted(
            (event for part in parts for event in part.latest_set_aside),
            key=lambda event: event.at,
            reverse=True,
        )
        return EventTotals(
            exposures=sum(part.exposures for part in parts),
            repeats=sum(part.repeats for part in parts),
            lost_entries=sum(part.lost_entries for part in parts),
            set_aside=dict(set_aside),
            latest_set_aside=latest[:MAX_LATEST_SET_ASIDE],
        )

    def advance(self, current: WindowRecord) -> dict[Span, WindowRecord | None]:
        """Make `current` the open window, and return the changes to the list of closed windows.

        A record is a window that has just closed or that late events have amended. None removes a window.
        """
        previous = self._open
        self._open = current
        now = current.updated_at
        changes: dict[Span, WindowRecord | None] = {}
        if previous is not None and previous.span != current.span:
            changes[previous.span] = self._close(previous, now)
        # A window that has only events with future timestamps stays pending until it starts.
        due = {span for span in self._pending if span[0] <= now}
        self._pending -= due
        for span in due - {current.span}:
            listed = self._closed.get(span)
            amended = self._close(listed or _missed_window_record(span, current), now)
            if listed is None or amended.counts != listed.counts:
                changes[span] = amended
        # A window opens again if the horizon is changed back.
        if self._closed.pop(current.span, None):
            changes[current.span] = None
        oldest_first = sorted(self._closed, key=lambda span: self._closed[span].ended) if changes else []
        for span in oldest_first[:-KEPT_WINDOWS]:
            changes[span] = None
            del self._closed[span]
        return changes

    def _close(self, record: WindowRecord, now: float) -> WindowRecord:
        """Store and return a window's closed record, with its latest counts but none by position."""
        counts = replace(self.counts_in(record.span), positions={})
        # If a shard lost its data, keep the higher counts that were already published.
        if sum(counts.exposures.values()) < sum(record.counts.exposures.values()):
            counts = replace(record.counts, positions={})
        total = sum(counts.exposures.values())
        channels = {
            name: _at_close(channel, counts.exposures.get(name, 0), total)
            for name, channel in record.channels.items()
        }
        groups = {
            name: _at_close(group, counts.of_group(name), total) for name, group in record.groups.items()
        }
        closed = WindowRecord(record.span, min(record.ended, now), now, counts, channels, groups)
        self._closed[record.span] = closed
        return closed


def _missed_window_record(span: Span, current: WindowRecord) -> WindowRecord:
    """Make a record for a window during which no controller ran. It assumes the present bounds."""
    channels, groups = (
        {name: each.bounds_only() for name, each in table.items()}
        for table in (current.channels, current.groups)
    )
    return WindowRecord(span, span[1], current.updated_at, WindowCounts(), channels, groups)


def _at_close(channel: ChannelSnapshot, exposures: int, total: int) -> ChannelSnapshot:
    """Finalise a snapshot: drop the projections, and make it idle only if the window is empty."""
    status = channel.status
    if not total:
        status = "idle"
    elif status == "idle":
        status = "on_track" if exposures >= channel.min_share * total else "catching_up"
    return replace(channel, status=status, projected_share=None, projected_total=None)


def _sum_by_name(counts: Iterable[Mapping[str, _Number]]) -> dict[str, _Number]:
    sums: dict[str, _Number] = {}
    for each in counts:
        sums.update({name: sums.get(name, 0) + count for name, count in each.items()})
    return sums
