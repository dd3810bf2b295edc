"""Drift on real processes, with two workers: from the requests to the metrics, the log and the page."""

import json
import secrets
import time
from contextlib import ExitStack
from itertools import cycle

import numpy as np
import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families

from mirec import Client, Event
from simulator.world import World, events_of
from tests.support.calls import new_connection, rank
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS, Server
from tests.support.waiting import wait_for

FEEDS = ("features", "stored", "clicks", "served")
SETTINGS = "workers = 2\n" + GENEROUS_TIMEOUTS
SETTINGS += "".join(
    f"""
[feeds.{name}]
model = "{DEMO_BUNDLE}"
late_events = "2s"
count = "{"served" if name == "served" else "viewed"}"
weights = {{ click = 3, purchase = 0.5 }}
channels = {{ products = {{}}, videos = {{}}, live = {{}}, ads = {{}} }}
"""
    for name in FEEDS
)
UNRATED = {"tags": ["a"], "topic": "b", "price": 20, "shop": "e", "seconds": 60, "author": "f"}
ITEM = UNRATED | {"rating": 4}
USER = {"age": 30, "follows": ["c"], "segment": "d"}


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drift")
    (folder / "mirec.toml").write_text(SETTINGS)
    server = Server("up", "--config", folder / "mirec.toml", log=folder / "up.log")
    try:
        server.wait_until_ready()
        wait_for(lambda: overview(server, "features")["rankers"]["workers"] == 2, timeout=60)
        yield server
    finally:
        server.stop()
    assert "Traceback" not in server.output()


def overview(server, feed):
    return server.http.get(f"/v1/feeds/{feed}/overview").json()


def problems(server, feed):
    return {each["feature"]: each["problem"] for each in overview(server, feed)["drift"]["features"]}


def send(server, feed, *, item, user, context):
    """Send 300 small requests, to the two workers in turn."""
    channels = {"products": [{"id": f"{feed}-{n}", "features": item} for n in range(2)]}
    with ExitStack() as stack:
        connections = cycle([stack.enter_context(new_connection(server)) for _ in range(2)])
        for _ in range(300):
            rank(next(connections), feed, channels=channels, user=user, context=context)


def gauges(server, name, feed):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    samples = next(family.samples for family in families if family.name == name)
    return {
        tuple(value for key, value in sorted(each.labels.items()) if key != "feed"): each.value
        for each in samples
        if each.labels["feed"] == feed
    }


def logged(server, message, feed):
    lines = [json.loads(line) for line in server.output().splitlines() if line.startswith("{")]
    return [line for line in lines if line["message"] == message and line["feed"] == feed]


def test_changed_features_are_reported_everywhere_until_they_are_mended(up, browser):
    up.http.put(
        "/v1/items",
        json={"items": [{"id": f"stored-{n}", "features": ITEM | {"rating": 80}} for n in (0, 1)]},
    )
    up.http.put("/v1/users", json={"users": [{"id": "u", "features": USER | {"age": "thirty"}}]})
    renamed = UNRATED | {"Rating": 4}
    send(up, "features", item=renamed, user={"features": USER}, context={"hour": 1200})
    send(up, "stored", item=None, user={"id": "u"}, context={"hour": 12})

    wait_for(lambda: problems(up, "features") == {"rating": "absent", "context.hour": "out_of_range"})
    wait_for(lambda: problems(up, "stored") == {"rating": "out_of_range", "user.age": "unreadable"})
    assert gauges(up, "mirec_drifted_features", "features") == {(): 2}
    assert gauges(up, "mirec_feature_drift", "features") == {
        ("rating", "absent"): 1,
        ("context.hour", "out_of_range"): 1,
    }
    wait_for(
        lambda: (
            {line["feature"] for line in logged(up, "a feature has drifted", "features")}
            == {"rating", "context.hour"}
        )
    )
    with browser.new_context() as context:
        page = context.new_page()
        page.route("**/plotly.min.js", lambda route: route.abort())
        page.goto(f"{up.url}/#feed=features")
        expect(page.locator("#banner")).to_contain_text("Feature rating is mostly absent", timeout=30_000)
        expect(page.locator("#banner")).to_contain_text("Feature context.hour is mostly out of range")

    send(up, "features", item=ITEM, user={"features": USER}, context={"hour": 12})
    wait_for(
        lambda: logged(up, "a feature is as in training again", "features") and not problems(up, "features")
    )


def visit(client, world, feed, pages, *, clicks):
    rng = np.random.default_rng(0)
    for _ in range(pages):
        request = world.request(rng, candidates=40, now=time.time())
        request.request_id = secrets.token_hex(8)
        page = [item.id for item in client.rank(feed, request).items]
        events = [Event(**event) for event in events_of(request, world.react(rng, request, page))]
        kinds = {"exposure"} if feed == "clicks" else set()
        client.report(
            feed, [event for event in events if event.type in kinds | ({"click"} if clicks else set())]
        )


@pytest.mark.long
@pytest.mark.parametrize("feed", ["clicks", "served"])
def test_the_demos_users_raise_no_alarm_until_their_clicks_stop(up, feed):
    world = World()

    def visit_until(condition, *, clicks):
        def check():
            visit(client, world, feed, 100, clicks=clicks)
            drift = overview(up, feed)["drift"]
            assert drift["features"] == []
            return drift["clicks"] and condition(drift["clicks"]) and drift["clicks"]

        return wait_for(check, timeout=100)

    with Client(up.url, deadline=20) as client:
        client.put_items(world.item_records())
        client.put_users(world.user_records())
        healthy = visit_until(lambda clicks: clicks["predicted"] > 60, clicks=True)
        print(healthy)
        assert not healthy["drifted"]
        assert gauges(up, "mirec_click_drift", feed) == {(): 0}
        visit_until(lambda clicks: clicks["drifted"], clicks=False)

    assert gauges(up, "mirec_click_drift", feed) == {(): 1}
    assert logged(up, "clicks have drifted from the model's predictions", feed)
