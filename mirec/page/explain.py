"""Why a slot went to the candidate that got it."""

from dataclasses import dataclass

import numpy as np

from mirec.arrays import Floats
from mirec.page.constraints import SlotConstraints
from mirec.page.inputs import Candidates


@dataclass(frozen=True, slots=True)
class Contender:
    """`reason` is "score", "price" (it would have won at equal prices), or the setting that barred it."""

    index: int
    score: float
    slot_score: float
    reason: str


@dataclass(frozen=True, slots=True)
class SlotExplanation:
    pointwise: float
    p_seen: float
    price: float
    slot_score: float
    runner_up: Contender | None


def runner_up(
    winner: int,
    candidates: Candidates,
    gate: SlotConstraints | None,
    *,
    utility: Floats,
    p_seen: Floats,
    value: Floats,
) -> Contender | None:
    """The other item with the best slot score, allowed in the slot or not. Arrays are [candidates]."""
    others = value.copy()
    others[winner if candidates.item is None else candidates.item == candidates.item[winner]] = -np.inf
    best = int(others.argmax())
    if others[best] == -np.inf:
        return None
    worth_more = p_seen[best] * utility[best] > p_seen[winner] * utility[winner]
    reason = (gate.refusal(best, winner) if gate else None) or ("price" if worth_more else "score")
    return Contender(best, utility.item(best), others.item(best), reason)
