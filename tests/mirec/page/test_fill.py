from dataclasses import astuple

import numpy as np
import pytest
from hypothesis import given

from mirec.page import Candidates, PageRules, PricesAndQuotas, Quota, caller_scorer, fill_page
from tests.mirec.page.strategies import CHANNELS, random_request, seeds
from tests.support.feeds import feed_with

NAN = np.nan


class FatigueScorer:
    """A scorer in which each item placed lowers the utilities of its channel by `fatigue`."""

    def __init__(self, utility, channel, *, p_seen=1.0, fatigue=0.0):
        self.pointwise = np.array(utility, float)
        self._utility = np.array(utility, float)
        self._channel = np.array(channel)
        self._p_seen = p_seen
        self._fatigue = fatigue

    def score(self, slot):
        return self._utility, np.full(self._utility.shape, self._p_seen, float)

    def place(self, candidate):
        self._utility = self._utility - self._fatigue * (self._channel == self._channel[candidate])


def fill(
    utility, channel, *, prices=(0, 0), quotas=None, rules=None, size=10, explain=False, item=None, **scoring
):
    candidates = Candidates(np.array(channel, int), np.ones(len(channel), bool), item)
    pricing = PricesAndQuotas(np.array(prices, float), quotas or {})
    scorer = FatigueScorer(utility, channel, **scoring)
    return fill_page(scorer, candidates, pricing, rules or PageRules(), page_size=size, explain=explain)


def test_slot_goes_to_the_best_p_seen_times_utility_less_price():
    # 0.5 × (1.0 − 0.4) = 0.30, 1 × (0.8 − 0.4) = 0.40 and 1 × (0.25 + 0.1) = 0.35.
    page = fill([1.0, 0.8, 0.25], [0, 0, 1], prices=[0.4, -0.1], p_seen=[0.5, 1, 1])
    assert (page.slots, page.utility) == ([1, 2, 0], [0.8, 0.25, 1.0])


def test_candidates_are_scored_again_after_each_slot():
    page = fill([1.0, 0.9, 0.75], [0, 0, 1], fatigue=0.4)
    assert (page.slots, page.utility) == ([0, 2, 1], [1.0, 0.75, 0.5])


def test_item_offered_twice_appears_once_under_the_channel_where_it_does_best():
    assert fill([0.5, 0.1, 0.4], [0, 0, 1], prices=[0, -0.2], item=np.array([7, 8, 7])).slots == [2, 1]


def test_no_candidates_give_an_empty_page():
    assert fill([], []).slots == []


@pytest.mark.parametrize("bad", [NAN, np.inf])
def test_score_that_is_not_finite_raises_rather_than_pick_at_random(bad):
    with pytest.raises(FloatingPointError):
        fill([0.5, bad, 0.1], [0, 0, 1])


@given(seeds)
def test_one_sort_gives_the_same_page_as_the_loop(rng):
    scores, candidates = random_request(rng)
    scores = scores.round(1)
    pricing = PricesAndQuotas(rng.integers(-2, 3, CHANNELS) / 2)
    sorted_page, looped = (
        fill_page(scorer, candidates, pricing, PageRules(), page_size=10)
        for scorer in (caller_scorer(scores, [len(scores)]), FatigueScorer(scores, candidates.channel))
    )
    assert sorted_page == looped


@pytest.mark.parametrize(
    ("scores", "sizes", "expected"),
    [
        ([NAN] * 5, [3, 0, 2], [1, 1 / 2, 1 / 3, 1, 1 / 2]),
        ([NAN, 5, NAN, 2], [4], [5, 5, 5, 2]),
        ([8, 4, 6, NAN, NAN, NAN], [2, 1, 3], [8, 4, 6, 7, 5, 5]),
    ],
)
def test_list_order_stands_in_for_missing_scores(scores, sizes, expected):
    assert caller_scorer(np.array(scores), sizes).pointwise.tolist() == pytest.approx(expected)


def test_explanation_gives_the_arithmetic_of_the_slot():
    first, _, last = fill(
        [1.0, 0.9, 0.3], [0, 0, 1], prices=[0.2, 0], p_seen=0.5, fatigue=0.7, explain=True
    ).explanations
    assert astuple(first) == (1.0, 0.5, 0.2, 0.4, (1, 0.9, pytest.approx(0.35), "score"))
    assert astuple(last) == (0.9, 0.5, 0.2, pytest.approx(0), None)


def rules_of(first=None, second=None, **settings):
    return PageRules.from_settings(feed_with({"first": first or {}, "second": second or {}}, **settings))


@pytest.mark.parametrize(
    ("reason", "slot", "options"),
    [
        ("price", 0, {"prices": [0.6, 0]}),
        ("max_share", 1, {"quotas": {0: Quota([1, 1], [1, 1], 0.1)}}),
        ("earliest_slot", 0, {"rules": rules_of({"earliest_slot": 1})}),
        ("min_gap", 1, {"rules": rules_of({"min_gap": 1})}),
        ("max_run", 1, {"rules": rules_of({"max_run": 1})}),
        ("max_per_page", 1, {"rules": rules_of({"max_per_page": 1})}),
        ("reserved_slots", 0, {"rules": rules_of(second={"reserved_slots": [0]})}),
    ],
)
def test_explanation_says_why_a_better_candidate_lost_and_changes_nothing(reason, slot, options):
    page, plain = (fill([1.0, 0.9, 0.5], [0, 0, 1], size=2, explain=on, **options) for on in (True, False))
    assert page.slots == plain.slots
    assert page.slots[slot] == 2
    assert (page.explanations[slot].runner_up.index, page.explanations[slot].runner_up.reason) == (
        slot,
        reason,
    )


def test_explanation_names_a_repeated_feature():
    candidates = Candidates(np.zeros(3, int), np.ones(3, bool), values_of=lambda _, index: ["aab"[index]])
    scorer = caller_scorer(np.array([3.0, 2, 1]), [3])
    rules = rules_of(max_repeats={"shop": 1})
    page = fill_page(scorer, candidates, PricesAndQuotas(np.zeros(2)), rules, page_size=3, explain=True)
    assert (page.slots, page.explanations[1].runner_up.reason) == ([0, 2], "max_repeats")
