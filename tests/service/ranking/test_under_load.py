"""Light pages in a burst, and large requests beside small ones, on a real server."""

import json
import select
from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest

from simulator.world import World
from tests.support.calls import burst, offered, rank, read_reply, send_request
from tests.support.paths import DEMO_BUNDLE
from tests.support.waiting import wait_for

MANY = [f"c{number}" for number in range(32)]
SETTINGS = f"""
[serving]
redis_deadline = "5s"
max_queue = "{{max_queue}}"
[feeds.home]
model = "{DEMO_BUNDLE}"
count = "served"
max_repeats.shop = 1
[feeds.home.channels]
products.max_share = 0.1
videos.max_run = 2
live.earliest_slot = 1
ads.reserved_slots = [3]
[feeds.wide]
model = "{DEMO_BUNDLE}"
count = "served"
shortlist_per_slot = "all"
[feeds.wide.channels]
ads.max_share = 0.1
""" + "".join(f"{name}.min_share = 0\n" for name in MANY)


@pytest.fixture
def serve(start_server, write_settings, valkey):
    def start(max_queue):
        settings = write_settings(SETTINGS.format(max_queue=max_queue))
        return start_server("serve", "--config", settings, env={"MIREC_REDIS_URL": valkey.url})

    return start


def test_a_burst_gets_light_pages_with_the_same_units_rules_and_caps_and_the_operator_is_told(serve):
    server = serve("60ms")
    request = World().request(np.random.default_rng(0), candidates=120, history=10, inline=True)
    channels = {
        name: [{"id": c.id, "score": c.score, "features": c.features} for c in each]
        for name, each in request.channels.items()
    }
    shops = {c["id"]: c["features"].get("shop") for each in channels.values() for c in each}
    body = {"channels": channels, "user": {"id": "u"}}
    alone = [rank(server.http, **body) for _ in range(3)]
    assert not any("scoring" in page for page in alone)

    # The server mints the ids. A caller's own earns room under a cap only once Redis has confirmed it as new.
    bodies = [{**body, "session_id": n} for n in range(100)]
    replies = burst(server, [("POST /v1/feeds/home/rank", each) for each in bodies])
    pages = [json.loads(text) for status, _, text in replies if status == 200]
    light = [page for page in pages if page.get("scoring") == "light"]
    assert len(light) >= 5
    for page in light:
        order = [item["channel"] for item in page["items"]]
        assert (len(order), order[3], page["degraded"]) == (10, "ads", ["no_prices"])
        assert order[0] != "live"
        assert "videos" * 3 not in "".join(order)
        assert (
            max(Counter(filter(None, (shops[item["id"]] for item in page["items"]))).values(), default=1) == 1
        )
    capped = sum(item["channel"] == "products" for page in alone + pages for item in page["items"])
    assert 0.8 * len(alone + pages) < capped <= 0.1 * 10 * len(alone + pages) + 10
    ad_scores = [np.mean([page["items"][3]["score"] for page in each]) for each in (light, alone)]
    assert ad_scores[0] == pytest.approx(ad_scores[1], rel=0.1)

    retried = next(each for each, reply in zip(bodies, replies, strict=True) if b'"light"' in reply[2])
    assert rank(server.http, **retried, request_id=light[0]["request_id"]) == light[0]
    assert f'mirec_light_pages_total{{feed="home"}} {len(light) + 1}.0' in server.http.get("/metrics").text
    wait_for(lambda: server.http.get("/v1/feeds/home/overview").json()["rankers"]["light"] > 0)
    assert "scoring" not in rank(server.http, **body)


def test_small_requests_overtake_large_ones_and_together_they_keep_the_cap(serve):
    server = serve("30s")
    large = {"channels": {name: offered(name, 100) for name in ("ads", *MANY)}, "page_size": 100}
    small = {"channels": {"ads": offered("a", 10), "c0": offered("c", 10)}}
    with ExitStack() as stack:
        pending = [
            stack.enter_context(send_request(server, "POST /v1/feeds/wide/rank", large)) for _ in range(3)
        ]
        pages = []
        while len(select.select(pending, [], [], 0)[0]) < len(pending):
            pages.append(rank(server.http, "wide", **small))
        # Without pauses, one small request at most could come between two large ones.
        assert len(pages) > 2 * len(pending)
        pages += [json.loads(read_reply(connection)[2]) for connection in pending]
    channels = Counter(item["channel"] for page in pages for item in page["items"])
    assert channels["ads"] <= 0.1 * channels.total() + 10
