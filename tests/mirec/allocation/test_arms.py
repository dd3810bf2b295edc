"""Arms under their feed's caps, on one worker with no controller."""

from collections import Counter

import numpy as np
import pytest

from mirec.allocation import Allocator
from mirec.allocation.arms import ArmAllocator
from mirec.page import Candidates, Page, PageRules, fill_page
from mirec.page.scorers import ContextFreeScorer
from tests.support.feeds import feed_with

CANDIDATES = Candidates(np.arange(2).repeat(10), np.ones(20, bool))
# Every ad is better than every product, so ads take all that they are allowed.
SCORER = ContextFreeScorer(np.repeat([0.1, 0.2], 10))
IDS = list("abcdefghij")
PAGES = 500


def ads_shares(arms, fixed_ads=None):
    """Serve the arms in turn, and then a fixed page with so many ads. Return each one's share of ads."""
    experiment = {"control": "a", "arms": {name: {"channels": {"ads": ads}} for name, ads in arms.items()}}
    channels = {"products": {}, "ads": {"min_share": 0.05, "max_share": 0.2}}
    feed = feed_with(channels, count="served", experiments={"x": experiment})
    whole = Allocator(feed, "w")
    allocators = {name: ArmAllocator(feed.for_arm(name), "w", whole) for name in arms}
    ads = Counter()
    for number in range(PAGES):
        for name, allocator in allocators.items():
            pricing = allocator.prices_and_quotas("r", 10, number)
            page = fill_page(SCORER, CANDIDATES, pricing, PageRules(), page_size=10)
            served = allocator.record("r", IDS, page, CANDIDATES, number, may_be_retry=False, utility=None)
            ads[name] += sum(served.channels)
        if fixed_ads is not None:
            page = Page(10, [*range(10 - fixed_ads), *range(10, 10 + fixed_ads)])
            whole.record("r", IDS, page, CANDIDATES, number, may_be_retry=False, utility=None)
    return [ads[name] / (10 * PAGES) for name in arms]


@pytest.mark.parametrize(
    ("arms", "fixed_ads", "shares"),
    [
        pytest.param({"a": {}, "b": {"max_share": 0.1}}, None, [0.2, 0.1], id="unused room is not passed on"),
        pytest.param({"a": {}}, 0, [0.2], id="nor is a fixed arm's"),
        pytest.param(
            {"a": {"max_share": 0.3}, "b": {"max_share": 0.1}}, None, [0.3, 0.1], id="own caps that fit"
        ),
        pytest.param({"a": {}}, 3, [0.1], id="an arm gives way to hold the feed's cap"),
        pytest.param({"a": {}}, 5, [0.0515], id="but keeps its floor"),
    ],
)
def test_each_arm_keeps_to_its_own_bounds(arms, fixed_ads, shares):
    assert ads_shares(arms, fixed_ads) == pytest.approx(shares, abs=0.003)


def test_an_arm_with_a_higher_cap_breaks_neither_the_feeds_cap_nor_anothers_floor():
    greedy, other = ads_shares({"a": {"max_share": 1}, "b": {}})
    # The slack is one page.
    assert (greedy + other) / 2 <= 0.2 + 1 / (2 * PAGES)
    assert other >= 0.05
