"""When a run is due, and the settings and checks of retraining."""

import sys

import pytest

from mirec.bundle.runs import Run, record_run
from mirec.errors import SettingsError
from mirec.settings import load_settings
from mirec_cli.preflight import preflight
from mirec_cli.retraining.schedule import next_run_at, past_runs

DAY = 86400
FEED = '[feeds.home]\nretrain = "1d"\nchannels.a = {}\n'


@pytest.mark.parametrize(
    ("outcomes", "wait"),
    [
        (["accepted", "failed"], DAY),
        (["forced"], DAY),
        (["failed", "accepted", "failed"], 300),
        (["failed"] * 3, 1200),
        (["refused", "failed"], 3600),
        (["refused"] * 2, 7200),
        (["refused"] * 20, DAY),
    ],
)
def test_the_wait_follows_from_the_latest_runs(outcomes, wait):
    assert next_run_at([Run(5000, outcome) for outcome in outcomes], DAY) == 5 + wait


def test_a_run_from_the_future_does_not_put_off_the_next():
    assert next_run_at(past_runs([Run(10**13, "accepted")], now=5), DAY) == 0


def test_the_setting_alone_gives_a_feed_a_model_folder_in_the_data_folder(write_settings, tmp_path):
    path = write_settings(FEED + FEED.replace("home", '".."') + "[feeds.plain]\nchannels.a = {}")
    feeds = load_settings(path, environ={}, data_dir=tmp_path / "data").feeds
    models = tmp_path / "data/models"
    assert [feed.model for feed in feeds.values()] == [models / "home", models / "%2E.", None]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FEED + "log_sample = 0", "retrain needs logs"),
        (FEED + 'model = "m"\n' + FEED.replace("home", "b") + 'model = "m"', "home and b share a model"),
    ],
)
def test_settings_that_cannot_work_are_refused(write_settings, text, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(write_settings(text), environ={})


def test_check_expects_no_model_yet_and_names_the_missing_extra(write_settings, tmp_path, monkeypatch):
    def findings():
        return {each.check: each for each in preflight(write_settings(FEED))}

    assert findings()["model of home"].result == findings()["retraining of home"].result == "ok"
    (folder := tmp_path / "mirec-data/models/home").mkdir(parents=True)
    record_run(folder, Run(0, "refused", "no clicks"))
    assert findings()["model of home"].result == "ok"

    monkeypatch.setitem(sys.modules, "torch", None)
    finding = findings()["retraining of home"]
    assert finding.result == "failed"
    assert "needs torch: in mirec's folder, run pip install '.[train]'" in finding.detail
