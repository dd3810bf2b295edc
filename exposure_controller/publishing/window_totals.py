"""The leader's sum of all partitions, and the record of closed windows. No I/O and no clock."""

from collections import Counter
from collections.abc import Iterable
from itertools import zip_longest

from msgspec.structs import replace

from exposure_controller.counting.counter import drop_oldest
from mirec.store.counts import LATEST_SET_ASIDE, PartitionDelta, PartitionProgress, Span, WindowCounts
from mirec.store.status import KEPT_WINDOWS, ChannelSnapshot, WindowRecord
from mirec.wire.events import Cause
from mirec.wire.status import EventTotals


class WindowTotals:
    def __init__(self, closed: dict[Span, WindowRecord], last_open: WindowRecord | None) -> None:
        self.progress: dict[int, PartitionProgress] = {}
        self._closed, self._open = closed, last_open
        self._tallies: dict[int, dict[Span, WindowCounts]] = {}
        self._unlisted: set[Span] = set()

    def absorb(self, partition: int, news: PartitionDelta) -> None:
        self.progress[partition] = news.progress
        if news.whole or partition not in self._tallies:
            self._tallies[partition] = {}
        self._tallies[partition].update(news.counts)
        drop_oldest(self._tallies[partition])
        self._unlisted.update(news.counts)

    def tally(self, span: Span) -> WindowCounts:
        parts = [tallies[span] for tallies in self._tallies.values() if span in tallies]
        positions: dict[str, list[int]] = {}
        for part in parts:
            for name, slots in part.positions.items():
                positions[name] = [*map(sum, zip_longest(positions.get(name, ()), slots, fillvalue=0))]
        return WindowCounts(
            _added(part.exposures for part in parts), _added(part.clicks for part in parts), positions
        )

    def totals(self) -> EventTotals:
        parts = [progress.totals for progress in self.progress.values()]
        set_aside: Counter[Cause] = sum((Counter(part.set_aside) for part in parts), Counter())
        latest = sorted(
            (one for part in parts for one in part.latest_set_aside), key=lambda one: one.at, reverse=True
        )
        return EventTotals(
            exposures=sum(part.exposures for part in parts),
            repeats=sum(part.repeats for part in parts),
            lost_entries=sum(part.lost_entries for part in parts),
            set_aside=dict(set_aside),
            latest_set_aside=latest[:LATEST_SET_ASIDE],
        )

    def advance(self, current: WindowRecord) -> dict[Span, WindowRecord | None]:
        """Take `current` as the open window, and give the changes to the list of closed ones."""
        previous, self._open = self._open, current
        now = current.updated_at
        changes: dict[Span, WindowRecord | None] = {}
        if previous is not None and previous.span != current.span:
            changes[previous.span] = self._close(previous, now)
        # Events stamped a little ahead wait here until their window has been open.
        due = {span for span in self._unlisted if span[0] <= now}
        self._unlisted -= due
        for span in due - {current.span}:
            listed = self._closed.get(span)
            amended = self._close(listed or _never_seen_open(span, current), now)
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
        tally = replace(self.tally(record.span), positions={})
        # A shard that lost its data does not take back what was already listed.
        if sum(tally.exposures.values()) < sum(record.counts.exposures.values()):
            tally = replace(record.counts, positions={})
        total = sum(tally.exposures.values())
        standings = {
            name: _at_close(standing, tally.exposures.get(name, 0), total)
            for name, standing in record.channels.items()
        }
        closed = WindowRecord(record.span, min(record.ended, now), now, tally, standings)
        self._closed[record.span] = closed
        return closed


def _never_seen_open(span: Span, current: WindowRecord) -> WindowRecord:
    """No controller ran during it, so the present bounds are the best that is known."""
    bounds = {
        name: ChannelSnapshot(known.min_share, known.max_share) for name, known in current.channels.items()
    }
    return WindowRecord(span, span[1], current.updated_at, WindowCounts(), bounds)


def _at_close(standing: ChannelSnapshot, exposures: int, total: int) -> ChannelSnapshot:
    status = standing.status
    if not total:
        status = "idle"
    elif status == "idle":
        status = "on_track" if exposures >= standing.min_share * total else "catching_up"
    return replace(standing, status=status, projected_share=None)


def _added(counts: Iterable[dict[str, int]]) -> dict[str, int]:
    return dict(sum(map(Counter, counts), Counter[str]()))
