"""Processes of format version 1 work beside today's. They are run from the repository's history."""

import io
import subprocess
import sys
import tarfile
from collections import Counter

import pytest

from mirec.logs.reading import read_pages
from tests.support.calls import offered, rank
from tests.support.paths import FROZEN_V1, ROOT
from tests.support.processes import GENEROUS_TIMEOUTS, Process, Server, run_mirec
from tests.support.waiting import wait_for

VERSION_1 = "be8079a"
FEED = "/v1/feeds/home"
SETTINGS = """
[feeds.home]
horizon = "3650d"
update_interval = "200ms"
[feeds.home.channels]
posts = {}
live = {min_share = 0.2}
ads = {max_share = 0.1}
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The command that runs version 1."""
    archive = subprocess.run(["git", "archive", VERSION_1], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        pytest.skip(f"this clone does not have commit {VERSION_1}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return ["env", f"PYTHONPATH={folder}", sys.executable, "-P", "-m", "mirec_cli"]


@pytest.fixture
def config(valkey, write_settings):
    return write_settings(f'redis_url = "{valkey.url}"\n' + GENEROUS_TIMEOUTS + SETTINGS)


def visit(server, seen):
    channels = {"posts": offered("p", 10), "live": offered("l", 20)[10:], "ads": offered("a", 10)}
    page = rank(server.http, channels=channels)
    events = [
        {
            "type": "exposure",
            "request_id": page["request_id"],
            "item_id": item["id"],
            "channel": item["channel"],
        }
        for item in page["items"]
    ]
    assert server.http.post(f"{FEED}/events", json={"events": events}).json()["accepted"] == 10
    seen.update(event["channel"] for event in events)
    return page["degraded"]


def wait_until_counted(server, seen):
    def counts():
        channels = server.http.get(f"{FEED}/completeness").json()["channels"]
        return Counter({name: channel["exposures"] for name, channel in channels.items()})

    wait_for(lambda: counts() == seen)
    assert server.http.get(f"{FEED}/overview").json()["status"]["events"]["set_aside"] == {}


def test_released_rankers_keep_their_bounds_alone_and_beside_new_ones(
    released, config, started, start_command, start_server, tmp_path
):
    start_command("controller", "--config", config)
    old = started(
        Server("serve", "--config", config, log=tmp_path / "old.log", cwd=tmp_path, program=released)
    )
    new = start_server("serve", "--config", config)
    old.wait_until_ready()
    assert "views_overdue" not in old.http.get("/openapi.json").text
    seen = Counter()

    def bounds_are_met(servers):
        degraded = [flag for server in servers * 5 for flag in visit(server, seen)]
        assert seen["ads"] <= 0.1 * seen.total() + 10 * len(servers)
        return not degraded and seen["live"] >= 0.195 * seen.total() and seen["ads"] >= 0.085 * seen.total()

    for servers, exposures in (([old], 3000), ([old, new], 9000)):
        wait_for(lambda s=servers, n=exposures: bounds_are_met(s) and seen.total() > n, timeout=60)
        wait_until_counted(old, seen)


def test_released_controller_and_archiver_pass_over_receipts(
    released, config, started, start_server, tmp_path
):
    started(Process([*released, "controller", "--config", config], tmp_path / "old.log"))
    server = start_server("serve", "--config", config)
    seen = Counter()
    for _ in range(20):
        visit(server, seen)
    wait_until_counted(server, seen)
    server.stop()
    subprocess.run([*released, "archive", "--config", config, "--once"], check=True, capture_output=True)
    assert len(list(read_pages(tmp_path / "mirec-data/logs/home"))) == 20


@pytest.mark.long
def test_live_learning_takes_the_new_rankers_pages_and_leaves_the_released_ones_alone(
    released, valkey, write_settings, started, start_command, start_server, tmp_path
):
    with_model = SETTINGS.replace("[feeds.home]", f'[feeds.home]\nmodel = "{FROZEN_V1 / "bundle"}"')
    config = write_settings(f'redis_url = "{valkey.url}"\n' + GENEROUS_TIMEOUTS + with_model)
    old_controller = started(Process([*released, "controller", "--config", config], tmp_path / "first.log"))
    old = started(
        Server("serve", "--config", config, log=tmp_path / "old.log", cwd=tmp_path, program=released)
    )
    new = start_server("serve", "--config", config)
    old.wait_until_ready()
    seen = Counter()

    def visit_both():
        for server in [old, new] * 10:
            visit(server, seen)
        for server in (old, new):
            wait_until_counted(server, seen)

    def learned():
        return new.http.get(f"{FEED}/overview").json()["rankers"]["live"]["events"]

    visit_both()
    assert valkey.client.keys("*:live*") == []
    assert old_controller.stop() == 0
    # Otherwise the new controller would learn from those of the events that are recent enough.
    valkey.client.delete(*valkey.client.keys("*:served/*"))
    controller = start_command("controller", "--config", config)
    visit_both()
    wait_for(lambda: learned() == 100)
    assert old.http.get(f"{FEED}/overview").json()["rankers"]["workers"] == 2
    for process in (old, new, controller, old_controller):
        assert process.stop() == 0
        assert "Traceback" not in process.output()
    run_mirec("archive", "--config", config, "--once", cwd=tmp_path)
    assert len(list(read_pages(tmp_path / "mirec-data/logs/home"))) == 40
