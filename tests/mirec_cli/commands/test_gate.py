"""The gate of `mirec train` and `export`: which models go live, and why others are refused."""

import random
import shutil

import pytest

from export.bundle import export_bundle
from mirec.bundle import load_bundle
from mirec.bundle.folder import kept_models, read_state, roll_back
from mirec.bundle.runs import read_runs
from mirec.wire.times import iso
from models.training import run as training
from models.training.checkpoint import load_checkpoint
from tests.support.paths import FROZEN_V1
from tests.support.planted import planted_pages
from tests.support.shop import START, cheap_is_clicked, invoke, logs_of, shop_pages, train

pytestmark = pytest.mark.usefixtures("one_thread")
PAGES = 400


def by_chance(rate):
    return lambda features, time, history, rng: {"click": None} if rng.random() < rate else {}


def thinned(share):
    return lambda *given: cheap_is_clicked(*given) if given[-1].random() < share else {}


@pytest.fixture(scope="module")
def first(tmp_path_factory, one_thread):
    folder = tmp_path_factory.mktemp("first")
    logs = logs_of(folder / "logs", shop_pages(0, PAGES))
    return folder, train(logs, folder / "bundle")


@pytest.fixture
def live(first, tmp_path):
    """A bundle with a good model in it."""
    return shutil.copytree(first[0] / "bundle", tmp_path / "live")


def test_a_first_model_is_printed_beside_a_constant_guess(first):
    folder, outcome = first
    (run,) = read_runs(folder / "bundle")
    comparison = run.comparison
    assert (run.outcome, run.model, comparison.pages) == ("accepted", load_bundle(folder / "bundle").id, 48)
    assert comparison.new.auc > 0.75
    assert comparison.new.log_loss < 0.85 * comparison.constant.log_loss
    assert f"constant guess   0.5000    {comparison.constant.log_loss:.4f}" in outcome.stdout
    assert f"callers' scores  {comparison.callers.auc:.4f}" in outcome.stdout
    assert "Warning" not in outcome.stderr


def test_grown_logs_are_compared_on_the_pages_after_the_current_models_last(live, tmp_path):
    (old,) = kept_models(live)
    logs = logs_of(tmp_path / "logs", shop_pages(0, PAGES) + shop_pages(PAGES, 30))
    outcome = train(logs, live)
    run = read_runs(live)[0]
    assert (outcome.error, run.outcome, kept_models(live)) == (None, "accepted", [run.model, old])
    assert (run.comparison.pages, run.comparison.current_may_be_fitted) == (30, False)
    assert f"current model {old}" in outcome.stdout
    later = invoke("evaluate", live, logs, "--since", iso(START + 60 * PAGES), "--json").json
    assert later["pages"] == 30
    assert invoke("rollback", live, "--to", old).error is None
    as_served = invoke("evaluate", live, logs, "--since", iso(START + 60 * PAGES), "--json").json
    assert run.comparison.current.log_loss == pytest.approx(as_served["log_loss"], rel=1e-5)
    # The finished model has seen those pages, and the one that the gate measured had not.
    assert later["log_loss"] < run.comparison.new.log_loss - 0.005


def test_the_new_model_is_as_up_to_date_as_the_current_one_when_they_are_compared(tmp_path):
    # Only the id tells which items are good, and all of them change just as the validation slice starts.
    def pages(first, count):
        def actions(features, time, history, rng):
            return {"click": None} if rng.random() < (0.6 if features["n"] % 2 else 0.05) else {}

        items = range(first, first + 10)
        return shop_pages(first, count, features=lambda item, time: {"n": item}, actions=actions, items=items)

    logs = logs_of(tmp_path / "logs", pages(0, 440) + pages(440, 60))
    train(logs, tmp_path / "live", "--field", "n=ignore", "--until", iso(START + 60 * 470))
    result = train(logs, tmp_path / "live", "--field", "n=ignore", "--json").json
    assert (result["outcome"], result["comparison"]["pages"]) == ("accepted", 30)
    assert result["comparison"]["new"]["auc"] > 0.75


@pytest.mark.parametrize(
    ("actions", "flags", "cause"),
    [
        (
            lambda features, time, history, rng: {"click": None} if time == START + 60 * (PAGES + 7) else {},
            [],
            "the validation pages hold no click event",
        ),
        (thinned(0.1), [], "the click rate has collapsed"),
        (cheap_is_clicked, ["--field", "price=ignore"], "is clearly better"),
        (by_chance(0.17), [], "the click events look random"),
        (
            lambda *given: {"like": None} if cheap_is_clicked(*given) else {},
            [],
            "the logs hold no click event",
        ),
    ],
)
def test_a_worse_model_does_not_replace_a_good_one(live, tmp_path, actions, flags, cause):
    before = kept_models(live)
    outcome = train(logs_of(tmp_path / "logs", shop_pages(PAGES, PAGES, actions=actions)), live, *flags)
    assert cause in outcome.error
    assert kept_models(live) == before
    assert "Wrote" not in outcome.stdout
    run = read_runs(live)[0]
    assert run.outcome == "refused"
    assert cause in run.reason


