"""A feed with no model trains on its own logs and gets more clicks, in one `mirec up` with no restart."""

import itertools
import json
import secrets
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import pytest

from mirec import Client, Event
from mirec.logs.reading import count_pages
from simulator.world import World, events_of
from tests.support.processes import GENEROUS_TIMEOUTS, run_mirec
from tests.support.waiting import wait_for

LIVE_FLOOR = 0.18
ADS_FLOOR = 0.08
ADS_CAP = 0.10
SETTINGS = f"""
{GENEROUS_TIMEOUTS}
[archive]
flush_interval = "500ms"
[feeds.home]
model = "bundle"
horizon = "5s"
update_interval = "200ms"
[feeds.home.channels]
products = {{}}
videos = {{}}
live = {{min_share = {LIVE_FLOOR}}}
ads = {{min_share = {ADS_FLOOR}, max_share = {ADS_CAP}}}
"""
# Enough for a first model to pass the gate.
TRAINING_PAGES = 5000
JUDGED_PAGES = 1000


@dataclass
class TrafficTotals:
    """What simulated users saw and clicked, and the model that served each page."""

    clicks: int = 0
    # From the simulator's true probabilities, so free of the noise in sampled clicks.
    expected_clicks: float = 0
    exposures: Counter = field(default_factory=Counter)
    models: list = field(default_factory=list)

    def share(self, channel):
        return self.exposures[channel] / self.exposures.total()


def send_pages(client, world, ticks, *, seed):
    """Request one page for each tick. A seed fixes the users and candidates, and any failure raises."""
    request_rng = np.random.default_rng(seed)
    reaction_rng = np.random.default_rng(seed)
    totals = TrafficTotals()
    events = []
    for _ in ticks:
        request = world.request(request_rng, candidates=40)
        request.request_id = secrets.token_hex(8)
        reply = client.rank("home", request)
        assert "model_failed" not in reply.degraded
        page = [item.id for item in reply.items]
        reactions = world.react(reaction_rng, request, page)
        totals.models.append(reply.model)
        totals.clicks += sum("click" in reaction.actions for reaction in reactions)
        totals.expected_clicks += np.dot(*world.true_probabilities(request, page))
        totals.exposures.update(reaction.channel for reaction in reactions if reaction.seen)
        events += [Event(**event) for event in events_of(request, reactions)]
        if len(totals.models) % 5 == 0:
            assert not client.report("home", events).rejected
            events = []
    client.report("home", events)
    return totals


def train_under_load(client, world, logs, bundle):
    """Train while traffic flows. Return the new model's id, and the model of each page served meanwhile."""
    stop = False

    def steady():
        while not stop:
            time.sleep(0.02)
            yield

    with ThreadPoolExecutor(1) as pool:
        load = pool.submit(send_pages, client, world, steady(), seed=2)
        try:
            model = json.loads(run_mirec("train", logs, "--out", bundle, "--epochs", 4, "--json").stdout)[
                "model"
            ]
            wait_for(lambda: client.feeds()[0].model == model, timeout=60)
            # The prices were fitted to the callers' scores, and need time to adapt to the model's.
            time.sleep(3)
        finally:
            stop = True
        return model, load.result().models


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_feed_learns_from_its_own_logs_and_gets_more_clicks(
    start_server, write_settings, tmp_path, monkeypatch
):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    (tmp_path / "bundle").mkdir()
    server = start_server("up", "--config", write_settings(SETTINGS))
    world = World(items=300, users=60)
    logs = tmp_path / "mirec-data" / "logs" / "home"
    with Client(server.url, deadline=30) as client:
        client.put_items(world.item_records())
        client.put_users(world.user_records())
        before = send_pages(client, world, range(TRAINING_PAGES), seed=0)
        wait_for(lambda: (logs / "logs.json").exists() and count_pages(logs) == TRAINING_PAGES, timeout=60)
        model, during = train_under_load(client, world, logs, tmp_path / "bundle")
        after = send_pages(client, world, range(JUDGED_PAGES), seed=1)

    for name, totals in (("before", before), ("after", after)):
        pages = len(totals.models)
        shares = {channel: round(totals.share(channel), 4) for channel in world.channels}
        print(
            f"{name}: {totals.clicks / pages:.3f} clicks a page, {totals.expected_clicks / pages:.3f} due",
            shares,
        )
    assert [model for model, _ in itertools.groupby(before.models + during + after.models)] == [None, model]
    for totals in (before, after):
        assert totals.share("live") >= 0.95 * LIVE_FLOOR
        assert 0.9 * ADS_FLOOR <= totals.share("ads") <= 1.02 * ADS_CAP
    assert after.expected_clicks / JUDGED_PAGES > 1.1 * before.expected_clicks / TRAINING_PAGES
    assert after.clicks / JUDGED_PAGES > before.clicks / TRAINING_PAGES
