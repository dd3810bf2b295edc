"""The greedy loop: each slot goes to the best P(seen) × (utility − price) that the rules allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mirec.arrays import Floats
from mirec.page.constraints import SlotConstraints
from mirec.page.explain import SlotExplanation, runner_up
from mirec.page.inputs import Candidates, PricesAndQuotas
from mirec.page.rules import PageRules
from mirec.page.scorers import ContextFreeScorer, SlotScorer


@dataclass(slots=True)
class Page:
    # The slots that were asked for; fewer may be filled.
    size: int
    # The candidate in each slot, and its utility there if seen.
    slots: list[int] = field(default_factory=list)
    utility: list[float] = field(default_factory=list)
    explanations: list[SlotExplanation] = field(default_factory=list)
    # If a cap turned a candidate away: about what the prices alone would have placed.
    uncapped_slots: list[int] | None = None


def fill_page(
    scorer: SlotScorer,
    candidates: Candidates,
    terms: PricesAndQuotas,
    rules: PageRules,
    *,
    page_size: int,
    earlier_channels: Sequence[int] = (),
    explain: bool = False,
) -> Page:
    """Ties go to the earlier candidate. Raises FloatingPointError if the scorer gives NaN or infinity.

    earlier_channels: the channels of the session's items so far, -1 for one that no longer exists.
    """
    price = terms.prices.astype(scorer.pointwise.dtype).take(candidates.channel)
    gated = terms.quotas or rules.channels or rules.max_repeats
    if isinstance(scorer, ContextFreeScorer) and not (gated or explain) and candidates.item is None:
        return _in_one_sort(scorer.pointwise, price, candidates, page_size)
    gate = SlotConstraints(candidates, terms, rules, page_size, earlier_channels) if gated else None
    page = _slot_by_slot(scorer, price, candidates, gate, page_size, explain)
    if gate and gate.cap_applied:
        page.uncapped_slots = fill_page(
            ContextFreeScorer(scorer.pointwise),
            candidates,
            PricesAndQuotas(terms.prices),
            rules,
            page_size=page_size,
            earlier_channels=earlier_channels,
        ).slots
    return page


def _in_one_sort(utility: Floats, price: Floats, candidates: Candidates, page_size: int) -> Page:
    order = (price - utility).argsort(kind="stable")
    best = order[candidates.open[order]][:page_size]
    return Page(page_size, best.tolist(), utility[best].tolist())


def _slot_by_slot(
    scorer: SlotScorer,
    price: Floats,
    candidates: Candidates,
    gate: SlotConstraints | None,
    page_size: int,
    explain: bool,
) -> Page:
    page = Page(page_size)
    closed = np.zeros(len(price), price.dtype)
    closed[~candidates.open] = -np.inf
    for slot in range(min(page_size, len(price))):
        utility, p_seen = scorer.score(slot)
        value = utility - price
        value *= p_seen
        value += closed
        winner = _choose(value.copy() if explain else value, gate)
        if winner is None:
            break
        if explain:
            second = runner_up(winner, candidates, gate, utility=utility, p_seen=p_seen, value=value)
            page.explanations.append(
                SlotExplanation(
                    scorer.pointwise.item(winner),
                    p_seen.item(winner),
                    price.item(winner),
                    value.item(winner),
                    second,
                )
            )
        page.slots.append(winner)
        page.utility.append(utility.item(winner))
        closed[winner if candidates.item is None else candidates.item == candidates.item[winner]] = -np.inf
        if slot + 1 < page_size:
            scorer.place(winner)
            if gate:
                gate.place(winner)
    return page


def _choose(value: Floats, gate: SlotConstraints | None) -> int | None:
    # argmax stops at a NaN, so one look at the best finds any.
    best = int(value.argmax())
    top = value.item(best)
    if top == -math.inf:
        return None
    if not math.isfinite(top):
        raise FloatingPointError("the model gave a score that is not finite")
    return gate.choose(value, best) if gate else best
