"""An enrolled page's record, by which its events reach its arm and count once."""

from collections.abc import Sequence

from msgspec import Struct

from mirec.experiments.assignment import Assignment
from mirec.experiments.tally import Tally, Unit
from mirec.features.tokens import token
from mirec.wire.events import EXPOSURE, CheckedEvent

# A page counts this many events for each of its slots, which bounds its record whatever is sent.
_MAX_EVENTS_PER_SLOT = 20


class EnrolledPage(Struct, array_like=True, gc=False):
    """A page that an arm served. Items are given by the tokens of their ids."""

    arm: str
    # None if the experiment was stopped. The page's events then only count towards the arm's bounds.
    unit: Unit | None
    items: list[int]
    # A byte for each slot, which is an index into `channel_names`.
    channels: bytes
    channel_names: Sequence[str]
    is_counted: bool = False
    # The events that have been counted, by type and then by item, each with its largest value so far.
    events: dict[str, dict[int, float]] = {}

    @classmethod
    def served(
        cls, assignment: Assignment, item_ids: Sequence[str], channels: Sequence[int], names: Sequence[str]
    ) -> "EnrolledPage":
        return cls(assignment.arm, assignment.unit, list(map(token, item_ids)), bytes(channels), names)

    def count(self, events: Sequence[CheckedEvent], tally: Tally) -> bool:
        """Add the page and those of its events that are new to its arm's tally. Return whether any was."""
        if self.unit is None:
            return False
        changed = not self.is_counted
        if changed:
            self.is_counted = True
            tally.add_page(self.unit)
        totals = tally.of(self.unit.bucket)
        room = _MAX_EVENTS_PER_SLOT * len(self.items) - sum(map(len, self.events.values()))
        for event in events:
            item = token(event.item_id)
            channel = event.channel or self._channel_of(item)
            if (event.is_unverified and item not in self.items) or (event.type == EXPOSURE and not channel):
                continue
            counted = self.events.get(event.type, {}).get(item)
            value = 0 if event.type == EXPOSURE else event.value or 0
            if counted is not None and value <= counted:
                continue
            if counted is None:
                if room <= 0:
                    continue
                room -= 1
                counts, key = (
                    (totals.exposures, channel) if event.type == EXPOSURE else (totals.counts, event.type)
                )
                counts[key] = counts.get(key, 0) + 1
            if value:
                totals.values[event.type] = totals.values.get(event.type, 0) + value - (counted or 0)
            self.events.setdefault(event.type, {})[item] = value
            changed = True
        return changed

    def _channel_of(self, item: int) -> str:
        """The channel that an item was served from, or "" if it was not on the page."""
        return self.channel_names[self.channels[self.items.index(item)]] if item in self.items else ""
