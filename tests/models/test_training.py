"""Training on synthetic logs with known rates, and the calibration and metrics used to evaluate it."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from export.bundle import export_bundle
from mirec.bundle import RequestScorers, load_bundle
from mirec.bundle.light import linear_part
from mirec.logs.records import NO_FEATURES, LoggedChannel, LoggedItems, Shown
from models.evaluation.metrics import auc
from models.evaluation.report import evaluate
from models.evaluation.scoring import PageScorer
from models.training.calibration import Observed, fit_offsets, fit_slope
from tests.support.planted import logged_items, planted_pages, raw, trained

pytestmark = pytest.mark.usefixtures("one_thread")


def bundle_from(pages, folder, *, epochs):
    export_bundle(trained(pages, folder / "shards", epochs=epochs), folder / "bundle")
    return load_bundle(folder / "bundle")


@pytest.fixture(scope="module")
def bundle(tmp_path_factory, one_thread):
    pages = planted_pages(1500)
    # On these pages, only the user's features reveal their colour.
    for page in pages[::2]:
        page.history = LoggedItems()
    return bundle_from(pages, tmp_path_factory.mktemp("planted"), epochs=8)


def test_a_taste_is_learned_and_carries_over_to_new_users(bundle):
    report = evaluate(bundle, planted_pages(1500, seed=1, first_user=600), "click")
    # The true probabilities score about 0.82. A model that only learns to avoid ads scores 0.58.
    assert report.auc > 0.78
    assert report.ndcg_at_10 > 0.82
    assert report.channels["goods"].predicted_over_observed == pytest.approx(1, abs=0.12)
    assert report.channels["ads"].predicted / report.channels["ads"].rows < 0.02
    assert report.values["purchase"].predicted_over_observed == pytest.approx(1, abs=0.12)
    assert report.seen.predicted_over_observed == pytest.approx(1, abs=0.06)


def test_where_neighbours_do_not_matter_the_model_has_no_effects_of_them(bundle):
    assert bundle.description.schema.neighbours
    assert bundle.car.neighbours is None


def test_being_seen_depends_on_the_slot(bundle):
    seen = np.mean(
        [PageScorer(bundle).heads_as_shown(page)[:, 0] for page in planted_pages(20, seed=1)], axis=0
    )
    assert seen == pytest.approx([1, 1, 0.5, 0.5, 0.5, 0.5], abs=0.08)


def test_the_light_scorer_is_fitted_to_the_full_model(bundle, monkeypatch):
    requests = list(map(PageScorer(bundle).request, planted_pages(100, seed=1)))

    def error():
        pairs = [
            (
                RequestScorers(bundle, each, {"click": 1}).light().score(0)[0],
                bundle.scorer(each, {"click": 1}).score(0)[0],
            )
            for each in requests
        ]
        return np.abs(np.diff(np.hstack(pairs), axis=0)).mean()

    fitted = error()
    monkeypatch.setattr(bundle, "light_weights", linear_part(bundle.arrays))
    assert fitted < min(0.03, error() / 2)


def test_weights_change_the_page_without_retraining(bundle):
    (page,) = planted_pages(1)
    # For a user who likes red: a cheap red item, an expensive red one and an expensive blue one.
    page.channels = {"goods": LoggedChannel(*logged_items([3, 57, 59]))}
    page.user_features = raw(likes="red")
    page.user_id = "new"
    request = PageScorer(bundle).request

    def utility(**weights):
        return bundle.scorer(request(page), weights).score(0)[0]

    clicks = utility(click=1)
    money = utility(purchase=1)
    # The true click rates are 0.6, 0.6 and 0.1, and the true expected revenues 1.4, 17.6 and 3.
    assert min(clicks[:2]) > 3 * clicks[2]
    assert money[1] > 3 * max(money[0], money[2])
    assert utility(click=2, purchase=0.1, unheard_of=5) == pytest.approx(2 * clicks + 0.1 * money, rel=1e-5)


def bare(page):
    """The page without its user, features, view tracking or positions."""
    channels = {name: LoggedChannel(c.ids, [NO_FEATURES] * len(c.ids)) for name, c in page.channels.items()}
    shown = [Shown(slot.channel, slot.rank, None, slot.actions) for slot in page.shown]
    known = {"user_id": None, "user_features": NO_FEATURES, "history": LoggedItems()}
    unordered = {"has_positions": False, "upstream_order": False}
    return msgspec.structs.replace(page, channels=channels, shown=shown, **known, **unordered)


def single(page):
    """The page reduced to its first shown item."""
    first = page.shown[0]
    offered = page.channels[first.channel]
    span = slice(first.rank, first.rank + 1)
    channels = {first.channel: LoggedChannel(offered.ids[span], offered.features[span])}
    return msgspec.structs.replace(
        page, channels=channels, shown=[Shown(first.channel, 0, None, first.actions)]
    )


def with_gaps(page):
    """The page with an empty channel in front. Every third page also shows nothing."""
    shown = page.shown if page.timestamp_ms % 3000 else []
    return msgspec.structs.replace(page, channels={"down": LoggedChannel(), **page.channels}, shown=shown)


@pytest.mark.parametrize(("strip", "count"), [(bare, 200), (single, 200), (with_gaps, 20)])
def test_thin_logs_give_a_model_that_serves_full_requests(tmp_path, strip, count):
    pages = [strip(page) for page in planted_pages(count)]
    bundle = bundle_from(pages, tmp_path, epochs=1)
    assert evaluate(bundle, pages, "click").predicted_over_observed == pytest.approx(1, abs=0.3)
    filled = PageScorer(bundle, {"click": 1}).fill(planted_pages(1, seed=1)[0], 7)
    assert sorted(filled.slots) == list(range(7))


def test_a_model_of_single_items_scores_an_item_alike_in_any_list(tmp_path):
    scorer = PageScorer(bundle_from([single(page) for page in planted_pages(400)], tmp_path, epochs=2))
    (page,) = planted_pages(1, seed=1)
    in_list = scorer.heads_as_shown(page)[-1]
    page.shown = page.shown[-1:]
    assert in_list[0] == 1
    assert scorer.heads_as_shown(single(page))[0] == pytest.approx(in_list, rel=1e-5)


def test_calibration_undoes_overconfidence_and_each_channels_bias():
    random = np.random.default_rng(0)
    truth = random.normal(-2, 1, 200_000)
    channels = random.integers(1, 3, 200_000)
    labels = (random.random(len(truth)) < expit(truth)).astype(float)
    assert fit_slope(Observed(truth * 1.25, labels, channels)) == pytest.approx(0.8, abs=0.02)
    biased = Observed(truth + np.array([0, 0.4, -0.2])[channels], labels, channels)
    unknown, first, second = fit_offsets(biased, 1, 3, is_value=False)
    assert (first, second) == pytest.approx((-0.4, 0.2), abs=0.03)
    assert first < unknown < second


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 5)), max_size=30))
def test_auc_is_the_share_of_pairs_in_the_right_order(rows):
    pairs = [(a > b) + (a == b) / 2 for clicked, a in rows if clicked for other, b in rows if not other]
    labels, scores = np.array(rows, float).reshape(-1, 2).T
    assert auc(labels, scores) == (pytest.approx(np.mean(pairs)) if pairs else None)
