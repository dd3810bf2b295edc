"""The simulated world and the logs generated from it."""

import numpy as np
import pytest

from simulator.logs import simulated_pages
from simulator.world import World, events_of


@pytest.fixture(scope="module")
def world():
    return World()


def test_demo_world_is_the_one_that_the_packaged_model_was_trained_on(world):
    assert world.item_records()[0].features == {
        "topic": "home",
        "tags": ["home", "travel"],
        "rating": 3.5,
        "shop": "products-0",
        "price": 14.11,
    }
    assert world.user_records()[0].features == {"age": 33, "segment": "viewer", "follows": ["cars"]}


def test_larger_world_starts_with_the_same_items_and_users(world):
    larger = World(items=5000, users=1500)
    features = {record.id: record.features for record in larger.item_records()}
    assert all(features[record.id] == record.features for record in world.item_records())
    assert larger.user_records()[:1000] == world.user_records()


@pytest.mark.parametrize("candidates", [1, 60, 1500])
def test_request_offers_distinct_items_best_first(world, candidates):
    request = world.request(np.random.default_rng(0), candidates=candidates, history=50)
    assert len({offer.id for offers in request.channels.values() for offer in offers}) == candidates
    assert all(
        offers == sorted(offers, key=lambda offer: -offer.score) for offers in request.channels.values()
    )
    assert len(set(request.user.history)) == 50


def test_people_scroll_and_click_as_often_as_the_truth_says(world):
    rng = np.random.default_rng(0)
    request = world.request(rng)
    page = [offer.id for offer in request.channels["videos"][:10]]
    events = [event for _ in range(2000) for event in events_of(request, world.react(rng, request, page))]
    p_seen, p_click = world.true_probabilities(request, page)
    for kind, expected in (("exposure", p_seen), ("click", p_seen * p_click)):
        counts = np.bincount([event["position"] for event in events if event["type"] == kind], minlength=10)
        assert counts / 2000 == pytest.approx(expected, abs=0.035)


def test_item_is_clicked_less_after_one_of_its_topic_even_on_the_page_before(world):
    request = world.request(np.random.default_rng(0))
    topics = {record.id: record.features["topic"] for record in world.item_records() if record.id[0] == "v"}
    alike = next(name for name in topics if topics[name] == topics["v0"] and name != "v0")
    unlike = next(name for name in topics if topics[name] != topics["v0"])
    after_alike, after_unlike = (
        world.true_probabilities(request, ["v0"], [name])[1] for name in (alike, unlike)
    )
    assert after_alike < 0.7 * after_unlike


def test_logs_are_repeatable_and_histories_hold_only_earlier_clicks():
    world = World(users=5)
    pages = list(simulated_pages(world, 150))
    clicked = set()
    assert pages == list(simulated_pages(world, 150))
    for page in pages:
        assert {(page.user_id, item) for item in page.history.ids} == {
            click for click in clicked if click[0] == page.user_id
        }
        assert not set(page.earlier.ids) & set(page.shown_ids())
        clicked |= {
            (page.user_id, item)
            for item, slot in zip(page.shown_ids(), page.shown, strict=True)
            if slot.actions
        }
    assert clicked
    assert any(page.earlier.ids for page in pages)
