"""Divides what is left of each budget among the workers, no faster than the window's traffic earns it."""

import math
from collections.abc import Sequence

import numpy as np

from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.totals import TotalsProgress
from mirec.allocation.messages import BudgetGrant
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# Spending may run ahead of the traffic by this fraction of the budget. A price cannot pace a budget that is
# too small to show in the sample of requests, nor one that is spent before there is a sample.
_LEAD = 0.1
# A worker that has not reported yet gets this fraction of what the others get together.
_NEWCOMER_FRACTION = 1 / 32
# Every worker counts as having this part of the demand, divided among them, since any may get a burst.
_EVEN_PART = 0.2
# Where only some workers can be granted anything, one that has a grant counts as this many times as busy.
_HOLDER_PREFERENCE = 2

Grants = dict[str, BudgetGrant]


class BudgetGrantor:
    """Hands out at most half of what is left, since a worker may spend its last grant until the next arrives.

        handed out = min(left / 2, max_total × (exposures / (exposures + horizon) + _LEAD) − committed)

    Towards the end that is less than an item for each worker. It then goes to fewer of them, and finally one
    worker gets all that no other can still spend.
    """

    def __init__(self) -> None:
        self._window_start = 0
        # By worker: its last grants.
        self._last: dict[str, Grants] = {}

    def grants(
        self,
        feed: FeedSettings,
        window_start: int,
        progress: WindowProgress,
        totals: TotalsProgress,
        parts: dict[str, Floats],
    ) -> tuple[dict[str, Grants], Grants]:
        """Return each worker's grants by its id, and those of a worker that is not among them.

        parts: by worker, its part of the demand for each constraint.
        """
        last = self._last if window_start == self._window_start else {}
        grants: dict[str, Grants] = {worker: {} for worker in parts}
        newcomer: Grants = {}
        released = min(progress.exposures / (progress.exposures + totals.horizon) + _LEAD, 1)
        for index, constraint in enumerate(feed.constraints):
            if constraint.max_total == math.inf:
                continue
            key = constraint.key
            budget = totals.high.item(index)
            unit = totals.unit.item(index)
            left = budget - totals.at_most.item(index)
            in_pace = released * budget - progress.committed.item(index)
            amount = max(min(left / 2, in_pace), 0)
            held = {worker: each[key].credit for worker, each in last.items() if key in each}
            demand = [part.item(index) for part in parts.values()]
            credits = _divided(amount, unit, demand, [held.get(worker, 0) > 0 for worker in parts])
            openings = _divided(_LEAD * budget, unit, demand, [False] * len(parts))
            if held and 0 < amount < unit:
                credits = [
                    credit and max(min(left - sum(held.values()) + held.get(worker, 0), in_pace), credit)
                    for worker, credit in zip(parts, credits, strict=True)
                ]
            for worker, credit, opening in zip(parts, credits, openings, strict=True):
                grants[worker][key] = BudgetGrant(constraint.max_total, credit, opening)
            newcomer[key] = BudgetGrant(constraint.max_total, _NEWCOMER_FRACTION * amount, 0.0)
        self._window_start = window_start
        self._last = grants
        return grants, newcomer


def _divided(amount: float, unit: float, demand: Sequence[float], holds: Sequence[bool]) -> list[float]:
    """Give a `unit` each to as many of the busiest workers as can have one, and the rest by their demand."""
    if not demand:
        return []
    weights = np.array(demand) + _EVEN_PART / len(demand)
    count = int(np.clip(amount // unit, 1, len(demand)))
    chosen = np.zeros(len(demand), bool)
    chosen[np.argsort(-weights * np.where(holds, _HOLDER_PREFERENCE, 1), kind="stable")[:count]] = True
    first = min(unit, amount)
    shares = weights * chosen / (weights @ chosen)
    return list(map(float, first * chosen + (amount - first * count) * shares))
