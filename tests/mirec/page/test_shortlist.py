import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mirec.page import Candidates, PageRules, PricesAndQuotas, Quota, Shortlist, fill_page
from mirec.page.scorers import ContextFreeScorer
from tests.mirec.page.strategies import CHANNELS, random_request, ruled_feeds, seeds, with_random_usage
from tests.support.feeds import feed_with

NO_PRICES = PricesAndQuotas(np.zeros(2))
NO_RULES = PageRules()


def two_stages(light, full, candidates, pricing=NO_PRICES, rules=NO_RULES, *, size=10, per_slot=4):
    """Return the page, and the targets of each run of the full scorer."""
    shortlist = Shortlist(
        ContextFreeScorer(light), candidates, pricing, rules, page_size=size, per_slot=per_slot
    )
    runs = []
    while True:
        runs.append(targets := shortlist.targets)
        # An unscored candidate would win every slot if it were let in.
        scores = np.full(len(full), 1e9)
        scores[targets] = full[targets]
        if page := shortlist.fill(ContextFreeScorer(scores), pricing):
            return page, runs


def two_channels(size, **fields):
    return Candidates(np.repeat([0, 1], size), np.ones(2 * size, bool), **fields)


def crowded_request(rng):
    """Long lists with exclusions, items offered twice, few shops and tags, prices and a tight quota."""
    channel = np.repeat(range(CHANNELS), rng.integers(0, 120, CHANNELS))
    count = len(channel)
    values = {
        "shop": rng.zipf(rng.uniform(1.5, 4), (count, 1)).tolist(),
        "tag": rng.integers(0, rng.integers(3, 60), (count, 2)).tolist(),
    }
    item = rng.integers(0, rng.integers(1, 300), count) if rng.random() < 0.5 else None
    candidates = Candidates(
        channel, rng.random(count) < rng.uniform(0.2, 1.2), item, lambda name, index: values[name][index]
    )
    quota = Quota([1.0] * 15, (np.arange(15) * 0.2 + rng.normal()).tolist(), 0.2, overdraft=rng.integers(5))
    return candidates, PricesAndQuotas(rng.normal(0, 2, CHANNELS), {0: quota} if rng.random() < 0.5 else {})


class PrefersPage:
    """Scores each slot's item of a given page far above all others."""

    def __init__(self, slots, count):
        self.pointwise = np.zeros(count)
        self._slots = slots

    def score(self, slot):
        utility = np.zeros(len(self.pointwise))
        utility[self._slots[slot : slot + 1]] = 1e6
        return utility, np.ones(len(utility))

    def place(self, candidate):
        pass


repeat_limits = st.dictionaries(st.sampled_from(["shop", "tag"]), st.integers(1, 3))


@settings(max_examples=250)
@given(ruled_feeds(), repeat_limits, seeds)
def test_however_wrong_the_light_scorer_no_page_is_shorter_or_loses_a_reserved_slot(feed, limits, rng):
    rules = PageRules.from_settings(feed.model_copy(update={"max_repeats": limits}))
    candidates, pricing = crowded_request(rng)
    light, full = rng.normal(size=(2, len(candidates.open)))
    size = int(rng.integers(1, 15))
    if len(light):
        page, _ = two_stages(light, full, candidates, pricing, rules, size=size, per_slot=1)
        # With every candidate at hand, the same choices are allowed and no further slot can be filled.
        with_all = fill_page(PrefersPage(page.slots, len(light)), candidates, pricing, rules, page_size=size)
        assert page.slots == with_all.slots


@settings(max_examples=150)
@given(ruled_feeds(), seeds)
def test_with_an_exact_light_scorer_the_page_is_that_of_scoring_all(feed, rng):
    rules = PageRules.from_settings(feed)
    candidates, pricing = crowded_request(rng)
    scores = rng.normal(size=len(candidates.open))
    if len(scores):
        page, _ = two_stages(scores, scores, candidates, pricing, rules, per_slot=1)
        assert page == fill_page(ContextFreeScorer(scores), candidates, pricing, rules, page_size=10)


