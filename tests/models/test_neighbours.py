"""What CAR learns about neighbours, and what the page gains, in a feed unlike the simulator's."""

import numpy as np
import pytest

from export.bundle import export_bundle
from mirec.bundle import RequestScorers, load_bundle
from mirec.bundle.neighbours import NEIGHBOUR_WEIGHTS
from mirec.page import Candidates, PageRules, PricesAndQuotas, Quota, fill_page
from mirec.page.scorers import ContextFreeScorer
from models.evaluation.scoring import PageScorer
from tests.support.feeds import feed_with
from tests.support.news import (
    PAGE_SIZE,
    click_probability,
    expected_clicks,
    greedy_truth,
    items_of,
    news_pages,
)
from tests.support.planted import trained

CLICKS = {"click": 1}
LATER_PAGES = news_pages(150, seed=1)
CANDIDATES = Candidates(np.arange(2).repeat(15), np.ones(30, bool))
NO_PRICES = PricesAndQuotas(np.zeros(2))
NO_RULES = PageRules()


@pytest.fixture(scope="module")
def bundle(tmp_path_factory, one_thread):
    folder = tmp_path_factory.mktemp("news")
    export_bundle(trained(news_pages(1500), folder / "shards", epochs=5), folder / "bundle")
    return load_bundle(folder / "bundle")


def full(bundle, page):
    return bundle.scorer(PageScorer(bundle).request(page), CLICKS)


def greedy(bundle, page):
    scorer = full(bundle, page)
    scorer.look_ahead = None
    return scorer


def pcr(bundle, page):
    return ContextFreeScorer(full(bundle, page).pointwise)


def light(bundle, page):
    return RequestScorers(bundle, PageScorer(bundle).request(page), CLICKS).light_for_page()


def fill(scorer, pricing=NO_PRICES, rules=NO_RULES, **options):
    return fill_page(scorer, CANDIDATES, pricing, rules, page_size=PAGE_SIZE, **options)


def test_it_learns_which_fields_matter_and_in_which_direction(bundle):
    names = [field.name for field in bundle.embed.field_keys.fields]
    weights = dict(
        zip(names, bundle.arrays[NEIGHBOUR_WEIGHTS][:, :-1, 1].T * bundle.car.slopes[1], strict=True)
    )
    assert weights["outlet"][:3] == pytest.approx([-1, -0.6, -0.3], abs=0.3)
    assert weights["story"][:3] == pytest.approx([0.8, 0.4, 0], abs=0.3)
    assert weights["layout"].argmin() == 1
    assert not np.any([weights["region"], weights["colour"]])


def test_pages_get_nearly_the_clicks_of_the_truth_and_looking_ahead_adds_to_them(bundle):
    truth = sum(expected_clicks(page, greedy_truth(page)) for page in LATER_PAGES)
    parts = {
        make: sum(expected_clicks(page, fill(make(bundle, page)).slots) for page in LATER_PAGES) / truth
        for make in (pcr, greedy, full, light)
    }
    assert parts[pcr] < 0.8 < 0.93 < parts[greedy] < parts[full] - 0.01
    assert parts[light] > parts[full] - 0.02


def test_the_first_slot_feels_the_end_of_the_previous_page(bundle):
    learned, true = [], []
    for page in LATER_PAGES[1::2]:
        scorer = full(bundle, page)
        items, earlier = items_of(page)
        learned.append(np.log(scorer.score(0)[0] / scorer.pointwise))
        true.append(np.log(click_probability(items, earlier) / click_probability(items, [])))
    assert np.corrcoef(np.ravel(learned), np.ravel(true))[0, 1] > 0.85


def test_looking_ahead_breaks_no_rule_or_quota(bundle):
    channels = {"articles": {"reserved_slots": [0, 5]}, "clips": {"min_gap": 1, "earliest_slot": 2}}
    rules = PageRules.from_settings(feed_with(channels))
    pricing = PricesAndQuotas(np.array([0.05, -0.05]), {1: Quota([1] * PAGE_SIZE, [2] * PAGE_SIZE, 0.3)})
    for page in LATER_PAGES:
        clips = np.flatnonzero(CANDIDATES.channel[fill(full(bundle, page), pricing, rules).slots])
        assert len(clips) <= 2
        assert not {0, 1, 5} & set(clips)
        assert (np.diff(clips) > 1).all()


def test_an_explanation_says_when_the_next_slot_decided(bundle):
    reasons = set()
    for page in LATER_PAGES[:20]:
        explained = fill(full(bundle, page), explain=True)
        assert explained.slots == fill(full(bundle, page)).slots
        for slot in explained.explanations:
            reasons.add(slot.runner_up.reason)
            assert (slot.runner_up.reason == "next_slot") == (slot.runner_up.slot_score > slot.slot_score)
    assert reasons == {"score", "next_slot"}


def test_a_bundle_knows_when_its_logs_first_showed_each_item(bundle):
    first_shown = {}
    for page in news_pages(1500):
        for item in page.shown_ids():
            first_shown.setdefault(item, page.timestamp_ms / 1000)
    first_shown["never shown"] = np.inf
    rows = bundle.item_rows(list(first_shown), [{}] * len(first_shown))
    np.testing.assert_allclose(rows[:, bundle.embed.live_start + 3], list(first_shown.values()), atol=64)
