"""Training on vectors, times, text and rare actions, judged on later pages of items never seen."""

import json
import math
import random

import numpy as np
import pytest

from export.bundle import export_bundle
from mirec.bundle import load_bundle
from mirec.bundle.embedding import Embedding
from mirec.bundle.runs import read_runs
from mirec.logs.records import NO_FEATURES, LoggedChannel, Shown
from mirec.wire.times import iso
from models.dataset.actions import ActionChoice, choose_actions
from models.evaluation.metrics import auc
from models.evaluation.scoring import PageScorer
from models.training.checkpoint import load_checkpoint
from tests.support.paths import FROZEN_V2
from tests.support.planted import planted_pages, raw
from tests.support.shop import cheap_is_clicked, invoke, logs_of, shop_pages, train

pytestmark = pytest.mark.usefixtures("one_thread")
_BASIS = np.random.default_rng(0).normal(size=(6, 96))
_WORDS = [f"word{n}" for n in range(50)]


def topics(item):
    return np.random.default_rng(item).normal(size=6)


def title(item):
    rng = random.Random(item)
    return " ".join([rng.choice(["Cycling:", "Baking:", "Tax:"]), *rng.sample(_WORDS, 4)])


def published(item, time):
    return time - random.Random(item).randrange(2 * 86_400)


def sigmoid(logit):
    return 1 / (1 + math.exp(-logit))


def like_the_last_clicks(features, time, history):
    if not history:
        return sigmoid(-3)
    taste = np.sum([each["v"] for each in history[-10:]], axis=0)
    return sigmoid(
        7 * np.dot(taste, features["v"]) / np.linalg.norm(taste) / np.linalg.norm(features["v"]) - 3
    )


# Each has the kind expected, an item's features, and the true probability of a click.
WORLDS = {
    "a long vector": (
        "vector",
        lambda item, time: {"v": (topics(item) @ _BASIS).round(3).tolist()},
        lambda features, time, history: sigmoid(np.dot(features["v"], _BASIS[0]) / 60 - 1.5),
    ),
    "likeness to the history": (
        "vector",
        lambda item, time: {"v": np.random.default_rng(item).normal(size=16).round(3).tolist()},
        like_the_last_clicks,
    ),
    "a time": (
        "time",
        lambda item, time: {"v": 1000 * published(item, time)},
        lambda features, time, history: 0.03 + 0.6 * math.exp((features["v"] / 1000 - time) / 30_000),
    ),
    "text": (
        "text",
        lambda item, time: {"v": title(item)},
        lambda features, time, history: 0.5 if "Cycling" in features["v"] else 0.05,
    ),
}


@pytest.mark.parametrize("world", WORLDS)
def test_a_feature_is_learned_nearly_as_well_as_the_truth_allows(world, tmp_path):
    kind, features, probability = WORLDS[world]
    truth = []

    def actions(each, time, history, rng):
        chance = probability(each, time, history)
        truth.append((rng.random() < chance, chance))
        return {"click": None} if truth[-1][0] else {}

    logs = logs_of(tmp_path / "logs", shop_pages(0, 600, features=features, actions=actions))
    truth.clear()
    new_items = range(5000, 7000)
    later = shop_pages(10_000, 400, features=features, actions=actions, items=new_items)
    assert train(logs, tmp_path / "bundle", "--json", epochs=12).json["fields"] == {"v": kind}
    report = invoke("evaluate", tmp_path / "bundle", logs_of(tmp_path / "later", later), "--json").json
    best = auc(*np.array(truth, float).T)
    assert best > 0.75
    assert report["auc"] > best - 0.04
    assert json.loads((tmp_path / "bundle" / "manifest.json").read_text())["version"] == 2


def pages_of_every_kind(count):
    def features(item, time):
        known = {"v": topics(item).round(2).tolist(), "at": iso(published(item, time)), "title": title(item)}
        return {
            "price": 5 + item % 90,
            "url": f"https://shop.example/{item}/{time}",
            **(known if item % 9 else {}),
        }

    pages = shop_pages(0, count, features=features)
    for number, page in enumerate(pages):
        page.user_features = raw(joined=f"20{10 + number % 10}-05-01", taste=topics(number % 40).tolist())
    return pages


def test_training_says_how_it_read_each_feature_and_which_it_ignored(tmp_path):
    lines = train(
        logs_of(tmp_path / "logs", pages_of_every_kind(60)), tmp_path / "bundle"
    ).stdout.splitlines()
    assert {
        "Read as a number: price",
        "Read as a time, by its age at the request: at, user.joined",
        "Read as a vector: v, user.taste",
        "Read as text, by its words: title",
        "Ignored features (a different value every time): url",
    } <= set(lines)


