"""Who may take the next slot of one page, under its rules and quotas."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import pairwise

import numpy as np

from mirec.arrays import Floats
from mirec.page.inputs import Candidates, PricesAndQuotas, Quota
from mirec.page.rules import UNLIMITED, PageRules
from mirec.settings.feasibility import TOLERANCE


class SlotConstraints:
    """Only a slot's best candidate is examined, then the next if it is refused: idle rules cost little."""

    def __init__(
        self,
        candidates: Candidates,
        terms: PricesAndQuotas,
        rules: PageRules,
        page_size: int,
        earlier: Sequence[int],
    ) -> None:
        self._rules, self._page_size = rules, page_size
        self._quotas: Mapping[int, Quota] = terms.quotas
        self._channel_of = candidates.channel
        self._values_of = candidates.values_of if rules.max_repeats else None
        starts = candidates.channel.searchsorted(np.arange(len(terms.prices) + 1)).tolist()
        self._spans: list[slice[int, int, None]] = [slice(start, stop) for start, stop in pairwise(starts)]
        self.cap_applied = False
        self._slot = 0
        self._placed = [0] * len(terms.prices)
        self._charged = dict.fromkeys(terms.quotas, 0.0)
        self._repeats: dict[tuple[str, Hashable], int] = {}
        self._known_values: dict[int, Collection[tuple[str, Hashable]]] = {}
        # The session's earlier items stand at negative slots.
        self._last_slot = {channel: slot for slot, channel in enumerate(earlier, -len(earlier))}
        self._run = next(
            (back for back, channel in enumerate(reversed(earlier)) if channel != earlier[-1]), len(earlier)
        )

    def choose(self, value: Floats, best: int) -> int | None:
        """The best candidate that may take the slot, given the best of all.

        Overwrites `value`, where -inf means unavailable.
        """
        owner = self._rules.owners.get(self._slot)
        if owner is not None and not self._rule_against(owner) and self._room(owner) >= 0:
            reserved = self._best_of(owner, value)
            if reserved is not None:
                return reserved
            best = int(value.argmax())
        held_back: dict[int, int] = {}
        while value.item(best) > -np.inf:
            channel = self._channel_of.item(best)
            if self._rule_against(channel):
                value[self._spans[channel]] = -np.inf
            elif self._repeats_too_often(best):
                value[best] = -np.inf
            elif self._room(channel) < 0:
                held_back[channel], self.cap_applied = best, True
                value[self._spans[channel]] = -np.inf
            else:
                return best
            best = int(value.argmax())
        return self._on_overdraft(held_back)

    def refusal(self, candidate: int, winner: int) -> str | None:
        """What kept a candidate from the slot that `winner` is about to take, if not its score."""
        channel = self._channel_of.item(candidate)
        if rule := self._rule_against(channel):
            return rule
        if self._repeats_too_often(candidate):
            return "max_repeats"
        if channel == self._channel_of[winner]:
            return None
        if self._room(channel) < 0:
            return "max_share"
        return "reserved_slots" if self._rules.owners.get(self._slot) == self._channel_of[winner] else None

    def place(self, candidate: int) -> None:
        channel, slot = self._channel_of.item(candidate), self._slot
        self._run = self._run + 1 if self._last_slot.get(channel) == slot - 1 else 1
        self._last_slot[channel] = slot
        self._placed[channel] += 1
        if channel in self._quotas:
            self._charged[channel] += self._quotas[channel].cost[slot]
        for value in self._limited_values(candidate):
            self._repeats[value] = self._repeats.get(value, 0) + 1
        self._slot += 1

    def _rule_against(self, channel: int) -> str | None:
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
        """What would be left of the channel's quota after taking the slot."""
        quota = self._quotas.get(channel)
        if quota is None:
            return np.inf
        return quota.room[self._slot] - self._charged[channel] - quota.cost[self._slot] + TOLERANCE

    def _on_overdraft(self, held_back: Mapping[int, int]) -> int | None:
        """Rather than end the page, serve the channel that is least over, while its cap still holds."""
        # Channels whose caps cover a whole page pay each other back, and could never all keep a margin.
        cover_page = sum(self._quotas[channel].max_share for channel in held_back) >= 1 - TOLERANCE
        most_room, chosen = 0.0, None
        for channel, candidate in held_back.items():
            quota = self._quotas[channel]
            room = self._room(channel) + quota.overdraft + (quota.margin if cover_page else 0)
            if room > most_room:
                most_room, chosen = room, candidate
        return chosen

    def _best_of(self, channel: int, value: Floats) -> int | None:
        span = self._spans[channel]
        while span.stop > span.start and value[best := span.start + int(value[span].argmax())] > -np.inf:
            if not self._repeats_too_often(best):
                return best
            value[best] = -np.inf
        return None

    def _repeats_too_often(self, candidate: int) -> bool:
        for value in self._limited_values(candidate):
            if self._repeats.get(value, 0) >= self._rules.max_repeats[value[0]]:
                return True
        return False

    def _limited_values(self, candidate: int) -> Collection[tuple[str, Hashable]]:
        if self._values_of is None:
            return ()
        if candidate not in self._known_values:
            self._known_values[candidate] = {
                (feature, value)
                for feature in self._rules.max_repeats
                for value in self._values_of(feature, candidate)
            }
        return self._known_values[candidate]
