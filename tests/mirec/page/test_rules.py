import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mirec.errors import SettingsError
from mirec.page import Candidates, PageRules, PricesAndQuotas, caller_scorer, fill_page
from mirec.settings.feasibility import open_slots
from tests.mirec.page.strategies import CHANNELS, random_request, ruled_feeds, seeds
from tests.support.feeds import feed_with


def fill(feed, scores, candidates, **options):
    scorer = caller_scorer(scores, [len(scores)])
    pricing = PricesAndQuotas(np.zeros(len(feed.channels)))
    return fill_page(
        scorer, candidates, pricing, PageRules.from_settings(feed), **{"page_size": 10, **options}
    ).slots


def broken_rules(feed, earlier, page):
    """Return the rules that a finished page breaks, checked directly from their documented definitions."""
    broken = []
    for slot, channel in enumerate(page):
        rules = list(feed.channels.values())[channel]
        before = [*earlier, *page[:slot]][::-1]
        run = len(list(itertools.takewhile(channel.__eq__, before)))
        broken += ["earliest_slot"] * (slot < rules.earliest_slot)
        broken += ["min_gap"] * (channel in before[: rules.min_gap])
        broken += ["max_run"] * (rules.max_run is not None and run >= rules.max_run)
        broken += ["max_per_page"] * (
            rules.max_per_page is not None and page.count(channel) > rules.max_per_page
        )
    return broken


@settings(max_examples=150)
@given(ruled_feeds(max_repeats={"tag": 2}), seeds, st.lists(st.integers(-1, CHANNELS - 1), max_size=5))
def test_no_page_breaks_a_rule_or_repeats_an_item(feed, rng, earlier):
    scores, candidates = random_request(rng)
    tags = rng.integers(0, 12, (len(scores), 2)).tolist()
    candidates.item = rng.integers(0, 40, len(scores))
    candidates.values_of = lambda _, index: tags[index]
    slots = fill(feed, scores, candidates, earlier_channels=earlier, page_size=int(rng.integers(1, 15)))
    assert broken_rules(feed, earlier, candidates.channel[slots].tolist()) == []
    assert candidates.open[slots].all()
    assert len(set(candidates.item[slots])) == len(slots)
    assert max(Counter(tag for slot in slots for tag in set(tags[slot])).values(), default=0) <= 2


@settings(max_examples=100)
@given(ruled_feeds(), seeds)
def test_reserved_slots_go_to_their_channel_even_if_it_scores_best_before_them(feed, rng):
    scores, candidates = random_request(rng, min_per_channel=10)
    page = candidates.channel[
        fill(feed, scores + 3 * rng.normal(size=CHANNELS)[candidates.channel], candidates)
    ]
    for index, channel in enumerate(feed.channels.values()):
        assert all(page[slot] == index for slot in channel.reserved_slots if slot < len(page))


@given(ruled_feeds(), seeds)
def test_each_slot_goes_to_the_best_candidate_that_breaks_no_rule(feed, rng):
    unreserved = {name: {**dict(channel), "reserved_slots": ()} for name, channel in feed.channels.items()}
    feed = feed_with(unreserved)
    scores, candidates = random_request(rng)
    expected = []
    for _ in range(10):
        allowed = [
            index
            for index in np.flatnonzero(candidates.open)
            if index not in expected
            and not broken_rules(feed, [], candidates.channel[[*expected, index]].tolist())
        ]
        expected += sorted(allowed, key=lambda index: -scores[index])[:1]
    assert fill(feed, scores, candidates) == expected


@given(ruled_feeds())
def test_start_up_check_counts_the_slots_that_the_best_channel_really_gets(feed):
    first = {**dict(feed.channels["c0"]), "reserved_slots": ()}
    feed = feed_with({"c0": first, "c1": {"reserved_slots": feed.channels["c1"].reserved_slots}})
    candidates = Candidates(np.repeat([0, 1], 10), np.ones(20, bool))
    page = candidates.channel[fill(feed, -np.arange(20.0), candidates)]
    assert np.flatnonzero(page == 0).tolist() == open_slots(feed.channels, "c0", 10)


@pytest.mark.parametrize(
    ("rules", "earlier", "expected"),
    [
        ({"min_gap": 2}, [0, 1], [1, 0, 1, 1]),
        ({"min_gap": 2}, [0, -1, -1], [0, 1, 1, 0]),
        ({"max_run": 3}, [1, 0, 0], [0, 1, 0, 0]),
    ],
)
def test_gaps_and_runs_carry_over_the_page_break(rules, earlier, expected):
    candidates = Candidates(np.repeat([0, 1], 5), np.ones(10, bool))
    feed = feed_with({"ads": rules, "posts": {}})
    slots = fill(feed, -np.arange(10.0), candidates, earlier_channels=earlier, page_size=4)
    assert candidates.channel[slots].tolist() == expected


@pytest.mark.parametrize(
    ("ads", "posts", "message"),
    [
        ({"min_share": 0.3, "max_per_page": 2}, {}, "ads.min_share .* max_per_page it gets at most 2 of"),
        ({"min_share": 0.4, "min_gap": 2, "earliest_slot": 1}, {}, "earliest_slot and min_gap .* at most 3"),
        ({"min_share": 0.8, "max_run": 2}, {}, "max_run it gets at most 7"),
        ({"min_share": 0.01, "earliest_slot": 10}, {}, "at most 0"),
        ({"min_share": 0.9}, {"reserved_slots": [0, 1]}, "other channels' reserved_slots .* at most 8"),
        ({"reserved_slots": [2]}, {"reserved_slots": [2]}, "share slot 2"),
        ({"reserved_slots": [2, 4], "min_gap": 2}, {}, "slot 4, which its min_gap forbids"),
    ],
)
def test_impossible_rules_are_refused_by_name(ads, posts, message):
    with pytest.raises(ValueError, match=message):
        feed_with({"ads": ads, "posts": posts})


def test_live_floor_is_checked_against_the_rules_too():
    feed = feed_with({"ads": {"min_share": 0.2, "max_per_page": 2}, "posts": {}})
    with pytest.raises(SettingsError, match="max_per_page"):
        feed.with_bounds({"ads": {"min_share": 0.21}})
