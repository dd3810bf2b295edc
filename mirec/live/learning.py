"""Turns the outcomes of served pages into evidence about their items and users."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.tokens import NO_TOKEN
from mirec.kernels.fallback import AFFINITY_PRECISION, PRECISION, USER_PRECISION, WEIGHTED_SUM
from mirec.live.evidence import limited, offsets_of
from mirec.live.items import AGE_TOKENS, FIRST_LEVEL_TOKEN, ItemEvidence
from mirec.live.users import UserEvidence

# In place of an action's index: the item was seen.
VIEW = -1
# The bits of a slot's `progress`: its view has been counted; its item learns from it; the item's age group;
# and from `_FIRST_ACTION` up, each action has been counted. The group starts as the one that the bundle knows
# of, and is settled at the view, so that a late action goes to the same one.
_VIEWED = 1
_ADMITTED = 2
_AGE_SHIFT = 2
_FIRST_ACTION = len(AGE_TOKENS) << _AGE_SHIFT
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
    # Which of each slot's events have been counted. `learn` updates it.
    progress: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.progress = self.progress or [0] * len(self.items)


class Outcome(NamedTuple):
    """One event. `user` is None for a page that had no user, and is one object for all of a user's events."""

    page: PredictedPage
    user: UserEvidence | None
    slot: int
    # The index among the model's actions, or VIEW.
    action: int


def learn(items: ItemEvidence, outcomes: Iterable[Outcome], now: float, half_life: float) -> ItemEvidence:
    """Update the outcomes' pages and users in place, and return the increments to `items`.

    An event that its page has counted before is ignored. An action counts as its item's view too.
    """
    new, admitted = _new_outcomes(outcomes, now, half_life)
    if not new:
        return ItemEvidence.empty(items.evidence.shape[2])
    tokens = np.array([each.page.items[each.slot] for each in new], np.uint32)
    channel_rows = np.array([each.page.channel_rows[each.slot] for each in new], np.uint32)
    values = np.array([each.page.values[each.slot] for each in new], float)
    actions = np.array([each.action for each in new])
    item = offsets_of(items.at(tokens, now, half_life), values[:, :1])
    level_tokens = FIRST_LEVEL_TOKEN + channel_rows
    level = offsets_of(items.at(level_tokens, now, half_life), _LEVEL_PRECISION)
    age_groups = _age_groups_at_view(new, items.age_groups(tokens, now))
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
        return evidence

    users.add(increments(users.own), increments(users.affinity))
    return _by_token(
        np.concatenate([each[admitted] for each in (tokens, AGE_TOKENS[age_groups], level_tokens)]),
        np.concatenate([increments(offsets)[admitted] for offsets in (item, age, level)]),
        now,
    )


def first_progress(age_groups: Iterable[int]) -> list[int]:
    """The `progress` of a page that has had no event, given its items' age groups by the bundle."""
    return [group << _AGE_SHIFT for group in age_groups]


def counted_events(progress: Iterable[int]) -> int:
    """How many events a page with this `progress` has counted."""
    return sum((flags & _VIEWED) + (flags // _FIRST_ACTION).bit_count() for flags in progress)


def _new_outcomes(outcomes: Iterable[Outcome], now: float, half_life: float) -> tuple[list[Outcome], Ints]:
    """Mark the outcomes as counted. Return the new ones, and the indices of those that items learn from."""
    new: list[Outcome] = []
    admitted = []
    for outcome in outcomes:
        page, user, slot, action = outcome
        if user is not None and user.time < now:
            user.advance(now, half_life)
        progress = page.progress[slot]
        if not progress & _VIEWED:
            progress |= _VIEWED
            if user is None or user.admit_view(page.items[slot]):
                progress |= _ADMITTED
                admitted.append(len(new))
            new.append(outcome if action == VIEW else Outcome(page, user, slot, VIEW))
        if action != VIEW and not progress & _FIRST_ACTION << action:
            is_first = progress & _ADMITTED and progress < _FIRST_ACTION
            if is_first and user is not None and not user.admit_action(page.items[slot]):
                progress &= ~_ADMITTED
            progress |= _FIRST_ACTION << action
            if progress & _ADMITTED:
                admitted.append(len(new))
            new.append(outcome)
        page.progress[slot] = progress
    return new, np.array(admitted, np.intp)


def _age_groups_at_view(outcomes: list[Outcome], present: Ints) -> list[int]:
    """Raise each view's age group in its page to the `present` one, and return that of every outcome."""
    for (page, _, slot, action), group in zip(outcomes, present.tolist(), strict=True):
        if action == VIEW:
            page.progress[slot] += max(group - _age_group(page.progress[slot]), 0) << _AGE_SHIFT
    return [_age_group(page.progress[slot]) for page, _, slot, _ in outcomes]


def _age_group(progress: int) -> int:
    return progress % _FIRST_ACTION >> _AGE_SHIFT


class _UserBatch:
    """The users of some outcomes. `own` and `affinity` are each outcome's offsets, [outcomes, actions]."""

    def __init__(self, outcomes: list[Outcome], channel_rows: Ints, actions: int) -> None:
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
