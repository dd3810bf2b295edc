"""Groups, totals, limits on views and blocks, on two real workers with a real controller."""

import csv
import io
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import cycle

import pytest
import redis
from prometheus_client.parser import text_string_to_metric_families

from mirec import ApiError, Block, BoundsChange, Event, Record
from tests.support.calls import ids_of, new_connection, offered, rank
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import run_mirec
from tests.support.stack import ADMIN, API, VIEWER, running
from tests.support.waiting import wait_for

FEEDS = f"""
[feeds.shop]
horizon = "3650d"
model = "{DEMO_BUNDLE}"
channels = {{products = {{}}, ads = {{cost = "bid"}}}}
groups.newcomers = {{match = {{seller = "new"}}}}
groups.coupons = {{match = {{coupon = true}}, cost = "worth", max_total = 1e12}}
groups.banned = {{match = {{tags = ["knives", "guns"]}}, max_share = 0}}
[feeds.short]
horizon = "1s"
count = "served"
channels.a = {{}}
groups."=new" = {{match = {{seller = "new"}}, cost = "fee", min_total = 10}}
[feeds.limited]
page_size = 3
max_views = 2
channels = {{posts = {{}}, ads = {{max_views = 1}}}}
groups.promos = {{match = {{promo = true}}, max_views = 1}}
[feeds.prompt]
late_events = "1s"
max_views = 1
channels.posts = {{}}
[feeds.news]
page_size = 3
channels = {{posts = {{}}, pinned = {{reserved_slots = [0]}}}}
[feeds.theirs]
channels.posts = {{}}
experiments.x = {{control = "a", arms.a.blend = "incumbent"}}
[feeds.slotted]
channels.posts = {{}}
groups.spent = {{match = {{paid = true}}, max_total = 0}}
experiments.x = {{control = "a", arms.a = {{blend = "fixed", slots = ["posts"]}}}}
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("groups"), FEEDS, MIREC_WORKERS="2") as stack:
        yield stack


@pytest.fixture(scope="module")
def workers(stack):
    """Connections, of which each next one is to the other worker."""
    with ExitStack() as cleanup:
        connections = [cleanup.enter_context(new_connection(stack.server)) for _ in range(12)]
        for http in connections:
            http.headers["Authorization"] = f"Bearer {API}"
            http.get("/healthz")
        yield connections


def see(stack, feed, reply, count=None):
    events = [Event("exposure", reply["request_id"], item_id) for item_id in ids_of(reply)[:count]]
    assert stack.client.report(feed, events).accepted == len(events)


def metrics(stack):
    families = text_string_to_metric_families(stack.call("GET", "/metrics").text)
    return {
        (each.name, *sorted(each.labels.values())): each.value
        for family in families
        for each in family.samples
    }


def test_groups_and_costs_count_as_they_were_when_the_page_was_served(stack, workers):
    features = {
        "new": {"seller": "new", "bid": 100},
        "both": {"seller": "new", "coupon": True, "worth": 2.5},
        "knife": {"tags": ["kitchen", "knives"]},
        "unpriced": {"coupon": True},
        "negative": {"coupon": True, "worth": -1},
    }
    stack.client.put_items(Record(*each) for each in features.items())
    ads = [{"id": "ad", "features": {"bid": 0.1, "seller": "new"}}, {"id": "no-bid"}]
    channels = {"products": [{"id": item_id} for item_id in features], "ads": ads}
    wait_for(lambda: "knife" not in ids_of(rank(workers[0], "shop", channels=channels, shadow=True)))

    reply = rank(workers[0], "shop", channels=channels, explain=True)
    stack.client.put_items([Record("both", {"seller": "old", "coupon": True, "worth": 99})])
    see(stack, "shop", reply)

    charged = {item["id"]: sorted(item["explain"].get("charges", ())) for item in reply["items"]}
    assert charged == {
        "new": ["newcomers"],
        "both": ["coupons", "newcomers"],
        "ad": ["ads", "newcomers"],
        "no-bid": ["ads"],
    }
    window = stack.counted("shop", 4)
    totals = {name: (each.exposures, each.total) for name, each in (window.channels | window.groups).items()}
    assert totals == {
        "products": (2, 2),
        "ads": (2, 1.1),
        "newcomers": (3, 3),
        "coupons": (1, 2.5),
        "banned": (0, 0),
    }
    assert window.groups["newcomers"].share == 0.75
    exported = metrics(stack)
    assert exported["mirec_group_total", "coupons", "shop"] == 2.5
    assert exported["mirec_group_max_total", "coupons", "shop"] == 1e12
    assert exported["mirec_channel_total", "ads", "shop"] == 1.1
    assert exported["mirec_unknown_costs_total", "shop"] >= 3
    printed = run_mirec("status", "--url", stack.server.url, "--key", VIEWER).stdout
    assert any(line.split()[:3] == ["coupons", "worth", "2.50"] for line in printed.splitlines())


def test_a_closed_window_and_its_csv_have_the_groups(stack, workers):
    rank(workers[0], "short", channels={"a": offered("n", 2, seller="new", fee=4) + offered("o", 2)})

    (closed,) = wait_for(lambda: [window for window in stack.client.windows("short") if window.exposures])

    group = closed.groups["=new"]
    assert (group.exposures, group.share, group.total, group.completeness) == (2, 0.5, 8, 0.8)
    rows = csv.DictReader(
        io.StringIO(stack.call("GET", "/v1/feeds/short/windows.csv").content.decode("utf-8-sig"))
    )
    cells = [
        (row["kind"], row["channel"], row["total"], row["min_total"])
        for row in rows
        if row["start"] == closed.window.start
    ]
    assert cells == [("channel", "a", "4", "0.0"), ("group", "'=new", "8.0", "10.0")]


def test_a_groups_bounds_are_changed_live_audited_and_reverted(stack, workers):
    def is_served():
        channels = {"posts": offered("p", 1, paid=True)}
        return [bool(rank(http, "slotted", channels=channels, shadow=True)["items"]) for http in workers[:2]]

    assert is_served() == [False, False]
    changed = stack.call("PATCH", "/v1/feeds/slotted/groups/spent", json={"max_total": 1e6}).json()
    assert (changed["max_total"], changed["file"]["max_total"], changed["overridden"]) == (
        1e6,
        0,
        ["max_total"],
    )
    wait_for(lambda: is_served() == [True, True])
    assert stack.client.completeness("slotted").groups["spent"].max_total == 1e6

    for groups, words in [
        ({"spent": BoundsChange(min_total=2e6)}, "above its max_total"),
        ({"posts": BoundsChange(min_total=1)}, "unknown group"),
    ]:
        with pytest.raises(ApiError, match=words):
            stack.client.change_bounds("slotted", groups=groups)
    assert stack.client.change_bounds("slotted", revert=["spent"]).groups["spent"].max_total == 0
    wait_for(lambda: is_served() == [False, False])
    audit = stack.call("GET", "/v1/feeds/slotted/audit").json()["changes"]
    assert [(each["action"], each["is_group"], each["after"]["max_total"]) for each in audit] == [
        ("revert", True, 0),
        ("change", True, 1e6),
    ]


def test_views_in_flight_count_across_sessions_and_workers_until_the_user_is_erased(stack, workers):
    channels = {"posts": [*offered("post", 1), *offered("promo", 1, promo=True)], "ads": offered("ad", 1)}
    connections = cycle(workers)

    def page(**fields):
        return sorted(
            ids_of(rank(next(connections), "limited", channels=channels, **{"user": {"id": "u"}, **fields}))
        )

    everything = ["ad0", "post0", "promo0"]
    assert [page(shadow=True), page(request_id="first"), page(request_id="first")] == [everything] * 3
    assert [page(session_id="one"), page(session_id="two")] == [["post0"], []]
    assert [page(user={"id": "other"}), page(user=None)] == [everything] * 2
    with redis.from_url(stack.valkey.url) as store:
        assert [86_000 < store.ttl(key) <= 86_401 for key in store.scan_iter("*:views/limited:*")] == [
            True
        ] * 2

    stack.client.erase_user("u")
    assert page() == everything


@pytest.mark.parametrize("session", [None, "shared"])
def test_requests_of_one_user_at_once_never_show_an_item_too_often(workers, session):
    body = {"channels": {"ads": offered("ad", 60)}, "user": {"id": f"eager-{session}"}, "session_id": session}
    with ThreadPoolExecutor(len(workers)) as pool:
        replies = list(pool.map(lambda http: rank(http, "limited", **body), workers))

    views = Counter(item_id for reply in replies for item_id in ids_of(reply))
    assert set(views.values()) == {1}
    # A request that loses eight races in a row gets none of the limited items.
    assert len(views) >= 3 * (len(workers) - 2)


def test_an_item_that_was_never_seen_comes_back_once_its_view_can_no_longer_arrive(stack, workers):
    body = {"channels": {"posts": offered("post", 3)}, "user": {"id": "glancing"}}
    see(stack, "prompt", rank(workers[0], "prompt", **body), count=1)

    assert wait_for(lambda: ids_of(rank(workers[1], "prompt", shadow=True, **body))) == ["post1", "post2"]


def test_a_block_reaches_every_worker_and_a_retry_and_is_audited(stack, workers):
    channels = {
        "posts": [{"id": "a/b é", "score": 9}, *offered("post", 3)],
        "pinned": [{"id": 7, "score": -9}],
    }
    retry = {"channels": channels, "request_id": "r", "session_id": "s"}
    assert ids_of(rank(workers[0], "news", **retry)) == ["7", "a/b é", "post0"]

    def pages():
        return [ids_of(rank(http, "news", channels=channels)) for http in workers[:2]]

    assert stack.client.block("news", "a/b é") == Block("a/b é", None)
    stack.client.block("news", 7, until="2099-01-01T01:00:00+01:00")
    stack.client.block("news", 7, until="2099-01-01T00:00:00Z")
    wait_for(lambda: pages() == [["post0", "post1", "post2"]] * 2)

    retried = rank(workers[1], "news", **retry)
    assert [(item["id"], item["position"]) for item in retried["items"]] == [("post0", 0)]
    assert "short_page" in retried["degraded"]
    assert stack.client.blocks("news") == [Block("7", "2099-01-01T00:00:00Z"), Block("a/b é", None)]
    for _ in range(2):
        stack.client.unblock("news", 7)
    wait_for(lambda: pages() == [["7", "post0", "post1"]] * 2)
    audit = stack.call("GET", "/v1/feeds/news/audit", VIEWER).json()["blocks"]
    assert [(each["action"], each["item"]) for each in audit] == [
        ("lift", "7"),
        ("block", "7"),
        ("block", "a/b é"),
    ]
    assert {each["who"] for each in audit} == {"admin key 1"}


@pytest.mark.parametrize("feed", ["theirs", "slotted"])
def test_a_block_holds_in_incumbent_and_fixed_arms_until_its_time(stack, workers, feed):
    incumbent = [{"id": f"post{number}", "channel": "posts"} for number in range(3)]

    def page():
        return ids_of(rank(workers[0], feed, channels={"posts": offered("post", 3)}, incumbent=incumbent))

    until = time.time() + 2
    # The worker that takes a block applies it at once.
    workers[0].put(
        f"/v1/feeds/{feed}/blocks/post1", json={"until": until}, headers={"Authorization": f"Bearer {ADMIN}"}
    )
    assert page() == ["post0", "post2"] or time.time() >= until
    wait_for(lambda: page() == ["post0", "post1", "post2"])
    assert time.time() >= until
    assert stack.client.blocks(feed) == []


@pytest.mark.parametrize(
    ("path", "key", "body", "status", "words"),
    [
        ("news/blocks/x", API, {}, 403, "admin"),
        ("news/blocks/x", VIEWER, {}, 403, "admin"),
        ("nowhere/blocks/x", ADMIN, {}, 404, "unknown feed"),
        ("news/blocks/x", ADMIN, {"until": "2020-01-01T00:00:00Z"}, 422, "in the past"),
        ("news/blocks/x", ADMIN, {"until": "soon"}, 422, "ISO 8601"),
        ("news/blocks/x", ADMIN, {"untill": 5}, 422, "untill"),
        ("news/blocks/" + "x" * 5000, ADMIN, {}, 422, "item"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_block_is_refused_with_its_cause(stack, path, key, body, status, words):
    reply = stack.call("PUT", f"/v1/feeds/{path}", key, json=body)
    assert (reply.status_code, words in reply.text.lower().replace("iso", "ISO")) == (status, True)


def test_without_redis_blocks_hold_and_a_page_says_that_its_views_are_unchecked(stack, workers):
    stack.client.block("limited", "ad1")
    body = {"channels": {"ads": offered("ad", 2)}, "user": {"id": "stranded"}}
    wait_for(lambda: ids_of(rank(workers[0], "limited", shadow=True, **body)) == ["ad0"])
    assert "views_unchecked" not in rank(workers[0], "limited", **body)

    stack.valkey.kill()
    reply = rank(workers[0], "limited", **body)

    assert (ids_of(reply), reply["views_unchecked"]) == (["ad0"], True)
    assert metrics(stack)["mirec_views_unchecked_pages_total", "limited"] == 1
