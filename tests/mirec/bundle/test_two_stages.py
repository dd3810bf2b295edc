"""The light scorer, and scoring a shortlist, with real bundles."""

import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from benchmarks.shortlist import CASES, SimulatedPages
from mirec.bundle import RequestScorers, ScoringRequest, load_bundle
from mirec.bundle.embedding import CompiledEmbedding, Embedding
from mirec.bundle.light import LIGHT_WEIGHTS, linear_part
from mirec.kernels import compiled
from mirec.live import ItemEvidence, LiveInputs
from mirec.settings.feeds import SHORTLIST_PER_SLOT
from simulator.world import World
from tests.support.paths import DEMO_BUNDLE, FROZEN_V1, RELEASED_DEMO_BUNDLE

WORLD = World()
ITEMS = WORLD.item_records()[::50]
KNOTS = [knot for each in load_bundle(DEMO_BUNDLE).description.schema.score_knots.values() for knot in each]
WEIGHTS = {"click": 1.0, "stay": 0.01}
seeds = st.integers(0, 2**32).map(np.random.default_rng)


def random_request(embed, rng):
    """A request with empty and unknown channels, unknown items, missing scores and a previous page."""

    def rows(count):
        chosen = [ITEMS[index] for index in rng.integers(len(ITEMS), size=count)]
        known = [record if rng.random() < 0.9 else None for record in chosen]
        return embed.item_rows(
            [str(each and each.id) for each in known], [each.features if each else {} for each in known]
        )

    channels = rng.permutation([*WORLD.channels, "unknown"]).tolist()
    sizes = [int(rng.integers(1, 60)), *rng.choice([0, 1, 40], 4).tolist()]
    earlier = int(rng.integers(3))
    return ScoringRequest(
        channels,
        sizes,
        rows(sum(sizes)),
        rng.choice([np.nan, -1, 5, *KNOTS[::9], *rng.uniform(0, 0.1, 20)], sum(sizes)),
        rows(rng.choice([0, 1, 50])),
        rng.choice([None, "nobody", WORLD.population.ids[1]]),
        WORLD.population.features(1) if rng.random() < 0.7 else {},
        {"hour": rng.uniform(0, 24)},
        rng.uniform(0, 1e9),
        rows(earlier),
        channels[:earlier],
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@given(st.integers(0, 2**32))
def test_the_compiled_embedding_is_that_of_the_training_encoder(demo_bundle, seed):
    arguments = demo_bundle.description, demo_bundle.arrays
    ours, oracle = (
        embed(random_request(embed, np.random.default_rng(seed)))
        for embed in (CompiledEmbedding(*arguments, compiled), Embedding(*arguments))
    )
    for name, found, expected in zip(ours._fields, ours, oracle, strict=True):
        if found is not None or expected is not None:
            np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=name)


@given(seeds)
def test_a_candidate_has_the_same_scores_on_a_shortlist_as_among_all(demo_bundle, rng):
    request = random_request(demo_bundle, rng)
    targets = np.flatnonzero(rng.random(len(request.rows)) < rng.random())
    listed = RequestScorers(demo_bundle, request, WEIGHTS).full(targets)
    everyone = demo_bundle.scorer(request, WEIGHTS)
    np.testing.assert_allclose(listed.pointwise[targets], everyone.pointwise[targets], rtol=1e-4)
    for slot, candidate in enumerate(targets[:12].tolist()):
        scores, expected = (np.take(scorer.score(slot), targets, axis=1) for scorer in (listed, everyone))
        np.testing.assert_allclose(scores, expected, rtol=1e-4)
        listed.place(candidate)
        everyone.place(candidate)


@given(seeds, st.booleans())
def test_a_pages_predictions_are_the_bundles_own_whatever_has_been_learned(demo_bundle, rng, if_seen):
    request = random_request(demo_bundle, rng)
    frozen = demo_bundle.scorer(request, WEIGHTS)
    request.live = LiveInputs(ItemEvidence.empty(len(demo_bundle.actions)), None, 0, 1, explore=2)
    scorers = RequestScorers(demo_bundle, request, WEIGHTS)
    live = scorers.full(np.arange(len(request.rows)))
    page, expected = rng.permutation(len(request.rows))[:5].tolist(), []
    for slot, candidate in enumerate(page):
        heads = frozen.heads(slot)[:, candidate]
        assert live.heads(slot)[1, candidate] > heads[1]
        expected.append(heads[1:4] * (1 if if_seen else heads[0]))
        frozen.place(candidate)
        live.place(candidate)
    predicted = scorers.predicted_page(live, page, if_seen=if_seen)
    np.testing.assert_allclose(expit(predicted.values[:, 1:]), expected, rtol=1e-4)


def test_a_released_bundle_uses_its_linear_part():
    bundle = load_bundle(FROZEN_V1 / "bundle")
    assert LIGHT_WEIGHTS not in bundle.arrays
    np.testing.assert_array_equal(bundle.light_weights, linear_part(bundle.arrays))


@pytest.mark.parametrize(("path", "light_loss"), [(DEMO_BUNDLE, 0.008), (RELEASED_DEMO_BUNDLE, 0.025)])
def test_two_stages_lose_under_a_thousandth_and_light_pages_are_in_the_same_units(path, light_loss):
    bundle = load_bundle(path)
    losses = SimulatedPages(bundle, seed=2).losses(CASES["prices and rules"], 150, SHORTLIST_PER_SLOT)
    assert losses.shortlist < 0.001
    assert losses.shortlist < losses.light_alone < light_loss
    assert losses.light_over_full == pytest.approx(1, abs=0.04)


def test_a_shortlist_of_thousands_is_varied_enough_for_the_page(demo_bundle):
    losses = SimulatedPages(demo_bundle, seed=2).losses(CASES["3,000 candidates"], 15, SHORTLIST_PER_SLOT)
    assert losses.shortlist < 0.001


def test_calibration_removes_a_bias_of_the_light_scorer_and_leaves_the_shortlists_scorer_alone():
    bundle = load_bundle(DEMO_BUNDLE)
    bundle.light_weights[:, -1] += 0.7
    scorers = RequestScorers(bundle, random_request(bundle, np.random.default_rng(0)), WEIGHTS)
    biased = scorers.light().pointwise
    losses = SimulatedPages(bundle, seed=2).losses(CASES["prices"], 100, SHORTLIST_PER_SLOT)
    assert losses.light_over_full == pytest.approx(1, abs=0.04)
    np.testing.assert_array_equal(scorers.light().pointwise, biased)
