"""With one setting, `mirec up` takes a feed from its callers' scores to its own model."""

import secrets

import numpy as np
import pytest

from mirec import Client, Event
from simulator.world import World, events_of
from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

SETTINGS = f"""
{GENEROUS_TIMEOUTS}
[feeds.home]
retrain = "20s"
# Enough for a first model to be clearly better than a constant guess on the gate's pages.
retrain_min_pages = 5000
channels = {{ products = {{}}, videos = {{}}, live = {{}}, ads = {{}} }}
"""


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_feed_gets_its_own_model_and_keeps_it_when_clicks_stop(start_server, write_settings):
    server = start_server("up", "--config", write_settings(SETTINGS))
    world = World(items=300, users=60)
    rng = np.random.default_rng(0)

    def serve(pages, *, clicks):
        for _ in range(pages):
            request = world.request(rng, candidates=40)
            request.request_id = secrets.token_hex(8)
            reply = client.rank("home", request)
            events = events_of(request, world.react(rng, request, [item.id for item in reply.items]))
            client.report("home", [Event(**each) for each in events if clicks or each["type"] == "exposure"])
            assert "model_failed" not in reply.degraded
        return reply.model

    def latest_run(outcome):
        runs = client.overview("home").models.runs
        assert "failed" not in [run.outcome for run in runs], runs
        return next((run for run in runs if run.outcome == outcome), None)

    with Client(server.url, deadline=30) as client:
        client.put_items(world.item_records())
        client.put_users(world.user_records())
        assert serve(4999, clicks=True) is None
        wait_for(
            lambda: (
                client.overview("home").retraining.detail == "the logs have 4,999 of the 5,000 pages needed"
            ),
            60,
        )
        serve(1, clicks=True)
        accepted = wait_for(lambda: latest_run("accepted"), timeout=300, interval=1)
        wait_for(lambda: serve(1, clicks=True) == accepted.model)

        serve(1500, clicks=False)
        refused = wait_for(lambda: latest_run("refused"), timeout=300, interval=1)
        assert "click" in refused.reason
        assert serve(1, clicks=False) == accepted.model
        wait_for(lambda: client.overview("home").retraining.is_stalled)
        assert client.overview("home").drift.features == []

    assert server.stop() == 0
    assert "Traceback" not in server.output()
