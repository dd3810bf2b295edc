"""Turns the outcomes of served pages into evidence about their items and users."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.tokens import NO_TOKEN
from mirec.kernels.fallback import AFFINITY_PRECISION, PRECISION, USER_PRECISION, WEIGHTED_SUM
from mirec.live.evidence import fading, limited, offsets_of
from mirec.live.items import AGE_TOKENS, FIRST_LEVEL_TOKEN, ItemEvidence
from mirec.live.users import UserEvidence

# In place of an action's index: the item was seen.
VIEW = -1
# A channel's level takes up what all of its items have in common, such as a model that predicts too many
# clicks, or clicks that stop being reported. It is learned but never served: otherwise the items that have
# been seen would rise or sink together against those that have not.
_LEVEL_PRECISION = 25


@dataclass(slots=True)
class PredictedPage:
    """A served page, with what the bundle predicted for it. Lists and arrays go by slot."""

    # The tokens of the items' ids.
    items: list[int]
    channel_rows: list[int]
    # [slots, 1 + actions]: the item's prior precision, then the bundle's own logit of each action.
    values: Floats
    # Each item's age group by the bundle alone.
    age_groups: list[int]
    # Unix seconds.
    served_at: float = 0.0


class Outcome(NamedTuple):
    """A view or an action. `user` is None for a page with no user, and is one object for all of a user's."""

    page: PredictedPage
    user: UserEvidence | None
    slot: int
    # The index among the model's actions, or VIEW.
    action: int


def learn(items: ItemEvidence, new: Sequence[Outcome], now: float, half_life: float) -> ItemEvidence:
    """Update the outcomes' users in place, and return the increments to `items`.

    Each outcome must come once, and a slot's view before its actions. Evidence is as old as its page, so an
    action that comes late fades with the view that it corrects.
    """
    if not new:
        return ItemEvidence.empty(items.evidence.shape[2])
    admitted = np.array([_is_admitted(each, now, half_life) for each in new])
    served_at = np.array([each.page.served_at for each in new])
    tokens = np.array([each.page.items[each.slot] for each in new], np.uint32)
    channel_rows = np.array([each.page.channel_rows[each.slot] for each in new], np.uint32)
    values = np.array([each.page.values[each.slot] for each in new], float)
    actions = np.array([each.action for each in new])
    item = offsets_of(items.at(tokens, now, half_life), values[:, :1])
    level_tokens = FIRST_LEVEL_TOKEN + channel_rows
    level = offsets_of(items.at(level_tokens, now, half_life), _LEVEL_PRECISION)
    age_groups = np.maximum(
        [each.page.age_groups[each.slot] for each in new], items.age_groups(tokens, served_at)
    )
    age = items.age_offsets(now, half_life)[age_groups]
    users = _UserBatch(new, channel_rows, items.evidence.shape[2])

    probability = 1 / (1 + np.exp(-(values[:, 1:] + item + age + level + users.own + users.affinity)))
    probability *= (actions == VIEW)[:, None]
    residual = np.equal.outer(actions, range(probability.shape[1])) - probability
    weight = probability * (1 - probability)

    def increments(offsets: Floats) -> Floats:
        evidence = np.empty((len(new), 2, offsets.shape[1]))
        evidence[:, WEIGHTED_SUM] = residual + weight * offsets
        evidence[:, PRECISION] = weight
        return evidence * fading(now - served_at, half_life)[:, None, None]

    users.add(increments(users.own), increments(users.affinity))
    return _by_token(
        np.concatenate([each[admitted] for each in (tokens, AGE_TOKENS[age_groups], level_tokens)]),
        np.concatenate([increments(offsets)[admitted] for offsets in (item, age, level)]),
        now,
    )


def _is_admitted(outcome: Outcome, now: float, half_life: float) -> bool:
    """Note the outcome in its user's record, and return whether its item may learn from it."""
    page, user, slot, action = outcome
    if user is None:
        return True
    if user.time < now:
        user.advance(now, half_life)
    if action == VIEW:
        return user.admit_view(page.items[slot])
    return user.admit_action(page.items[slot], action)


class _UserBatch:
    """The users of some outcomes. `own` and `affinity` are each outcome's offsets, [outcomes, actions]."""

    def __init__(self, outcomes: Sequence[Outcome], channel_rows: Ints, actions: int) -> None:
        self._users = list({id(each.user): each.user for each in outcomes if each.user}.values())
        self.own = np.zeros((len(outcomes), actions))
        self.affinity = np.zeros_like(self.own)
        if not self._users:
            return
        index = {id(user): number for number, user in enumerate(self._users)}
        self._has_user = np.array([each.user is not None for each in outcomes])
        user = np.array([index[id(each.user)] for each in outcomes if each.user])
        self._own_cells = user, np.zeros_like(user)
        self._affinity_cells = user, 1 + channel_rows[self._has_user]
        self._evidence = np.array([each.evidence for each in self._users])
        self.own[self._has_user] = offsets_of(self._evidence[self._own_cells], USER_PRECISION)
        self.affinity[self._has_user] = offsets_of(self._evidence[self._affinity_cells], AFFINITY_PRECISION)

    def add(self, own: Floats, affinity: Floats) -> None:
        """Give each user their outcomes' increments, [outcomes, 2, actions]."""
        if not self._users:
            return
        np.add.at(self._evidence, self._own_cells, own[self._has_user])
        np.add.at(self._evidence, self._affinity_cells, affinity[self._has_user])
        for user, evidence in zip(self._users, limited(self._evidence), strict=True):
            user.evidence = evidence


def _by_token(tokens: Ints, increments: Floats, now: float) -> ItemEvidence:
    """Sum the increments, [outcomes, 2, actions], of each token."""
    distinct, rows = np.unique(np.append(np.uint32(NO_TOKEN), tokens), return_inverse=True)
    evidence = np.zeros((len(distinct), *increments.shape[1:]))
    np.add.at(evidence, rows[1:], increments)
    evidence[0] = 0
    times = np.full(len(distinct), now, float)
    return ItemEvidence(distinct, evidence.astype(np.float32), times, times)
