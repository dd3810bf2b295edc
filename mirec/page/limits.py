"""Charges one page's items to the quotas and budgets that they fall under."""

import math
from collections.abc import Mapping

import numpy as np

from mirec.arrays import Bools, Floats
from mirec.page.inputs import Candidates, PricesAndQuotas
from mirec.settings.feasibility import TOLERANCE


class PageLimits:
    """Tells which candidates would take a constraint over its quota or its budget at the next slot."""

    def __init__(self, candidates: Candidates, pricing: PricesAndQuotas) -> None:
        self._candidates = candidates
        self._channels = channels = pricing.channel_count(candidates)
        self._quotas = pricing.quotas
        self._budgets = pricing.budgets
        # By limited constraint: what the page has used of it, and the exposures expected from that.
        self._used = dict.fromkeys((*pricing.quotas, *pricing.budgets), 0.0)
        self._charged = dict.fromkeys(pricing.quotas, 0.0)
        # The limited constraints after the channels, each with its column of `Candidates.usage`.
        self._columns = [(each, each - channels) for each in self._used if each >= channels]
        self._uses_of: dict[int, list[tuple[int, float]]] = {}
        self._slot = 0
        # Whether a limit has turned down a candidate that would otherwise have won a slot.
        self.applied = False
        # The candidates that a constraint other than their channel has kept from some slot, if any.
        self.barred: Bools | None = None

    def has_room(self, channel: int) -> bool:
        return self._room(channel, 1.0) >= 0

    def exceeded_by(self, candidate: int) -> list[int]:
        """Return the constraints that have no room for the candidate."""
        return [each for each, amount in self._uses(candidate) if self._room(each, amount) < 0]

    def drop_users(self, constraint: int, value: Floats) -> None:
        """Set `value` to -inf for all the candidates that an exceeded constraint has no room for."""
        self.applied = True
        if constraint < self._channels:
            value[self._candidates.channel == constraint] = -np.inf
            return
        assert self._candidates.usage is not None
        # A quota counts items, so once it is exceeded it has room for none.
        most = 0.0 if self._room(constraint, 0.0) < 0 else max(self._budget_left(constraint), 0.0)
        users = self._candidates.usage[:, constraint - self._channels] > np.float64(most)
        value[users] = -np.inf
        self.barred = users if self.barred is None else self.barred | users

    def refusal(self, candidate: int, winner: int) -> str | None:
        """Return the bound that bars a candidate from the slot that `winner` is about to take, if any."""
        exceeded = self.exceeded_by(candidate)
        if not exceeded:
            return None
        if any(amount > self._budget_left(each) for each, amount in self._uses(candidate)):
            return "max_total"
        # The winner may be on an overdraft, which the candidate could have had too.
        return "max_share" if set(exceeded) - set(self.exceeded_by(winner)) else None

    def place(self, candidate: int) -> None:
        for constraint, amount in self._uses(candidate):
            self._used[constraint] += amount
            if quota := self._quotas.get(constraint):
                self._charged[constraint] += quota.cost[self._slot]
        self._slot += 1

    def choose_on_overdraft(self, over_limit: Mapping[int, int]) -> int | None:
        """Avoid a short page by serving the candidate with the most room once overdrafts are added, if any.

        over_limit: by exceeded constraint, the best candidate that it barred. A budget has no overdraft.
        """
        # If these channels' caps sum to 1 or more, one of them has room in the feed as a whole, whatever this
        # worker has been granted. They cannot all keep a safety margin, so it is waived.
        caps = {
            channel: self._quotas[channel].max_share
            for channel in over_limit
            if channel < self._channels and self._budget_left(channel) >= 1
        }
        waived = caps if sum(caps.values()) >= 1 - TOLERANCE else {}
        most_room = -math.inf if waived else 0.0
        chosen = None
        for candidate in over_limit.values():
            room = math.inf
            for constraint, amount in self._uses(candidate):
                own = self._room(constraint, amount)
                if quota := self._quotas.get(constraint):
                    own += quota.overdraft + (quota.margin if constraint in waived else 0)
                room = min(room, own if own > 0 or constraint in waived else -math.inf)
            if room > most_room:
                most_room = room
                chosen = candidate
        return chosen

    def _uses(self, candidate: int) -> list[tuple[int, float]]:
        """Return the limited constraints that the candidate uses, each with the amount."""
        if candidate in self._uses_of:
            return self._uses_of[candidate]
        channel = self._candidates.channel.item(candidate)
        uses = self._uses_of[candidate] = [(channel, 1.0)] if channel in self._used else []
        if self._columns and self._candidates.usage is not None:
            amounts = self._candidates.usage[candidate].tolist()
            uses += [(constraint, amounts[column]) for constraint, column in self._columns if amounts[column]]
        return uses

    def _budget_left(self, constraint: int) -> float:
        return self._budgets.get(constraint, math.inf) - self._used.get(constraint, 0.0) + TOLERANCE

    def _room(self, constraint: int, amount: float) -> float:
        """Return what would be left of a quota after taking the slot. Negative if over it or over budget."""
        if constraint in self._budgets and amount > self._budget_left(constraint):
            return -math.inf
        quota = self._quotas.get(constraint)
        if quota is None:
            return math.inf
        if self._used[constraint] + 1 > quota.max_items + TOLERANCE:
            return -math.inf
        return quota.room[self._slot] - self._charged[constraint] - quota.cost[self._slot] + TOLERANCE
