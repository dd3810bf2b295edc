"""Fills a page from the top, giving each slot to the best P(seen) × (utility − price) that the rules allow.

If the scorer knows what an item does to the one below it, the best is judged over the next slot too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mirec.arrays import Bools, Floats
from mirec.kernels import kernels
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
    # [candidates]: those that a group's cap or a budget kept from some slot. None if there were none.
    barred: Bools | None = None


def fill_page(
    scorer: SlotScorer,
    candidates: Candidates,
    pricing: PricesAndQuotas,
    rules: PageRules,
    *,
    page_size: int,
    earlier_channels: Sequence[int] = (),
    explain: bool = False,
    among: Bools | None = None,
) -> Page:
    """Choose a candidate for each slot, until the page is full or no candidate is allowed.

    Ties go to the earlier candidate. Raises FloatingPointError if the scorer gives NaN or infinity.

    earlier_channels: the channels of the session's items so far, with -1 for one that no longer exists.
    among: the open candidates that the scorer can score at a slot, if not all.
    """
    price = pricing.price_of(candidates)
    available = (candidates.open if among is None else among).copy()
    constrained = pricing.quotas or pricing.budgets or rules.channels or rules.max_repeats
    if isinstance(scorer, ContextFreeScorer) and not (constrained or explain) and candidates.item is None:
        return _fill_by_sorting(scorer.pointwise, price, available, page_size)
    constraints = (
        SlotConstraints(candidates, pricing, rules, page_size, earlier_channels) if constrained else None
    )
    page = _fill_slot_by_slot(scorer, price, available, candidates, constraints, page_size, explain)
    if constraints and constraints.limits.applied:
        page.barred = constraints.limits.barred
        page.uncapped_slots = fill_page(
            ContextFreeScorer(scorer.pointwise),
            candidates,
            PricesAndQuotas(pricing.prices),
            rules,
            page_size=page_size,
            earlier_channels=earlier_channels,
        ).slots
    return page


def _fill_by_sorting(utility: Floats, price: Floats, available: Bools, page_size: int) -> Page:
    """The fast path, for fixed scores with no rules, quotas or duplicate items."""
    order = (price - utility).argsort(kind="stable")
    best = order[available[order]][:page_size]
    return Page(page_size, best.tolist(), utility[best].tolist())


def _fill_slot_by_slot(
    scorer: SlotScorer,
    price: Floats,
    available: Bools,
    candidates: Candidates,
    constraints: SlotConstraints | None,
    page_size: int,
    explain: bool,
) -> Page:
    page = Page(page_size)
    value = np.empty(len(price))
    look_ahead = getattr(scorer, "look_ahead", None)
    for slot in range(min(page_size, len(price))):
        utility, p_seen = scorer.score(slot)
        best = kernels.slot_scores(utility, p_seen, price, available, value)
        # A NaN counts as the best, so checking that one is enough.
        if not math.isfinite(top := value.item(best)):
            if top == -math.inf:
                break
            raise FloatingPointError("the model gave a score that is not finite")
        allowed = value.copy() if explain else value
        winner = constraints.choose(allowed, best) if constraints else best
        if winner is None:
            break
        if look_ahead and slot + 1 < page_size:
            other = look_ahead(price, allowed)
            if other not in (None, winner) and not (constraints and constraints.refusal(other, winner)):
                winner = other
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
        available[winner if candidates.item is None else candidates.item == candidates.item[winner]] = False
        if slot + 1 < page_size:
            scorer.place(winner)
            if constraints:
                constraints.place(winner)
    return page
