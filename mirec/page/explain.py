"""Explanations of why each slot went to the candidate that got it."""

from dataclasses import dataclass

import numpy as np

from mirec.arrays import Floats
from mirec.page.constraints import SlotConstraints
from mirec.page.inputs import Candidates


@dataclass(frozen=True, slots=True)
class Contender:
    """A candidate that lost a slot.

    `reason` is "score", "price" (it would have won if prices were zero), "next_slot" (it scored higher, but
    the winner is better for this slot and the next together), or the setting that barred it.
    """

    index: int
    # Its utility in this slot, if seen.
    score: float
    slot_score: float
    reason: str


@dataclass(frozen=True, slots=True)
class SlotExplanation:
    """The figures behind a slot's winner: slot score = P(seen) × (utility in the slot − price)."""

    pointwise: float
    p_seen: float
    price: float
    slot_score: float
    runner_up: Contender | None


def runner_up(
    winner: int,
    candidates: Candidates,
    constraints: SlotConstraints | None,
    *,
    utility: Floats,
    p_seen: Floats,
    value: Floats,
) -> Contender | None:
    """Return the best-scoring item other than the winner, whether or not it was allowed in the slot.

    Arrays are [candidates]; `value` holds the slot scores.
    """
    others = value.copy()
    others[winner if candidates.item is None else candidates.item == candidates.item[winner]] = -np.inf
    best = int(others.argmax())
    if others[best] == -np.inf:
        return None
    reason = constraints.refusal(best, winner) if constraints else None
    if reason is None and value[best] > value[winner]:
        reason = "next_slot"
    elif reason is None:
        reason = "price" if p_seen[best] * utility[best] > p_seen[winner] * utility[winner] else "score"
    return Contender(best, utility.item(best), others.item(best), reason)
