"""Pages whose candidates have groups and costs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from mirec.page import Candidates, PageRules, PricesAndQuotas, Quota, fill_page
from mirec.page.scorers import ContextFreeScorer
from tests.mirec.page.strategies import CHANNELS, random_request, ruled_feeds, seeds, with_random_usage
from tests.mirec.page.test_shortlist import two_stages
from tests.support.feeds import feed_with

GROUP, COST = CHANNELS, CHANNELS + 2


def fill(scores, candidates, pricing, rules=None, **options):
    return fill_page(ContextFreeScorer(scores), candidates, pricing, rules or PageRules(), **options)


@given(ruled_feeds(), seeds)
def test_an_item_pays_the_sum_of_its_constraints_prices(feed, rng):
    scores, candidates = with_random_usage(rng, *random_request(rng))
    prices = rng.normal(size=CHANNELS + 3)
    rules = PageRules.from_settings(feed)

    page = fill(scores, candidates, PricesAndQuotas(prices), rules, page_size=10)

    charged = scores - candidates.usage @ prices[CHANNELS:]
    plain = replace(candidates, usage=None)
    assert page.slots == fill(charged, plain, PricesAndQuotas(prices[:CHANNELS]), rules, page_size=10).slots


@given(ruled_feeds(), seeds)
def test_no_page_exceeds_a_quota_or_a_budget_and_none_is_short_while_a_candidate_fits(feed, rng):
    scores, candidates = with_random_usage(rng, *random_request(rng))
    items, overdraft = rng.integers(4, size=2).tolist()
    budgets = {0: rng.uniform(-1, 5), COST: rng.uniform(-1, 9)}
    quotas = {GROUP: Quota([1.0] * 10, [items] * 10, 0.1, overdraft=overdraft)}
    pricing = PricesAndQuotas(rng.normal(size=CHANNELS + 3), quotas, budgets=budgets)

    def fits(slots, most):
        used = candidates.usage[slots].sum(axis=0, dtype=float)
        in_budget = used[2] <= max(budgets[COST], 0) + 1e-6
        return used[0] <= most and in_budget and (candidates.channel[slots] == 0).sum() <= max(budgets[0], 0)

    assert fits(
        fill(scores, candidates, pricing, PageRules.from_settings(feed), page_size=10).slots,
        items + overdraft,
    )
    slots = fill(scores, candidates, pricing, page_size=10).slots
    left = set(np.flatnonzero(candidates.open).tolist()) - set(slots)
    assert len(slots) == 10 or not any(fits([*slots, each], items) for each in left)


@pytest.mark.parametrize(
    ("limits", "reason"),
    [({"budgets": {2: 3.0}}, "max_total"), ({"quotas": {2: Quota([1.0] * 2, [0.0] * 2, 0.1)}}, "max_share")],
)
def test_a_reserved_slot_skips_an_item_that_a_limit_bars_and_explain_names_the_limit(limits, reason):
    candidates = Candidates(
        np.array([0, 1, 1]), np.ones(3, bool), usage=np.array([[0], [5], [0]], np.float32)
    )
    rules = PageRules.from_settings(feed_with({"posts": {}, "ads": {"reserved_slots": [0]}}))

    page = fill(
        np.array([2.0, 3, 1]),
        candidates,
        PricesAndQuotas(np.zeros(3), **limits),
        rules,
        page_size=2,
        explain=True,
    )

    assert page.slots == [2, 0]
    assert [(each.runner_up.index, each.runner_up.reason) for each in page.explanations] == [(1, reason)] * 2


@pytest.mark.parametrize(("budget", "runs"), [(0, 1), (2, 2)])
def test_a_shortlist_full_of_items_that_a_budget_bars_does_not_shorten_the_page(budget, runs):
    scores = -np.arange(200.0)
    usage = (scores > -100).astype(np.float32)[:, None]
    candidates = Candidates(np.zeros(200, np.int64), np.ones(200, bool), usage=usage)

    page, targets = two_stages(scores, scores, candidates, PricesAndQuotas(np.zeros(2), budgets={1: budget}))

    assert page.slots == [*range(budget), *range(100, 110 - budget)]
    assert len(targets) == runs
