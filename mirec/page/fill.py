"""Fills a page greedily, giving each slot to the best P(seen) × (utility − price) that the rules allow."""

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
    """A filled page. Candidates are given by their index in the request."""

    # The number of slots requested; fewer may be filled.
    size: int
    # The candidate in each slot, and its utility there if seen.
    slots: list[int] = field(default_factory=list)
    utility: list[float] = field(default_factory=list)
    explanations: list[SlotExplanation] = field(default_factory=list)
    # Set only if a cap blocked a candidate: the page without caps, approximated with pointwise utilities.
    uncapped_slots: list[int] | None = None


def fill_page(
    scorer: SlotScorer,
    candidates: Candidates,
    pricing: PricesAndQuotas,
    rules: PageRules,
    *,
    page_size: int,
    earlier_channels: Sequence[int] = (),
    explain: bool = False,
) -> Page:
    """Choose a candidate for each slot, until the page is full or no candidate is allowed.

    Ties go to the earlier candidate. Raises FloatingPointError if the scorer gives NaN or infinity.

    earlier_channels: the channels of the session's items so far, with -1 for one that no longer exists.
    """
    price = pricing.prices.astype(scorer.pointwise.dtype).take(candidates.channel)
    constrained = pricing.quotas or rules.channels or rules.max_repeats
    if isinstance(scorer, ContextFreeScorer) and not (constrained or explain) and candidates.item is None:
        return _fill_by_sorting(scorer.pointwise, price, candidates, page_size)
    constraints = (
        SlotConstraints(candidates, pricing, rules, page_size, earlier_channels) if constrained else None
    )
    page = _fill_slot_by_slot(scorer, price, candidates, constraints, page_size, explain)
    if constraints and constraints.cap_applied:
        page.uncapped_slots = fill_page(
            ContextFreeScorer(scorer.pointwise),
            candidates,
            PricesAndQuotas(pricing.prices),
            rules,
            page_size=page_size,
            earlier_channels=earlier_channels,
        ).slots
    return page


def _fill_by_sorting(utility: Floats, price: Floats, candidates: Candidates, page_size: int) -> Page:
    """The fast path, for fixed scores with no rules, quotas or duplicate items."""
    order = (price - utility).argsort(kind="stable")
    best = order[candidates.open[order]][:page_size]
    return Page(page_size, best.tolist(), utility[best].tolist())


def _fill_slot_by_slot(
    scorer: SlotScorer,
    price: Floats,
    candidates: Candidates,
    constraints: SlotConstraints | None,
    page_size: int,
    explain: bool,
) -> Page:
    page = Page(page_size)
    # Added to the slot scores: -inf for a candidate that is excluded or already on the page, otherwise 0.
    mask = np.zeros(len(price), price.dtype)
    mask[~candidates.open] = -np.inf
    for slot in range(min(page_size, len(price))):
        utility, p_seen = scorer.score(slot)
        value = utility - price
        value *= p_seen
        value += mask
        winner = _choose(value.copy() if explain else value, constraints)
        if winner is None:
            break
        if explain:
            second = runner_up(winner, candidates, constraints, utility=utility, p_seen=p_seen, value=value)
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
        mask[winner if candidates.item is None else candidates.item == candidates.item[winner]] = -np.inf
        if slot + 1 < page_size:
            scorer.place(winner)
            if constraints:
                constraints.place(winner)
    return page


def _choose(value: Floats, constraints: SlotConstraints | None) -> int | None:
    # argmax returns the first NaN if there is one, so checking the best value is enough.
    best = int(value.argmax())
    top = value.item(best)
    if top == -math.inf:
        return None
    if not math.isfinite(top):
        raise FloatingPointError("the model gave a score that is not finite")
    return constraints.choose(value, best) if constraints else best
