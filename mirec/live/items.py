"""The table of what events have shown about each item."""

from dataclasses import dataclass, field

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.features.tokens import NO_TOKEN, find
from mirec.kernels.fallback import AGE_GROUP_ENDS, PRECISION, WEIGHTED_SUM
from mirec.live.evidence import fading, limited, offsets_of

# A table that grows past this many items keeps the share of them that has the most evidence.
MAX_ITEMS = 100_000
_KEPT_SHARE = 0.9
# The prior precisions of an item's offset: if the bundle never saw the item, and in the limit of seeing it
# very often. They are standard deviations of 0.32 and 0.22 logits. Even the first is narrow, since the
# bundle already rates a new item by its features.
_NEW_ITEM_PRECISION = 10
_KNOWN_ITEM_PRECISION = 20
# Each age group has an offset, so that a new item starts where new items have been found to be. The groups
# are rows of the table.
AGE_TOKENS = np.arange(1, 2 + len(AGE_GROUP_ENDS), dtype=np.uint32)
_AGE_PRECISION = 25
# A channel's level is a row of the table too. Its token is this one + the channel's row.
FIRST_LEVEL_TOKEN = AGE_TOKENS[-1] + 1
_TINY = 1e-6


@dataclass(slots=True)
class ItemEvidence:
    """Evidence by the token of an item's id. The same class holds a whole table, or increments to one.

    Increments can be added in any order, so several learners may each send theirs to every reader.
    """

    # [items] uint32, sorted. The first is NO_TOKEN, whose row of zeros stands for any other item.
    tokens: Ints
    # [items, 2, actions] float32, as of `times`, [items] in Unix seconds.
    evidence: Floats
    times: Floats
    # [items]: when each was first learned from.
    first_seen: Floats
    # The last result of `age_offsets`, and the minute that it is for.
    _age_offsets: tuple[float, Floats] | None = field(default=None, init=False, repr=False, compare=False)

    @classmethod
    def empty(cls, actions: int) -> "ItemEvidence":
        evidence = np.zeros((1, 2, actions), np.float32)
        return cls(np.array([NO_TOKEN], np.uint32), evidence, np.zeros(1), np.zeros(1))

    def copy(self) -> "ItemEvidence":
        return ItemEvidence(
            self.tokens.copy(), self.evidence.copy(), self.times.copy(), self.first_seen.copy()
        )

    def count_items(self, channel_rows: int) -> int:
        """How many items the table has. Its first rows are zeros, the age groups and the channels' levels."""
        return len(self.tokens) - int(self.tokens.searchsorted(FIRST_LEVEL_TOKEN + channel_rows))

    def age_groups(self, tokens: Ints, now: float | Floats) -> Ints:
        """These items' age groups by this table alone. One that it does not have is in the first."""
        rows = find(self.tokens, tokens)
        return AGE_GROUP_ENDS.searchsorted(np.where(rows, now - self.first_seen.take(rows), 0), "right")

    def age_offsets(self, now: float, half_life: float) -> Floats:
        """The age groups' offsets, [groups, actions]. What they have in common is left to the levels."""
        if self._age_offsets is None or self._age_offsets[0] != now // 60:
            evidence = self.at(AGE_TOKENS, now, half_life)
            total = evidence.sum(axis=0)
            common = total[WEIGHTED_SUM] / (total[PRECISION] + _TINY)
            evidence[:, WEIGHTED_SUM] -= common * evidence[:, PRECISION]
            self._age_offsets = now // 60, offsets_of(evidence, _AGE_PRECISION).astype(np.float32)
        return self._age_offsets[1]

    def at(self, tokens: Ints, now: float, half_life: float) -> Floats:
        """What is left of these items' evidence at `now`, [tokens, 2, actions]."""
        rows = find(self.tokens, tokens)
        return self.evidence.take(rows, 0) * fading(now - self.times.take(rows), half_life)[:, None, None]

    def add(self, increments: "ItemEvidence", half_life: float) -> None:
        tokens = increments.tokens[1:]
        if len(new := tokens[find(self.tokens, tokens) == 0]):
            places = self.tokens.searchsorted(new)
            self.tokens = np.insert(self.tokens, places, new)
            self.evidence = np.insert(self.evidence, places, 0, axis=0)
            self.times = np.insert(self.times, places, 0)
            self.first_seen = np.insert(self.first_seen, places, np.inf)
        rows = self.tokens.searchsorted(tokens)
        self.first_seen[rows] = np.minimum(self.first_seen[rows], increments.first_seen[1:])
        self._age_offsets = None
        times = np.maximum(self.times[rows], increments.times[1:])
        self.evidence[rows] = limited(
            self.evidence[rows] * fading(times - self.times[rows], half_life)[:, None, None]
            + increments.evidence[1:] * fading(times - increments.times[1:], half_life)[:, None, None]
        )
        self.times[rows] = times
        if len(self.tokens) > MAX_ITEMS:
            self._drop_least_known(half_life)

    def _drop_least_known(self, half_life: float) -> None:
        known = self.evidence[:, PRECISION].max(axis=1) * fading(self.times.max() - self.times, half_life)
        known[0] = np.inf
        count = int(_KEPT_SHARE * MAX_ITEMS)
        kept = np.sort(np.argpartition(-known, count)[:count])
        self.tokens = self.tokens[kept]
        self.evidence = self.evidence[kept]
        self.times = self.times[kept]
        self.first_seen = self.first_seen[kept]


def item_columns(tokens: Ints, frequency: Floats, first_shown: Floats) -> Floats:
    """What an item's cached row holds for live learning, [items, `ITEM_COLUMNS`].

    The columns are the two halves of its id's token, which one float32 could not hold, its prior precision,
    and `first_shown`. frequency: [items], as in `mirec.features.effects.Effects`.
    """
    precision = _NEW_ITEM_PRECISION + (_KNOWN_ITEM_PRECISION - _NEW_ITEM_PRECISION) * frequency
    columns = [tokens >> 16, tokens & 0xFFFF, precision, first_shown]
    return np.stack(columns, axis=1, dtype=np.float32, casting="unsafe")
