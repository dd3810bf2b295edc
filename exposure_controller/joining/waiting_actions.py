"""Holds the actions that came before their pages."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from mirec.wire.events import CheckedEvent

# Beyond this many, those that have waited longest are let go. Nearly all of those will never have a page.
_MAX_WAITING = 200_000


class ActionReport(NamedTuple):
    """An action as it was reported, and what the logs know of it if the archiver has joined it."""

    event: CheckedEvent
    arrived_ms: int
    earlier_value: float | None = None
    was_seen: bool = False
    # Whether it was kept as a stray when it came, so long ago that its mark may have expired.
    was_forgotten: bool = False


class WaitingActions:
    """The report with the largest value of each stray action, by slot hash and then by type."""

    def __init__(self) -> None:
        # The slot with the oldest first report comes first.
        self._by_slot: OrderedDict[int, dict[str, ActionReport]] = OrderedDict()
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def add(self, slot: int, report: ActionReport) -> None:
        reports = self._by_slot.setdefault(slot, {})
        held = reports.get(report.event.type)
        self._count += held is None
        if held is None or (held.event.value or 0) <= (report.event.value or 0):
            reports[report.event.type] = report
        while self._count > _MAX_WAITING:
            self._drop_oldest_slot()

    def discard(self, slot: int, kind: str, value: float) -> None:
        """Drop an action that has been joined with this value, unless it waits with a larger one."""
        if (held := self._by_slot.get(slot, {}).get(kind)) and (held.event.value or 0) <= value:
            del self._by_slot[slot][kind]
            self._count -= 1

    def take(self, slots: Iterable[int]) -> list[ActionReport]:
        """Remove and return the actions on these slots."""
        found = list(filter(self._by_slot.__contains__, slots))
        reports = [report for slot in found for report in self._by_slot.pop(slot, {}).values()]
        self._count -= len(reports)
        return reports

    def expire(self, before_ms: int) -> None:
        while self._by_slot:
            reports = next(iter(self._by_slot.values()))
            if any(report.arrived_ms >= before_ms for report in reports.values()):
                return
            self._drop_oldest_slot()

    def _drop_oldest_slot(self) -> None:
        self._count -= len(self._by_slot.popitem(last=False)[1])
