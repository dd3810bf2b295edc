"""Enforces the page rules, quotas and budgets while one page is filled."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from mirec.arrays import Bools, Floats
from mirec.page.inputs import Candidates, PricesAndQuotas
from mirec.page.limits import PageLimits
from mirec.page.repeats import RepeatCounter
from mirec.page.rules import UNLIMITED, PageRules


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
        self._channel_of = candidates.channel
        channels = pricing.channel_count(candidates)
        starts = candidates.channel.searchsorted(np.arange(channels + 1)).tolist()
        self._spans: list[slice[int, int, None]] = [slice(start, stop) for start, stop in pairwise(starts)]
        self.limits = PageLimits(candidates, pricing)
        self._slot = 0
        self._placed = [0] * channels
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
        if owner is not None and not self._broken_rule(owner) and self.limits.has_room(owner):
            reserved = self._best_of(owner, value)
            if reserved is not None:
                return reserved
            best = int(value.argmax())
        over_limit: dict[int, int] = {}
        while value.item(best) > -np.inf:
            channel = self._channel_of.item(best)
            if self._broken_rule(channel):
                value[self._spans[channel]] = -np.inf
            elif self._repeats.refuses(best):
                self._drop_repeating(best, value)
            elif exceeded := self.limits.exceeded_by(best):
                over_limit[exceeded[0]] = best
                self.limits.drop_users(exceeded[0], value)
            else:
                return best
            best = int(value.argmax())
        return self.limits.choose_on_overdraft(over_limit)

    def refusal(self, candidate: int, winner: int) -> str | None:
        """Return the setting that bars a candidate from the slot that `winner` is about to take, if any."""
        channel = self._channel_of.item(candidate)
        if rule := self._broken_rule(channel):
            return rule
        if self._repeats.refuses(candidate):
            return "max_repeats"
        if limit := self.limits.refusal(candidate, winner):
            return limit
        owner = self._rules.owners.get(self._slot)
        return "reserved_slots" if owner == self._channel_of[winner] != channel else None

    def place(self, candidate: int) -> None:
        """Record that a candidate took the slot, and move to the next slot."""
        channel = self._channel_of.item(candidate)
        slot = self._slot
        self._run = self._run + 1 if self._last_slot.get(channel) == slot - 1 else 1
        self._last_slot[channel] = slot
        self._placed[channel] += 1
        self.limits.place(candidate)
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

    def _best_of(self, channel: int, value: Floats) -> int | None:
        """Return the channel's best candidate that repeats and limits allow, if any. Overwrites `value`."""
        span = self._spans[channel]
        untried = value[span].copy()
        while len(untried) and untried[best := int(untried.argmax())] > -np.inf:
            candidate = span.start + best
            if self._repeats.refuses(candidate):
                self._drop_repeating(candidate, value)
            elif not self.limits.exceeded_by(candidate):
                return candidate
            untried[best] = -np.inf
        return None

    def _drop_repeating(self, candidate: int, value: Floats) -> None:
        if self._repeating is None:
            self._repeating = np.zeros(len(value), bool)
        self._repeating[candidate] = True
        value[candidate] = -np.inf
