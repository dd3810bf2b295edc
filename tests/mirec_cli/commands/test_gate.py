"""The gate of `mirec train`: which models go live, which are refused, and what is said of them."""

import shutil

import pytest

from export.bundle import export_bundle
from mirec.bundle import load_bundle
from mirec.bundle.folder import kept_models
from mirec.bundle.runs import read_runs
from mirec.wire.times import iso
from models.training.checkpoint import load_checkpoint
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
    assert f"constant guess  0.5000    {comparison.constant.log_loss:.4f}" in outcome.stdout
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
    train(logs, tmp_path / "live", "--until", middle)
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
    pages = shop_pages(0, 50, actions=lambda *given: {"view": None, "stay": 3, **cheap_is_clicked(*given)})
    assert train(logs_of(tmp_path / "logs", pages), tmp_path / "bundle").error is None


def test_a_model_of_coin_flips_is_called_one_and_evaluate_warns_of_pages_it_was_trained_on(tmp_path):
    logs = logs_of(tmp_path / "logs", shop_pages(0, 100, actions=by_chance(0.25)))
    middle = iso(START + 60 * 50)
    trained = train(logs, tmp_path / "bundle", "--until", middle)
    assert "Learned from 50 pages" in trained.stdout
    assert "better than a constant guess" in trained.stderr

    whole = invoke("evaluate", tmp_path / "bundle", logs)
    assert "50 of 100 pages lie within the time that the model was trained on" in whole.stderr
    later = invoke("evaluate", tmp_path / "bundle", logs, "--since", whole.stderr.split()[-1], "--json")
    assert (later.json["pages"], later.json["pages_in_training_time"], later.stderr) == (50, 0, "")


def test_a_feed_that_retrains_by_itself_gets_no_first_model_of_coin_flips(first, tmp_path):
    settings = tmp_path / "settings.toml"
    settings.write_text('[feeds.f]\nmodel = "live"\nretrain = "1d"\n[feeds.f.channels.shop]')
    logs = logs_of(tmp_path / "logs", shop_pages(0, 100, actions=by_chance(0.25)))
    assert "than a constant guess" in train(logs, tmp_path / "live", "--config", settings).error
    assert train(first[0] / "logs", tmp_path / "live", "--config", settings).error is None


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
