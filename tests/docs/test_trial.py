"""Runs the commands of docs/trial.md in order, against real servers, with some traffic after each start."""

import json
import os
import random
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from mirec import Candidate, Client, Event, PlacedItem, RankRequest, User
from mirec.logs.reading import count_pages, read_pages
from tests.support.docs import examples_in
from tests.support.processes import GENEROUS_TIMEOUTS, Server
from tests.support.waiting import wait_for

# Enough for the gate to tell a model from a constant guess.
PAGES = 1500
CHANNELS = {name: [Candidate(f"{name}{n}", 0.1) for n in range(3)] for name in ("products", "videos")}
OWN_PAGE = [PlacedItem("videos2", "videos"), PlacedItem("products2", "products")]


def send_traffic(server):
    """Return how many pages each arm served, by whether they were the caller's own and had a model."""
    chance = random.Random(0)
    kinds = Counter()
    events = []
    with Client(server.url, deadline=20) as client:
        for user in range(PAGES):
            # In a fixed order, the gate could not tell what users like from which slots they click.
            own_page = chance.sample(OWN_PAGE, 2)
            page = client.rank("home", RankRequest(CHANNELS, user=User(user), incumbent=own_page))
            is_own = [item.id for item in page.items] == [item.id for item in own_page]
            kinds[page.arm, is_own, page.model is not None] += 1
            for item in page.items:
                events.append(Event("exposure", page.request_id, item.id, item.channel))
                if chance.random() < (0.6 if item.channel == "videos" else 0.1):
                    events.append(Event("click", page.request_id, item.id))
        client.report("home", events)
    return kinds


@pytest.mark.long
def test_a_team_goes_from_shadow_to_its_own_pages_to_a_twentieth_to_everybody(tmp_path, started):
    env = {
        "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
        "no_proxy": "*",
        "OMP_NUM_THREADS": "1",
    }
    feed, *blocks = examples_in("trial.md")
    config = tmp_path / "mirec.toml"
    config.write_text(feed := GENEROUS_TIMEOUTS + '[archive]\nflush_interval = "1s"\n' + feed)
    logs = tmp_path / "mirec-data/logs/home"
    server = None
    traffic = []
    printed = {}
    for block in blocks:
        if block.startswith(("[", "#")):
            config.write_text(feed + block)
            continue
        for command in re.split(r"\n(?=mirec |curl )", block.strip()):
            if command.startswith("mirec up"):
                if server:
                    server.stop()
                server = started(Server(*command.split()[1:], log=tmp_path / "up.log", cwd=tmp_path))
                env["MIREC_URL"] = server.wait_until_ready().url
                traffic.append(send_traffic(server) if traffic else None)
                continue
            if command.startswith("mirec train"):
                wait_for((logs / "logs.json").exists, 60)
                wait_for(
                    lambda: (
                        count_pages(logs) > PAGES and all(each.shown[0].seen for each in read_pages(logs))
                    ),
                    60,
                )
                assert {(page.experiment, page.arm) for page in read_pages(logs)} == {("logging", "today")}
            if command == "mirec experiment":
                arms = lambda: server.http.get("/v1/feeds/home/experiments/launch").json()["arms"].values()  # noqa: B023, E731
                wait_for(lambda: sum(arm["users"] for arm in arms()) == PAGES, 60)  # noqa: B023
            line = command.replace("http://127.0.0.1:8000", env.get("MIREC_URL", ""))
            run = subprocess.run(
                line, shell=True, cwd=tmp_path, env=os.environ | env, capture_output=True, text=True
            )
            assert run.returncode == 0, line + run.stdout + run.stderr
            printed[command] = run.stdout

    _, own_pages, trial, everybody = traffic
    assert own_pages == {("today", True, False): PAGES}
    assert trial.keys() == {("today", True, False), ("mirec", False, True)}
    assert trial["mirec", False, True] == pytest.approx(0.05 * PAGES, abs=8)
    assert everybody == {(None, False, True): PAGES}
    assert [
        item["id"]
        for item in json.loads(next(text for line, text in printed.items() if "shadow" in line))["items"]
    ] == ["v1", "p1"]
    states = {"": "running", " --stop": "stopped", " --resume": "running", " launch": "ended"}
    for arguments, state in states.items():
        assert printed[f"mirec experiment{arguments}"].startswith(f"launch on home: {state}")
