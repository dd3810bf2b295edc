"""The changing world, the ranker that knows the truth, and the study of rankers against it."""

import numpy as np
import pytest

from mirec.settings.values import DAY_SECONDS
from simulator.changing_world import ChangingWorld
from simulator.logs import simulated_pages
from simulator.ranking_study import EXPLORING, FROZEN, LIVE, PCR, UPSTREAM, compare_rankers
from simulator.scorers import TRUTH, TrueScorer, draw_request
from simulator.world import FIRST_DAY, World
from tests.support.paths import DEMO_BUNDLE


def on_day(day):
    return ChangingWorld().at(FIRST_DAY + day * DAY_SECONDS + 1)


@pytest.mark.parametrize("day", [0, 4, 9])
def test_a_fifth_of_the_catalogue_is_new_each_day_and_the_rest_only_loses_appeal(day):
    before, after = on_day(day), on_day(day + 1)
    kept = np.flatnonzero(np.equal(before.catalogue.ids, after.catalogue.ids))
    assert len(kept) == 0.8 * len(after.catalogue.ids) == len(set(before.item_index) & set(after.item_index))
    assert all(before.catalogue.features(item) == after.catalogue.features(item) for item in kept)
    lost = before.log_odds(np.array(0), kept, None) - after.log_odds(np.array(0), kept, None)
    assert lost == pytest.approx(np.log(2) / 2)


def test_logs_of_the_changing_world_offer_the_items_of_their_day():
    for page in simulated_pages(ChangingWorld(), 40):
        if not page.earlier.ids:
            assert set(page.shown_ids()) <= set(ChangingWorld().at(page.timestamp_ms / 1000).item_index)


@pytest.mark.parametrize("world", [World, ChangingWorld])
def test_the_true_scorer_gives_the_probabilities_by_which_users_react(world):
    rng = np.random.default_rng(0)
    drawn = draw_request(world(), rng, FIRST_DAY + 3.7 * DAY_SECONDS)
    scorer, slots, scores = TrueScorer(drawn), rng.permutation(60)[:30].tolist(), []
    for slot, candidate in enumerate(slots):
        p_click, p_seen = scorer.score(slot)
        scores.append((p_seen[candidate], p_click[candidate]))
        scorer.place(candidate)
    np.testing.assert_allclose(
        np.transpose(scores), drawn.world.true_probabilities(drawn.request, drawn.ids(slots))
    )


def test_car_earns_its_place_in_the_demos_world():
    clicks = compare_rankers(DEMO_BUNDLE, "demo", 250, seed=5).clicks
    assert clicks[UPSTREAM] < clicks[PCR] < clicks[FROZEN] / 1.045
    assert 0.88 < clicks[LIVE] / clicks[TRUTH] < 1


@pytest.mark.long
def test_live_learning_follows_the_changing_world():
    clicks = compare_rankers(DEMO_BUNDLE, "changing", 10_000, seed=5).clicks
    assert min(clicks[EXPLORING], clicks[LIVE]) > 1.08 * clicks[FROZEN]
    # Exploring gains 0.12% on average here, with a standard deviation of 0.17%, so either may come first.
    assert clicks[EXPLORING] > 0.997 * clicks[LIVE]