def test_on_the_same_logs_another_seed_passes_a_worse_model_does_not_and_force_overrides(first, live):
    logs = first[0] / "logs"
    again = train(logs, live, "--seed", 1, "--json").json
    assert (again["outcome"], again["comparison"]["current_may_be_fitted"]) == ("accepted", True)
    refused = train(logs, live, "--field", "price=ignore")
    assert "add --resume --force" in refused.error
    assert load_bundle(live).id == again["model"]

    forced = train(logs, live, "--resume", "--force")
    assert (forced.error, "only because of --force" in forced.stderr) == (None, True)
    assert [run.outcome for run in read_runs(live)] == ["forced", "refused", "accepted", "accepted"]
    assert load_bundle(live).id == read_runs(live)[1].model


def test_a_model_that_is_worse_only_on_a_lesser_weighted_action_is_refused(tmp_path):
    def actions(*given):
        return by_chance(0.3)(*given) | ({"save": None} if cheap_is_clicked(*given) else {})

    settings = tmp_path / "settings.toml"
    settings.write_text(
        '[feeds.f]\nmodel = "live"\nweights = {click = 1, save = 0.5}\n[feeds.f.channels.shop]'
    )
    logs = logs_of(tmp_path / "logs", shop_pages(0, 2 * PAGES, actions=actions))
    middle = iso(START + 60 * PAGES)
    train(logs, tmp_path / "live", "--until", middle, "--config", settings)
    outcome = train(
        logs, tmp_path / "live", "--since", middle, "--field", "price=ignore", "--config", settings
    )
    assert "its log loss on save is" in outcome.error


def test_a_model_that_does_not_say_when_it_was_fitted_is_still_defended(first, tmp_path):
    checkpoint = load_checkpoint(first[0] / "bundle.checkpoint")
    del checkpoint.description.training["first_page_ms"], checkpoint.description.training["last_page_ms"]
    export_bundle(checkpoint, tmp_path / "live")
    later = logs_of(tmp_path / "logs", shop_pages(PAGES, PAGES))
    assert "is clearly better" in train(later, tmp_path / "live", "--field", "price=ignore").error
    assert invoke("evaluate", tmp_path / "live", later, "--json").json["pages_in_training_time"] is None


def test_a_good_model_replaces_one_that_was_forced_from_logs_of_nothing_but_clicks(first, tmp_path):
    logs = logs_of(tmp_path / "logs", shop_pages(-50, 50, actions=by_chance(1)))
    assert train(logs, tmp_path / "live", "--force", "--json").json["outcome"] == "forced"
    assert train(first[0] / "logs", tmp_path / "live", "--json").json["outcome"] == "accepted"


def only_clicks_reported(pages):
    for shown in (shown for page in pages for shown in page.shown):
        shown.seen = bool(shown.actions)
    return pages


@pytest.mark.parametrize(
    ("pages", "cause"),
    [
        (lambda: shop_pages(0, 50, actions=by_chance(0)), "no clicks or other actions"),
        (
            lambda: shop_pages(0, 50, actions=lambda *given: {"click": given[-1].randint(1, 5)}),
            "400 of the 400 items seen have click, so there is nothing to tell apart",
        ),
        (lambda: only_clicks_reported(shop_pages(0, 50)), 'count = "served"'),
        (
            lambda: shop_pages(0, 350) + only_clicks_reported(shop_pages(350, 70)),
            "in the latest pages, ",
        ),
        (
            lambda: shop_pages(0, 200) + shop_pages(200, 100, actions=thinned(0.05)),
            "the click rate has collapsed",
        ),
    ],
)
def test_broken_logs_write_no_first_model(tmp_path, pages, cause):
    outcome = train(logs_of(tmp_path / "logs", pages()), tmp_path / "bundle")
    assert cause in outcome.error
    assert ("--force" in outcome.error) == ("no clicks" not in cause)
    assert [entry.name for entry in tmp_path.iterdir()] == ["logs"]
    # A folder that is waiting for its first model is told why.
    (tmp_path / "bundle").mkdir()
    train(tmp_path / "logs", tmp_path / "bundle")
    assert cause in read_runs(tmp_path / "bundle")[0].reason