@settings(max_examples=200)
@given(seeds)
def test_leaving_out_the_limits_that_a_shortlist_cannot_reach_changes_no_page(rng):
    scores, candidates = with_random_usage(rng, *random_request(rng, min_per_channel=2))
    among = rng.random(len(scores)) < rng.uniform(0.1, 1)
    cost = 0.9 ** np.arange(10)
    quotas = {
        each: Quota(
            cost.tolist(), (rng.uniform(-1, 6) + 0.2 * cost.cumsum()).tolist(), 0.2, max_items=rng.integers(8)
        )
        for each in (0, CHANNELS, CHANNELS + 1)
    }
    pricing = PricesAndQuotas(
        rng.normal(size=CHANNELS + 3), quotas, budgets={CHANNELS + 2: rng.uniform(-1, 15)}
    )
    whole, reduced = (
        fill_page(ContextFreeScorer(scores), candidates, each, NO_RULES, page_size=10, among=among).slots
        for each in (pricing, pricing.within_reach_of(candidates, among.nonzero()[0]))
    )
    assert reduced == whole


def test_a_limit_is_kept_only_if_the_shortlist_could_exceed_it():
    usage = np.float32([[1, 1, 2.5], [1, 0, 0], [1, 1, 3], [0, 0, 0]])
    two_items = Quota([1.0] * 3, [2.0] * 3, 0.1)
    pricing = PricesAndQuotas(np.zeros(5), dict.fromkeys((0, 2, 3), two_items), budgets={4: 5})
    kept = [pricing.within_reach_of(two_channels(2, usage=usage), np.arange(count)) for count in (2, 3)]
    assert [(list(each.quotas), list(each.budgets)) for each in kept] == [([0], []), ([0, 2], [4])]


def test_places_go_by_priced_score_to_open_candidates_and_every_channel_has_four():
    scores = np.tile(np.linspace(1, 0, 100), 2)
    candidates = two_channels(100)
    candidates.open[100:110] = False
    _, runs = two_stages(scores, scores, candidates, PricesAndQuotas(np.array([0, -5.0])))
    assert [run.tolist() for run in runs] == [[*range(4), *range(110, 146)]]


def test_the_best_channel_gets_no_places_for_slots_that_its_rules_or_its_cap_deny_it():
    scores = np.linspace(1, 0, 200)
    rules = PageRules.from_settings(feed_with({"ads": {"max_per_page": 1}, "posts": {}}))
    capped = PricesAndQuotas(np.zeros(2), {0: Quota([1.0] * 10, [1.5] * 10, 0.1)})
    for options in ({"rules": rules}, {"pricing": capped}):
        _, runs = two_stages(scores, scores, two_channels(100), **options)
        # Four places for its one slot, and two spare.
        assert [run.tolist() for run in runs] == [[*range(6), *range(100, 134)]]


def test_all_and_short_requests_score_every_open_candidate():
    for size, per_slot in ((2000, "all"), (20, 4)):
        scores = np.linspace(1, 0, 2 * size)
        rules = PageRules.from_settings(feed_with({"ads": {"max_per_page": 1}, "posts": {}}))
        _, runs = two_stages(scores, scores, two_channels(size), rules=rules, size=10, per_slot=per_slot)
        assert [len(run) for run in runs] == [2 * size]


def test_even_all_is_cut_where_filling_the_page_would_stall_the_worker():
    scores = np.linspace(1, 0, 5000)
    for size, scored in ((50, 5000), (100, 2500)):
        _, runs = two_stages(scores, scores, two_channels(2500), size=size, per_slot="all")
        assert [len(run) for run in runs] == [scored]


def test_the_controller_gets_unscored_candidates_in_the_units_of_the_full_scorer():
    light = np.tile(np.linspace(1, 0, 100), 2)
    full = light + np.repeat([0.5, -0.25], 100)
    shortlist = Shortlist(
        ContextFreeScorer(light), two_channels(100), NO_PRICES, NO_RULES, page_size=10, per_slot=4
    )
    scorer = ContextFreeScorer(np.where(np.isin(range(200), shortlist.targets), full, 0))
    assert shortlist.fill(scorer, NO_PRICES)
    np.testing.assert_allclose(scorer.pointwise, full)


def test_when_five_shops_have_the_best_4800_each_candidate_is_looked_at_a_few_times_and_few_are_scored():
    looks = []

    def shop(_, index):
        looks.append(index)
        return [index % 5 if index % 2500 < 2400 else index]

    scores = np.tile(np.linspace(1, 0, 2500), 2)
    candidates = two_channels(2500, values_of=shop)
    rules = PageRules(max_repeats={"shop": 2})
    expected = fill_page(ContextFreeScorer(scores), candidates, NO_PRICES, rules, page_size=100)
    assert len(expected.slots) == 100
    assert len(looks) < 1.1 * len(scores)

    page, runs = two_stages(scores, scores, candidates, rules=rules, size=100)
    assert page.slots == expected.slots
    assert [len(run) for run in runs] == [400, 600]
