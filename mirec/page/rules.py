"""Page rules: which channel may take which slot."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from mirec.settings import ChannelSettings, FeedSettings

# The gap of a channel that has not appeared yet, and the limit of a rule that is not set.
UNLIMITED = 10**6


@dataclass(frozen=True, slots=True)
class ChannelRules:
    """One channel's page rules. The defaults allow everything."""

    earliest_slot: int = 0
    min_gap: int = 0
    max_run: int = UNLIMITED
    max_per_page: int = UNLIMITED
    reserved_slots: tuple[int, ...] = ()

    @classmethod
    def from_settings(cls, channel: ChannelSettings) -> Self:
        return cls(
            channel.earliest_slot,
            channel.min_gap,
            UNLIMITED if channel.max_run is None else channel.max_run,
            UNLIMITED if channel.max_per_page is None else channel.max_per_page,
            tuple(sorted(set(channel.reserved_slots))),
        )

    def checks(self, slot: int, page_size: int, *, placed: Any, gap: Any, run: Any) -> dict[str, Any]:
        """Return whether each rule, by name, lets the channel take the slot.

        `placed` is the number of its items on the page, `gap` the number of other items since its last one,
        and `run` the number of its consecutive items just before the slot. They are numbers for one page, or
        arrays for many pages at once.
        """
        passed = {
            "earliest_slot": slot >= self.earliest_slot,
            "min_gap": gap >= self.min_gap,
            "max_run": run < self.max_run,
            "max_per_page": placed < self.max_per_page,
        }
        if self.reserved_slots and slot not in self.reserved_slots:
            passed["reserved_slots"] = self._keeps_reserved(slot, page_size, placed, run)
        return passed

    def most_items(self, page_size: int) -> int:
        """Return an upper bound on the channel's items on one page."""
        slots = max(page_size - self.earliest_slot, 0)
        return min(self.max_per_page, -(-slots // (self.min_gap + 1)), slots - slots // (self.max_run + 1))

    def _keeps_reserved(self, slot: int, page_size: int, placed: Any, run: Any) -> Any:
        """Whether the channel could still take its later reserved slots after taking this one."""
        ahead = [reserved for reserved in self.reserved_slots if slot < reserved < page_size]
        if not ahead:
            return True
        # The reserved slots that follow this one without a break, and so would extend its run.
        adjoining = sum(reserved == slot + 1 + index for index, reserved in enumerate(ahead))
        return (
            (ahead[0] - slot > self.min_gap)
            & (placed + len(ahead) < self.max_per_page)
            & (run + adjoining < self.max_run)
        )


@dataclass(frozen=True, slots=True)
class PageRules:
    """All of a feed's page rules, with channels given by index."""

    # By channel; only those that have a rule.
    channels: Mapping[int, ChannelRules] = field(default_factory=dict)
    # The channel that each reserved slot belongs to.
    owners: Mapping[int, int] = field(default_factory=dict)
    # By feature: the most items on a page that may share one of its values.
    max_repeats: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def from_settings(cls, feed: FeedSettings) -> Self:
        numbered = enumerate(map(ChannelRules.from_settings, feed.channels.values()))
        channels = {index: rules for index, rules in numbered if rules != ChannelRules()}
        owners = {slot: index for index, rules in channels.items() for slot in rules.reserved_slots}
        return cls(channels, owners, feed.max_repeats)
