"""The retrainer on real logs, with real training processes that are ended early."""

import asyncio
import json
import sys
import time

import psutil
import pytest
from msgspec.structs import replace

from mirec.bundle.folder import kept_models, roll_back, write_files
from mirec.bundle.runs import Run, read_runs, record_run
from mirec.logs.writing import write_pages
from mirec.settings import load_settings
from mirec_cli.retraining.feed import FeedRetrainer
from tests.support.planted import planted_pages
from tests.support.processes import run_mirec, running
from tests.support.waiting import wait_for

SETTINGS = """
[feeds.home]
retrain = "1d"
retrain_min_pages = 100
retrain_min_actions = 50
channels = { goods = {}, clips = {}, ads = {} }
"""
HOUR = 3600


@pytest.fixture
def config(write_settings):
    return write_settings(SETTINGS)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "mirec-data/models/home").mkdir(parents=True)
    return folder


def ago_ms(seconds):
    return round((time.time() - seconds) * 1000)


def write_logs(config, count, *, age=2 * HOUR, clicks=True):
    pages = planted_pages(count)
    for page in pages:
        page.timestamp_ms = ago_ms(age) + page.timestamp_ms // 1000
        page.shown = [shown if clicks else replace(shown, actions={}) for shown in page.shown]
    write_pages(config.parent / "mirec-data/logs/home", pages, overwrite=True)


def step(config):
    """Take the first step of a retrainer that has just started, and return its status."""
    retrainer = FeedRetrainer(config, load_settings(config), "home")
    asyncio.run(retrainer.step())
    return retrainer.status


def test_it_says_what_the_logs_still_lack(config, folder):
    assert step(config).detail == "the logs have 0 of the 100 pages needed"
    for age in (0, 29 * 24 * HOUR):
        write_logs(config, 100, age=age)
        assert step(config).detail == "the logs have 0 of the 100 pages needed"
    write_logs(config, 100, clicks=False)
    assert step(config).detail == "the logs have 0 of the 50 clicks or other actions needed"
    write_logs(config, 100)
    record_run(folder, Run(ago_ms(1.5 * HOUR), "refused", "worse"))
    assert step(config).detail == "the logs have 0 of the 10 pages needed since the last run"


def test_a_restart_keeps_the_schedule(config, folder):
    write_logs(config, 100)
    record_run(folder, run := Run(ago_ms(3 * HOUR), "accepted"))
    status = step(config)
    assert (status.state, status.next_at) == ("scheduled", run.ended_ms / 1000 + 24 * HOUR)


def test_after_a_rollback_it_waits_for_the_operator(config, folder):
    _, bad = (write_files(folder, {"a.bin": content}) for content in (b"good", b"bad"))
    roll_back(folder)
    write_logs(config, 100)
    status = step(config)
    assert (status.state, status.pinned, status.is_stalled, read_runs(folder)) == ("waiting", True, True, [])
    assert status.detail == f"model {bad} was rolled back; to resume, run mirec rollback {folder} --unpin"
    run_mirec("rollback", folder, "--unpin")
    write_logs(config, 10)
    assert step(config).detail == "the logs have 10 of the 100 pages needed"


def test_a_missing_extra_or_an_unusable_folder_blocks_it(config, folder, monkeypatch):
    folder.rmdir()
    folder.touch()
    status = step(config)
    assert status.is_stalled
    assert str(folder) in status.detail
    monkeypatch.setitem(sys.modules, "torch", None)
    assert "pip install '.[train]'" in step(config).detail


@pytest.mark.long
def test_an_error_of_training_is_recorded_and_tried_again_soon(config, folder):
    write_logs(config, 100)
    (folder / "notes.txt").touch()

    result = run_mirec("retrain", "--config", config, "--once", "--json", check=False)

    (run,) = read_runs(folder)
    assert (result.returncode, run.outcome) == (1, "failed")
    assert run.reason.endswith("is not a bundle and holds notes.txt: choose a new or empty folder")
    assert json.loads(result.stdout)["feeds"]["home"]["status"]["next_at"] == run.ended_ms / 1000 + 300


def start_training(start_command, config):
    """Start a retrainer, and return it with its training process once that runs its own program."""
    retrainer = start_command("retrain", "--config", config)
    parent = psutil.Process(retrainer.pid)
    (training,) = wait_for(lambda: running(parent.children(), " train "), 60)
    return retrainer, training


def test_a_run_excludes_others_stops_with_the_retrainer_and_fails_if_that_is_killed(
    start_command, config, folder
):
    write_logs(config, 100)
    retrainer, training = start_training(start_command, config)
    assert training.nice() == 19
    assert not [each for each in psutil.Process(retrainer.pid).memory_maps() if "torch" in each.path]
    assert step(config).state == "training"
    assert retrainer.stop() == 0
    assert not training.is_running()
    assert read_runs(folder) == []

    retrainer, training = start_training(start_command, config)
    retrainer.kill()
    wait_for(lambda: step(config).state == "scheduled")
    (run,) = read_runs(folder)
    assert (run.outcome, run.reason[:20]) == ("failed", "training was cut off")


def test_training_that_is_killed_is_recorded(start_command, config, folder):
    write_logs(config, 100)
    _, training = start_training(start_command, config)
    training.kill()
    (run,) = wait_for(lambda: read_runs(folder))
    assert (run.outcome, run.reason) == ("failed", "training was killed, perhaps for lack of memory")


@pytest.mark.long
def test_once_trains_only_when_a_run_is_due(config, folder):
    write_logs(config, 300)
    first, second = (run_mirec("retrain", "--config", config, "--once").stdout for _ in range(2))
    (model,) = kept_models(folder)
    assert f"gave model {model} (accepted)" in first
    assert second.startswith("home: The next training is due at")
