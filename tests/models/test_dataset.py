"""Preparing logs for training: label leakage, the effects' regression, memory bounds and bad logs."""

import copy

import numpy as np
import pytest
from scipy.special import logit

from mirec.errors import InvalidInputError
from mirec.features.tokens import Tokens, find
from models.dataset import effects, prepare, schema_inference
from models.dataset.effects import EffectEstimator, Factor
from models.dataset.shards import load_shard
from tests.support.planted import planted_pages, prepared

# The network's inputs that are computed from outcomes.
FROM_OUTCOMES = ("items.effects", "items.frequency", "viewers.effects", "viewers.frequency")


def factor(tokens):
    hashes = np.array(tokens, np.uint32)[:, None]
    return Factor(Tokens(hashes, np.ones(hashes.shape, np.float32)), np.array([1.0]), np.arange(len(hashes)))


def effect_of(table, token):
    return table.logits[find(table.tokens, np.array([token], np.uint32))[0], 0]


def test_no_feature_knows_its_own_label_or_a_later_one(tmp_path, monkeypatch):
    # Turn off cut histories, which legitimately depend on earlier clicks in the same block.
    monkeypatch.setattr(prepare, "_CUT_HISTORY_RATE", 0)
    pages = planted_pages(200)
    first = prepared(pages, tmp_path / "first")
    unchanged = 6
    changed_from = sum(file.pages for file in first.training[: unchanged - 1])
    # Outcomes move among each page's items, which leaves the overall rates as they were.
    altered = copy.deepcopy(pages)
    for page in altered[changed_from:]:
        page.shown[0].actions, page.shown[1].actions = page.shown[1].actions, page.shown[0].actions
    second = prepared(altered, tmp_path / "second")
    shards = [[load_shard(file.path) for file in dataset.training] for dataset in (first, second)]

    def same(number, column):
        return np.array_equal(shards[0][number][column], shards[1][number][column])

    assert not same(unchanged - 1, "targets.actions")
    inputs = set(shards[0][0]) - {"targets.actions", "targets.values"}
    assert all(same(number, column) for number in range(unchanged) for column in inputs)
    assert not any(same(unchanged, column) for column in FROM_OUTCOMES)


def test_validation_is_the_latest_pages_and_the_served_effects_include_it(tmp_path):
    pages = planted_pages(88) + planted_pages(12, seed=1, first_user=1000)
    dataset = prepared(pages, tmp_path)
    (validation,) = dataset.validation
    assert validation.pages == 12
    assert not load_shard(validation.path)["viewers.frequency"].any()
    late_user = dataset.profile.encoder.viewers.tokenize([pages[-1].user_id], [{}]).hashes[:, 0]
    assert find(dataset.effects.viewer.tokens, late_user)[0] > 0


def test_an_item_is_not_credited_for_its_keen_users():
    # Items 1 and 2 are equally good, but 1 is mostly shown to user 7, who clicks 8 times in 10.
    rows = [(1, 7, 0.8)] * 900 + [(1, 8, 0.2)] * 100 + [(2, 7, 0.8)] * 100 + [(2, 8, 0.2)] * 900
    items, users, rates = zip(*rows, strict=True)
    estimator = EffectEstimator(np.zeros(1))
    estimator.observe(
        [factor(items), factor(users)], (np.arange(2000) % 10 / 10 < rates)[:, None].astype(float)
    )
    fitted = estimator.effects()
    assert effect_of(fitted.item, 1) - effect_of(fitted.item, 2) == pytest.approx(0, abs=0.05)
    assert effect_of(fitted.viewer, 7) - effect_of(fitted.viewer, 8) == pytest.approx(
        2 * logit(0.8), abs=0.05
    )
    assert effect_of(fitted.item, 3) == 0


def test_rows_folded_into_the_prior_still_count(monkeypatch):
    monkeypatch.setattr(effects, "_MAX_BUFFERED_ENTRIES", 100)
    estimator = EffectEstimator(np.zeros(1))
    for rate in (0.3, 0.3, 0.3, 0.5):
        estimator.observe(
            [factor([1] * 500), factor([0] * 500)], (np.arange(500) < 500 * rate)[:, None].astype(float)
        )
    assert effect_of(estimator.effects().item, 1) == pytest.approx(logit(0.35), abs=0.02)


def test_logs_beyond_every_memory_bound_are_still_encoded_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(schema_inference, "_MAX_ENTITIES", 40)
    monkeypatch.setattr(prepare, "_MAX_SHARD_PAGES", 7)
    dataset = prepared(planted_pages(120), tmp_path)
    files = dataset.training + dataset.validation
    assert max(file.pages for file in files) == 7
    assert sum(file.targets for file in files) == 120 * 6
    assert [field.name for field in dataset.profile.encoder.schema.item_fields] == ["colour", "price", "tags"]


def test_one_absurd_value_does_not_set_the_scale(tmp_path):
    pages = planted_pages(400)
    usual = prepared(pages, tmp_path).profile.encoder.schema.mean_values["purchase"]
    pages[0].shown[0].actions = {"click": None, "purchase": 1e300}
    dataset = prepared(pages, tmp_path)
    assert usual < dataset.profile.encoder.schema.mean_values["purchase"] < 2 * usual
    assert load_shard(dataset.training[0].path)["targets.values"][0, 0] == 100


def test_logs_that_cannot_teach_anything_say_why(tmp_path):
    pages = planted_pages(30)
    with pytest.raises(InvalidInputError, match="at least 20 pages, but the logs hold 5"):
        prepared(pages[:5], tmp_path)
    with pytest.raises(InvalidInputError, match="no feature 'color'"):
        prepared(pages, tmp_path, overrides={"color": "category"})
    for shown in (shown for page in pages for shown in page.shown):
        shown.actions = {}
    with pytest.raises(InvalidInputError, match="no clicks"):
        prepared(pages, tmp_path)
