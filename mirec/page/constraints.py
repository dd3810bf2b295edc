"""Enforces the page rules and quotas while one page is filled."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from mirec.arrays import Bools, Floats
from mirec.page.inputs import Candidates, PricesAndQuotas, Quota
from mirec.page.repeats import RepeatCounter
from mirec.page.rules import UNLIMITED, PageRules
from mirec.settings.feasibility import TOLERANCE


class SlotConstraints:
    """Tracks one page as it is filled, and decides which candidates may take its next slot.

    Only the best candidate is checked, then the next best if it is refused, so rules that do not apply cost
    little.
    """

    def __init__(
        self,
        candidates: Candidates,
        pricing: PricesAndQuotas,
        rules: PageRules,
        page_size: int,
        earlier_channels: Sequence[int],
    ) -> None:
        self._rules = rules
        self._page_size = page_size
        self._quotas: Mapping[int, Quota] = pricing.quotas
        self._channel_of = candidates.channel
        starts = candidates.channel.searchsorted(np.arange(len(pricing.prices) + 1)).tolist()
        self._spans: list[slice[int, int, None]] = [slice(start, stop) for start, stop in pairwise(starts)]
        # Whether a quota has turned down a candidate that would otherwise have won a slot.
        self.cap_applied = False
        self._slot = 0
        self._placed = [0] * len(pricing.prices)
        self._charged = dict.fromkeys(pricing.quotas, 0.0)
        self._repeats = RepeatCounter(candidates, rules.max_repeats)
        # The candidates that `max_repeats` has refused, if any. It would refuse them at every later slot too.
        self._repeating: Bools | None = None
        # Items from the session's earlier pages have negative slot numbers.
        self._last_slot = {
            channel: slot for slot, channel in enumerate(earlier_channels, -len(earlier_channels))
        }
        # The length of the run of one channel that ends at the previous slot.
        self._run = next(
            (
                back
                for back, channel in enumerate(reversed(earlier_channels))
                if channel != earlier_channels[-1]
            ),
            len(earlier_channels),
        )

    def choose(self, value: Floats, best: int) -> int | None:
        """Return the best candidate that may take the slot, or None. `best` is the argmax of `value`.

        value: slot scores as [candidates], with -inf for unavailable ones. It is overwritten.
        """
        if self._repeating is not None:
            value[self._repeating] = -np.inf
            best = int(value.argmax())
        owner = self._rules.owners.get(self._slot)
        if owner is not None and not self._broken_rule(owner) and self._room(owner) >= 0:
            reserved = self._best_of(owner, value)
            if reserved is not None:
                return reserved
            best = int(value.argmax())
        over_quota: dict[int, int] = {}
        while value.item(best) > -np.inf:
            channel = self._channel_of.item(best)
            if self._broken_rule(channel):
                value[self._spans[channel]] = -np.inf
            elif self._repeats.refuses(best):
                self._drop_repeating(best, value)
            elif self._room(channel) < 0:
                over_quota[channel] = best
                self.cap_applied = True
                value[self._spans[channel]] = -np.inf
            else:
                return best
            best = int(value.argmax())
        return self._choose_on_overdraft(over_quota)

    def refusal(self, candidate: int, winner: int) -> str | None:
        """Return the setting that bars a candidate from the slot that `winner` is about to take, if any."""
        channel = self._channel_of.item(candidate)
        if rule := self._broken_rule(channel):
            return rule
        if self._repeats.refuses(candidate):
            return "max_repeats"
        if channel == self._channel_of[winner]:
            return None
        if self._room(channel) < 0:
            return "max_share"
        return "reserved_slots" if self._rules.owners.get(self._slot) == self._channel_of[winner] else None

    def place(self, candidate: int) -> None:
        """Record that a candidate took the slot, and move to the next slot."""
        channel = self._channel_of.item(candidate)
        slot = self._slot
        self._run = self._run + 1 if self._last_slot.get(channel) == slot - 1 else 1
        self._last_slot[channel] = slot
        self._placed[channel] += 1
        if channel in self._quotas:
            self._charged[channel] += self._quotas[channel].cost[slot]
        self._repeats.add(candidate)
        self._slot += 1

    def _broken_rule(self, channel: int) -> str | None:
        """Return the name of the first rule that bars the channel from the slot, if any."""
        rules = self._rules.channels.get(channel)
        if rules is None:
            return None
        gap = self._slot - 1 - self._last_slot.get(channel, -UNLIMITED)
        checks = rules.checks(
            self._slot, self._page_size, placed=self._placed[channel], gap=gap, run=0 if gap else self._run
        )
        for rule, passed in checks.items():
            if not passed:
                return rule
        return None

    def _room(self, channel: int) -> float:
        """Return what would be left of the channel's quota after taking the slot; negative if over."""
        quota = self._quotas.get(channel)
        if quota is None:
            return np.inf
        if self._placed[channel] + 1 > quota.max_items + TOLERANCE:
            return -np.inf
        return quota.room[self._slot] - self._charged[channel] - quota.cost[self._slot] + TOLERANCE

    def _choose_on_overdraft(self, over_quota: Mapping[int, int]) -> int | None:
        """Avoid a short page by serving the channel with the most room once its overdraft is added, if any.

        over_quota: the best candidate of each channel that only its quota barred.
        """
        # If these channels' caps sum to 1 or more, one of them has room in the feed as a whole, whatever this
        # worker has been granted. They cannot all keep a safety margin, so it is waived.
        caps_fill_page = sum(self._quotas[channel].max_share for channel in over_quota) >= 1 - TOLERANCE
        most_room = -np.inf if caps_fill_page else 0.0
        chosen = None
        for channel, candidate in over_quota.items():
            quota = self._quotas[channel]
            room = self._room(channel) + quota.overdraft + (quota.margin if caps_fill_page else 0)
            if room > most_room:
                most_room = room
                chosen = candidate
        return chosen

    def _best_of(self, channel: int, value: Floats) -> int | None:
        """Return the channel's best candidate that `max_repeats` allows, if any. Overwrites `value`."""
        span = self._spans[channel]
        while span.stop > span.start and value[best := span.start + int(value[span].argmax())] > -np.inf:
            if not self._repeats.refuses(best):
                return best
            self._drop_repeating(best, value)
        return None

    def _drop_repeating(self, candidate: int, value: Floats) -> None:
        if self._repeating is None:
            self._repeating = np.zeros(len(value), bool)
        self._repeating[candidate] = True
        value[candidate] = -np.inf