def test_an_action_on_every_item_is_no_fault_if_another_varies(tmp_path):
    pages = shop_pages(0, PAGES, actions=lambda *given: {"view": None, "stay": 3, **cheap_is_clicked(*given)})
    assert train(logs_of(tmp_path / "logs", pages), tmp_path / "bundle").error is None


def test_evaluate_warns_of_pages_it_was_trained_on(tmp_path):
    logs = logs_of(tmp_path / "logs", shop_pages(0, 100, actions=by_chance(0.25)))
    middle = iso(START + 60 * 50)
    trained = train(logs, tmp_path / "bundle", "--until", middle, "--force")
    assert "Learned from 50 pages" in trained.stdout

    whole = invoke("evaluate", tmp_path / "bundle", logs)
    assert "50 of 100 pages lie within the time that the model was trained on" in whole.stderr
    later = invoke("evaluate", tmp_path / "bundle", logs, "--since", whole.stderr.split()[-1], "--json")
    assert (later.json["pages"], later.json["pages_in_training_time"], later.stderr) == (50, 0, "")


def scored_pages(click_rate):
    """Pages whose callers' scores are random. `click_rate` gets an item's score, slot and user's number."""
    rng = random.Random(0)
    pages = shop_pages(0, PAGES, actions=by_chance(0))
    for page in pages:
        page.channels["shop"].scores = scores = [rng.uniform(0.02, 0.6) for _ in page.shown]
        for slot, shown in enumerate(page.shown):
            if rng.random() < click_rate(scores[slot], slot, int(page.user_id[1:])):
                shown.actions = {"click": None}
    return pages


@pytest.mark.parametrize(
    ("pages", "cause"),
    [
        (lambda: scored_pages(lambda score, slot, user: 0.25), "better than a constant guess"),
        (lambda: scored_pages(lambda score, slot, user: score), "better than the callers' scores"),
        (lambda: scored_pages(lambda score, slot, user: 0.6 / (1 + slot)), "better than the callers' scores"),
        (
            lambda: scored_pages(lambda score, slot, user: 0.05 + user % 2 / 2),
            "better than the callers' scores",
        ),
        (lambda: shop_pages(0, 40), "cannot be judged on fewer than 10 validation pages"),
    ],
    ids=["random", "by the scores", "by the slot", "by the user", "too few"],
)
def test_a_first_model_that_would_order_pages_no_better_is_refused_by_train_and_export(
    tmp_path, pages, cause
):
    logs = logs_of(tmp_path / "logs", pages())
    export = "export", tmp_path / "live.checkpoint", "--out", tmp_path / "live"
    assert cause in train(logs, tmp_path / "live").error
    assert cause in invoke(*export).error
    assert not (tmp_path / "live").exists()
    assert invoke(*export, "--force", "--json").json["outcome"] == "forced"
    assert len(kept_models(tmp_path / "live")) == 1


def test_a_first_model_that_corrects_the_callers_scores_passes(tmp_path):
    logs = logs_of(tmp_path / "logs", scored_pages(lambda score, slot, user: 0.6 - score))
    assert train(logs, tmp_path / "live").error is None


def test_too_few_pages_to_judge_replace_no_model(live, tmp_path):
    logs = logs_of(tmp_path / "logs", shop_pages(PAGES, 25, actions=by_chance(0.3)))
    assert "cannot be judged" in train(logs, live).error
    assert len(kept_models(live)) == 1


def test_export_judges_a_checkpoint_as_train_does_and_leaves_it_as_it_was(first, live, tmp_path):
    side = train(first[0] / "logs", tmp_path / "side", "--field", "price=ignore", "--force")
    content = (tmp_path / "side.checkpoint").read_bytes()
    assert side.error is None
    assert "is clearly better" in invoke("export", tmp_path / "side.checkpoint", "--out", live).error
    assert (len(kept_models(live)), read_runs(live)[0].outcome) == (1, "refused")
    assert (tmp_path / "side.checkpoint").read_bytes() == content


