"""What must hold whichever worker a request reaches: features, histories, sessions and metrics."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import chain
from urllib.parse import quote

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from mirec.store.histories import decode_history
from tests.support.calls import ids_of, new_connection, offered, rank, scores_of
from tests.support.paths import DEMO_BUNDLE
from tests.support.waiting import wait_for

SETTINGS = f"""
workers = 2
[feeds.home]
model = "{DEMO_BUNDLE}"
channels = {{products = {{}}, videos = {{}}}}
[feeds.gapped]
page_size = 2
channels = {{videos = {{}}, ads = {{min_gap = 2}}}}
[feeds.capped]
count = "served"
channels = {{videos = {{}}, ads = {{max_share = 0.1}}}}
[feeds.metered.channels.videos]
"""
NOON = "2026-12-20T12:00:00Z"


@pytest.fixture(scope="module")
def workers(server):
    with new_connection(server) as first, new_connection(server) as second:
        first.get("/healthz"), second.get("/healthz")
        yield first, second


def score(http, item_id, item_features=None, **user):
    channels = {"videos": [{"id": item_id, "features": item_features}]}
    return scores_of(rank(http, channels=channels, user=user, timestamp=NOON))[item_id]


def put(http, kind, record_id, features):
    assert http.put(f"/v1/{kind}", json={kind: [{"id": record_id, "features": features}]}).status_code == 200


def click(http, user_id, item_id, seconds_ago):
    stamp = time.time() - seconds_ago
    event = {"type": "click", "request_id": "r", "item_id": item_id, "user_id": user_id, "timestamp": stamp}
    assert http.post("/v1/feeds/home/events", json={"events": [event]}).json()["accepted"] == 1


def test_connections_are_spread_evenly(server):
    clients = [new_connection(server) for _ in range(16)]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda http: http.get("/healthz"), clients))
    ports = {
        http.get("/healthz").extensions["network_stream"].get_extra_info("client_addr")[1] for http in clients
    }
    connections_per_worker = [
        sum(
            connection.raddr.port in ports for connection in worker.net_connections("tcp") if connection.raddr
        )
        for worker in psutil.Process(server.pid).children()
    ]
    for http in clients:
        http.close()
    assert connections_per_worker == [8, 8]


def test_a_changed_or_deleted_item_reaches_every_workers_cache(workers):
    first, second = workers
    unknown = score(second, "changing")
    for features in ({"rating": 4.9}, {"rating": 1.2}, None):
        expected = score(first, "twin", features)
        assert (expected == unknown) == (features is None)
        put(first, "items", "changing", features)
        assert score(first, "changing") == pytest.approx(expected)
        wait_for(lambda: score(second, "changing") == pytest.approx(expected))  # noqa: B023


def test_a_flush_of_redis_does_not_leave_old_features_in_use(workers, shared_valkey):
    first, second = workers
    put(first, "items", "flushed", {"rating": 4.9})
    wait_for(lambda: score(second, "flushed") != score(second, "twin"))
    shared_valkey.client.flushall()
    put(first, "items", "other", {"rating": 1})
    wait_for(lambda: score(second, "flushed") == score(second, "twin"))


def test_inline_features_override_stored_ones_name_by_name(workers):
    http = workers[0]
    put(http, "items", "layered", {"rating": 1.0, "seconds": 200})
    assert score(http, "layered", {"rating": 4.9, "seconds": None}) == pytest.approx(
        score(http, "twin", {"rating": 4.9, "seconds": 200})
    )
    assert score(http, "layered") == pytest.approx(score(http, "twin", {"rating": 1.0, "seconds": 200}))
    put(http, "users", "layered", {"age": 70, "follows": 3})
    assert score(http, "v", id="layered", features={"age": 18}) == score(
        http, "v", id="twin", features={"age": 18, "follows": 3}
    )


def test_clicks_become_the_history_in_time_order_and_erasing_forgets_them(workers, shared_valkey):
    first, second = workers
    user = "a/b {c}: é"
    for item, rating in (("h1", 1), ("h2", 5)):
        put(first, "items", item, {"rating": rating})
    stranger = score(first, "v", id=user)
    put(first, "users", user, {"age": 70})
    for item, seconds_ago in [("h1", 10), ("h2", 30), ("h1", 50), ("h2", 30)]:
        click(first, user, item, seconds_ago)
    (key,) = shared_valkey.client.keys("*:clicks:a/b*")
    assert decode_history(shared_valkey.client.get(key)) == ["h2", "h1"]
    expected = score(first, "v", id=user, history=["h2", "h1"])
    assert expected != score(first, "v", id=user, history=[])
    wait_for(lambda: score(second, "v", id=user) == pytest.approx(expected))

    assert second.delete("/v1/users/" + quote(user, safe="")).status_code == 204
    assert score(first, "v", id=user) == stranger
    assert shared_valkey.client.keys("*a/b*") == []


def test_a_history_keeps_the_latest_fifty(workers, shared_valkey):
    now = time.time()
    events = [
        {"type": "click", "request_id": "r", "item_id": n, "user_id": "keen", "timestamp": now - 100 + n}
        for n in reversed(range(60))
    ]
    workers[0].post("/v1/feeds/home/events", json={"events": events})
    (key,) = shared_valkey.client.keys("*:clicks:keen")
    assert decode_history(shared_valkey.client.get(key)) == [str(n) for n in range(10, 60)]
    assert shared_valkey.client.ttl(key) > 0


def test_later_pages_never_repeat_an_item_and_a_retry_is_not_a_later_page(workers):
    channels = {"videos": offered("v", 20), "products": offered("p", 15)}
    pages = []
    for number in range(4):
        body = {"channels": channels, "session_id": "paging", "request_id": number}
        pages.append(rank(workers[number % 2], **body))
        assert rank(workers[(number + 1) % 2], **body) == pages[-1]
    assert rank(workers[0], channels=channels, session_id="paging", request_id=0) == pages[0]
    shown = [item for page in pages for item in ids_of(page)]
    assert len(set(shown)) == len(shown) == 35


def test_requests_that_arrive_together_get_the_pages_that_they_get_alone(server):
    def page(number):
        channels = {"videos": offered(f"v{number}-", 40 + number), "products": offered("p", 30, price=number)}
        with new_connection(server) as http:
            return rank(http, channels=channels, user={"id": number}, timestamp=NOON)["items"]

    with ThreadPoolExecutor(12) as pool:
        together = list(pool.map(page, range(36)))
    for number, items in enumerate(together):
        assert items == page(number)


def test_pages_asked_for_at_once_do_not_overlap(server):
    def page(_):
        with new_connection(server) as http:
            return ids_of(rank(http, channels={"videos": offered("v", 100)}, session_id="hasty"))

    with ThreadPoolExecutor(6) as pool:
        shown = [item for ids in pool.map(page, range(6)) for item in ids]
    assert len(set(shown)) == len(shown) == 60


def test_pages_that_lose_a_race_for_their_session_earn_a_capped_channel_nothing(server):
    videos = [{"id": n, "score": 0} for n in range(70)]
    served = Counter()

    def page(http, session, **more):
        items = rank(http, "capped", channels={"videos": videos, **more}, session_id=session)["items"]
        return [item["channel"] for item in items]

    with ExitStack() as stack, ThreadPoolExecutor(6) as pool:
        clients = [stack.enter_context(new_connection(server)) for _ in range(6)]
        for session in range(60):
            served.update(chain(*pool.map(partial(page, session=session), clients)))
            for http in clients[:2]:
                served.update(page(http, None, ads=offered("a", 10)))
    assert 0.05 * served.total() < served["ads"] <= 0.1 * served.total() + 2 * 10


def test_a_gap_carries_over_the_page_break(workers):
    channels = {"videos": offered("v", 20), "ads": [{"id": f"a{n}", "score": 9} for n in range(20)]}
    pages = [rank(workers[n % 2], "gapped", channels=channels, session_id="gaps") for n in range(4)]
    assert "".join(item["channel"][0] for page in pages for item in page["items"]) == "avvavvav"


def test_cars_context_carries_over_the_page_break(workers):
    def next_score(session_id):
        channels = {"videos": [{"id": "next"}]}
        return scores_of(rank(workers[1], channels=channels, session_id=session_id, timestamp=NOON))["next"]

    rank(workers[0], channels={"videos": offered("v", 10)}, session_id="begun")
    assert next_score("begun") != next_score("fresh") == next_score(None)


def test_metrics_add_up_over_workers_and_callers_cannot_add_labels(workers):
    for http in workers:
        for _ in range(3):
            rank(http, "metered", channels={})
        http.post("/v1/feeds/metered/rank", json={"channels": {"invented": [{"id": 1}]}})
        http.post("/v1/feeds/invented/rank", json={})
    for http in workers:
        text = http.get("/metrics").text
        values = {
            (sample.name, *sorted(sample.labels.values())): sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
        }
        assert values["mirec_rank_requests_total", "metered", "ok"] == 6
        assert values["mirec_rank_requests_total", "invalid", "metered"] == 2
        assert values["mirec_rank_stage_seconds_count", "metered", "parse"] == 6
        assert ("mirec_rank_seconds_bucket", "0.02", "metered") in values
        assert values["mirec_channel_max_share", "metered", "videos"] == 1
        assert "invented" not in text