def test_the_second_formats_of_bundle_and_checkpoint_still_give_their_scores(tmp_path):
    export_bundle(load_checkpoint(FROZEN_V2 / "model.checkpoint"), tmp_path)
    expected = json.loads((FROZEN_V2 / "model_scores.json").read_text())
    without_kernels = load_bundle(tmp_path)
    without_kernels.embed = Embedding(without_kernels.description, without_kernels.arrays)
    for bundle in (load_bundle(FROZEN_V2 / "bundle"), load_bundle(tmp_path), without_kernels):
        page = PageScorer(bundle, {"click": 1}).fill(pages_of_every_kind(300)[-1], 6)
        assert page.slots == expected["slots"]
        assert page.utility == pytest.approx(expected["utility"], rel=1e-4)
    (run,) = read_runs(FROZEN_V2 / "bundle")
    assert (run.model, run.outcome) == (load_bundle(FROZEN_V2 / "bundle").id, "accepted")


def test_a_model_of_single_items_is_trained_and_has_the_newest_format(tmp_path):
    pages = planted_pages(200)
    for page in pages:
        goods = page.channels["goods"]
        page.channels = {"goods": LoggedChannel(goods.ids[:1], goods.features[:1])}
        page.shown = [Shown("goods", 0, True, page.shown[0].actions)]
        page.user_features = NO_FEATURES
    train(logs_of(tmp_path / "logs", pages), tmp_path / "bundle", "--force")
    assert json.loads((tmp_path / "bundle" / "manifest.json").read_text())["version"] == 2


def test_a_weighted_action_is_learned_however_rare(tmp_path, monkeypatch):
    def actions(features, time, history, rng):
        taken = {f"common{n}": None for n in range(8) if rng.random() < 0.2}
        if features["tier"] == "premium" and rng.random() < 0.12:
            taken["signup"] = None
        return taken | cheap_is_clicked({"price": 0}, time, history, rng)

    def features(item, time):
        return {"tier": "premium" if item % 2 else "basic"}

    logs = logs_of(tmp_path / "logs", shop_pages(0, 400, features=features, actions=actions))
    (tmp_path / "mirec.toml").write_text(
        '[feeds.home]\nmodel = "bundle"\nretrain = "1d"\nweights = { signup = 40, share = 1 }\n'
        "channels.shop = {}"
    )
    monkeypatch.chdir(tmp_path)
    output = train(logs, "bundle", epochs=12).stdout
    assert "items seen have signup:" in output
    assert "Ignored actions (has a weight, but is not in the logs): share" in output
    assert "Ignored actions (beyond the first 8; name it with --action): common" in output
    (page,) = shop_pages(400, 1, features=features, actions=actions, items=range(5000, 5008))
    bundle = load_bundle(tmp_path / "bundle")
    utility, _ = bundle.scorer(PageScorer(bundle).request(page), {"signup": 40}).score(0)
    is_premium = np.array([int(item[1:]) % 2 == 1 for item in page.channels["shop"].ids])
    assert utility[is_premium].mean() == pytest.approx(4.8, rel=0.25)
    assert utility[~is_premium].mean() < 1


@pytest.mark.parametrize("arm_model", ["", 'model = "candidate"'])
def test_an_action_that_only_an_arm_weights_is_learned(tmp_path, write_settings, arm_model):
    def actions(features, time, history, rng):
        taken = {name: None for name in ("save", "share") if rng.random() < 0.1}
        return taken | cheap_is_clicked(features, time, history, rng)

    config = write_settings(
        '[feeds.home]\nmodel = "bundle"\nchannels.shop = {}\n'
        '[feeds.home.experiments.x]\ncontrol = "a"\narms.a = {}\n'
        f"[feeds.home.experiments.x.arms.b]\nweights.save = 2\n{arm_model}"
    )
    out = config.with_name("candidate" if arm_model else "bundle")
    logs = logs_of(tmp_path / "logs", shop_pages(0, 100, actions=actions))
    assert train(logs, out, "--config", config, "--action", "click", "--force").error is None
    assert set(load_bundle(out).actions) == {"click", "save"}


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        (ActionChoice(), [*"abcdef", "purchase", "click"]),
        (ActionChoice(weighted=("i",)), [*"abcde", "i", "purchase", "click"]),
        (ActionChoice(weighted=tuple("abcdefghi")), [*"abcdefghi", "click"]),
        (ActionChoice(named=("h",), weighted=("b",)), ["b", "h"]),
    ],
)
def test_named_and_weighted_actions_come_first_then_clicks_and_those_with_values(choice, expected):
    counts = {name: 100 - n for n, name in enumerate([*"abcdefghi", "purchase", "click"])}
    learned, ignored = choose_actions(counts, {"purchase"}, choice)
    assert list(learned) == expected
    assert ignored.keys() == counts.keys() - set(expected)


def test_a_mistake_in_naming_actions_or_settings_is_named(tmp_path):
    logs = logs_of(tmp_path / "logs", shop_pages(0, 30))
    assert "no 'buy'; they have click" in train(logs, tmp_path / "bundle", "--action", "buy").error
    (tmp_path / "other.toml").write_text('[feeds.home]\nmodel = "elsewhere"\n[feeds.home.channels.shop]\n')
    assert "no feed in" in train(logs, tmp_path / "bundle", "--config", tmp_path / "other.toml").error