def test_export_of_an_interrupted_run_gives_a_calibrated_model(first, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(training, "calibrate", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            train(first[0] / "logs", tmp_path / "live")
    exported = invoke("export", tmp_path / "live.checkpoint", "--out", tmp_path / "live", "--json").json
    assert (exported["outcome"], exported["model"]) == ("accepted", load_bundle(first[0] / "bundle").id)


@pytest.mark.parametrize(("flags", "outcome"), [([], "accepted"), (["--field", "price=ignore"], "refused")])
def test_a_run_is_compared_with_a_model_that_was_exported_meanwhile(
    first, tmp_path, monkeypatch, flags, outcome
):
    def export_once(*given):
        monkeypatch.undo()
        assert invoke("export", first[0] / "bundle.checkpoint", "--out", tmp_path / "live").error is None
        return training.distil_light_scorer(*given)

    monkeypatch.setattr(training, "distil_light_scorer", export_once)
    train(first[0] / "logs", tmp_path / "live", "--seed", 1, *flags)
    run, exported = read_runs(tmp_path / "live")
    assert (run.outcome, run.comparison.current_model) == (outcome, exported.model)


def test_a_checkpoint_without_its_logs_is_exported_only_by_force(first, tmp_path):
    logs = shutil.copytree(first[0] / "logs", tmp_path / "logs")
    train(logs, tmp_path / "side")
    moved = logs.rename(tmp_path / "moved")
    export = "export", tmp_path / "side.checkpoint", "--out", tmp_path / "live"
    assert "cannot be judged" in invoke(*export).error
    other = logs_of(tmp_path / "other", shop_pages(7, PAGES))
    assert "made from other pages" in invoke(*export, "--logs", other).error
    assert invoke(*export, "--logs", moved).error is None

    released = "export", FROZEN_V1 / "model.checkpoint", "--out", tmp_path / "old"
    assert "--logs" in invoke(*released).error
    assert invoke(*released, "--force", "--json").json["outcome"] == "forced"
    judged = invoke(*released, "--logs", logs_of(tmp_path / "its", planted_pages(600)), "--json").json
    assert judged["comparison"]["pages"] == 72


def test_what_keeps_the_gate_from_judging_is_a_refusal(first, live, tmp_path, monkeypatch):
    logs = first[0] / "logs"
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mirec.toml").write_text("[feeds")
    assert "without the weights in the settings" in train(logs, live).error
    feed = '[feeds.f]\nmodel = "new"\nchannels.shop = {}\nweights.buy = 1\n'
    (tmp_path / "mirec.toml").write_text(f"{feed}weights.click = 1")
    assert "rankers would refuse it: buy has a weight" in train(logs, tmp_path / "new").error
    (tmp_path / "mirec.toml").write_text(f'{feed}retrain = "1d"')
    assert "none of the actions that have a weight: buy" in train(logs, tmp_path / "new").error
    next(live.glob("*/pcr.onnx")).write_text("damaged")
    assert "cannot be compared with the current one" in train(logs, live).error
    assert train(logs, live, "--force").error is None
    load_bundle(live)


@pytest.fixture
def two_models(first, live):
    assert train(first[0] / "logs", live, "--seed", 1).error is None
    return kept_models(live)


def test_a_rollback_keeps_out_models_of_the_same_logs_until_it_is_unpinned(live, two_models, tmp_path):
    bad, good = two_models
    assert "--unpin" in invoke("rollback", live).stdout
    grown = logs_of(tmp_path / "logs", shop_pages(0, PAGES) + shop_pages(PAGES, 30))
    assert f"model {bad} was rolled back" in invoke("export", f"{live}.checkpoint", "--out", live).error
    assert f"model {bad} was rolled back" in train(grown, live).error
    assert invoke("rollback", live, "--unpin", "--json").json == {"model": good}
    assert train(grown, live, "--resume").error is None


def test_a_model_of_other_logs_ends_the_pin_but_not_if_the_retrainer_made_it(live, two_models, tmp_path):
    roll_back(live)
    later = logs_of(tmp_path / "logs", shop_pages(PAGES, PAGES))
    assert "was rolled back" in train(later, live, "--scheduled").error
    assert train(later, live).error is None
    assert read_state(live).rolled_back is None


def test_a_rollback_during_a_run_stops_its_model_even_if_forced(live, two_models, tmp_path, monkeypatch):
    distil = training.distil_light_scorer
    monkeypatch.setattr(training, "distil_light_scorer", lambda *given: roll_back(live) and distil(*given))
    outcome = train(logs_of(tmp_path / "logs", shop_pages(PAGES, PAGES)), live, "--force")
    assert "a rollback changed" in outcome.error
    assert (kept_models(live), read_runs(live)[0].outcome) == (two_models[::-1], "refused")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--since", "2026-03-02", "--until", "2026-03-02T01:10+01:00"], 10),
        (["--since", "20260302", "--until", str(START + 1)], 1),
        (["--since", "36500d", "--until", "2026-03-02 00:05"], 5),
        (["--since", "1h"], "none of the 400 pages"),
        (["--since", "2026-03-03", "--until", "2026-03-02"], "--until: must be later"),
        (["--until", "last week"], "--until: expected a time"),
    ],
)
def test_a_range_of_time_is_read_in_any_spelling(first, flags, expected):
    outcome = invoke("evaluate", first[0] / "bundle", first[0] / "logs", *flags, "--json")
    assert expected in outcome.error if isinstance(expected, str) else outcome.json["pages"] == expected
