"""Offline evaluation of a logged page gives the same scores that the ranker served."""

import json

import numpy as np
import pytest

from mirec import Client, Event
from mirec.bundle import load_bundle
from mirec.logs.reading import count_pages, read_pages
from models.evaluation.scoring import PageScorer
from simulator.world import World
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS, run_mirec
from tests.support.waiting import wait_for

SETTINGS = f"""
{GENEROUS_TIMEOUTS}
[archive]
flush_interval = "100ms"
[feeds.home]
model = {json.dumps(str(DEMO_BUNDLE))}
count = "served"
learn_live = false
channels = {{products = {{}}, videos = {{}}, live = {{}}, ads = {{}}}}
"""


def varied_requests(world):
    """Yield requests with stored, inline, malformed and unknown features, histories and sessions."""
    rng = np.random.default_rng(0)
    user = world.user_records()[0].id
    for number in range(24):
        request = world.request(rng, user_id=user, history=5 * (number % 2), inline=number % 3 == 0)
        request.session_id = f"session-{number // 3}"
        request.channels["products"][0].features = {"price": "12.5", "tags": "39,68", "unused": 1}
        request.channels["videos"][0].id = f"unknown-{number}"
        if number % 4 == 0:
            request.channels["live"] = []
        yield request


def test_http_and_evaluate_give_a_logged_page_the_same_scores(start_server, write_settings, tmp_path):
    server = start_server("up", "--config", write_settings(SETTINGS))
    world = World()
    served = {}
    with Client(server.url, deadline=20) as client:
        client.put_items(world.item_records())
        client.put_users(world.user_records())
        for request in varied_requests(world):
            served[request.request_id] = items = client.rank("home", request).items
            client.report("home", [Event("click", request.request_id, items[1].id, user_id=request.user.id)])
    logs = tmp_path / "mirec-data" / "logs" / "home"
    wait_for(lambda: (logs / "logs.json").exists() and count_pages(logs) == len(served), timeout=60)

    pages = list(read_pages(logs))
    scorer = PageScorer(load_bundle(DEMO_BUNDLE), {"click": 1})
    assert any(page.earlier.ids for page in pages)
    assert any(len(page.history.ids) > 5 for page in pages)
    for page in pages:
        over_http = [item.score for item in served[page.request_id]]
        assert scorer.heads_as_shown(page)[:, 1] == pytest.approx(over_http, abs=1e-5)
    predicted = json.loads(run_mirec("evaluate", DEMO_BUNDLE, logs, "--json").stdout)["actions"]["click"][
        "predicted"
    ]
    assert predicted == pytest.approx(
        sum(item.score for items in served.values() for item in items), rel=1e-4
    )
