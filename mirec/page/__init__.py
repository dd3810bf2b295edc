"""Filling a page: the greedy loop, page rules, prices and caps. No clock and no I/O."""

from mirec.page.explain import Contender, SlotExplanation
from mirec.page.fill import Page, fill_page
from mirec.page.inputs import Candidates, PricesAndQuotas, Quota, Removal
from mirec.page.rules import PageRules
from mirec.page.scorers import SlotScorer, caller_scorer
from mirec.page.shortlist import Shortlist

__all__ = [
    "Candidates",
    "Contender",
    "Page",
    "PageRules",
    "PricesAndQuotas",
    "Quota",
    "Removal",
    "Shortlist",
    "SlotExplanation",
    "SlotScorer",
    "caller_scorer",
    "fill_page",
]
