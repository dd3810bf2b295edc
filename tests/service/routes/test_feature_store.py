"""Reading, changing, deleting and expiring records, and erasing users."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mirec import ApiError, Client, Record, StoredRecord
from tests.support.calls import ids_of, new_connection, rank
from tests.support.controller import click
from tests.support.waiting import wait_for

SETTINGS = """
workers = 2
[limits]
features = 50
[feeds.home]
max_repeats = {shop = 1}
channels = {products = {}}
"""
ENV = {"MIREC_SERVING__USER_TTL": "1d"}


@pytest.fixture
def client(server):
    with Client(server.url, deadline=20) as client:
        yield client


def page_of(http, *ids):
    products = [{"id": item_id, "score": -place} for place, item_id in enumerate(ids)]
    return ids_of(rank(http, channels={"products": products}, page_size=2))


def is_missing(read, record_id):
    try:
        read(record_id)
    except ApiError as error:
        return error.status == 404
    return False


def test_an_update_changes_only_the_features_that_it_names(server, client):
    exact = {"big": 2**63 + 1, "ratio": 0.1 + 0.2, "none": [], "é": "\u2028"}
    client.put_items(Record(name, {"shop": "s1", "price": 3, "old": 1, **exact}) for name in "ab")
    assert (
        client.update_items([Record("b", {"price": 4}), Record("b", {"old": None}), Record("new", {"x": 1})])
        == 2
    )
    assert client.get_item("b") == StoredRecord("b", {"shop": "s1", "price": 4, **exact}, None)
    assert client.get_item("new").features == {"x": 1}
    assert page_of(server.http, "a", "b", "c") == ["a", "c"]
    client.update_items([Record("new", {"x": None})])
    assert is_missing(client.get_item, "new")


def test_concurrent_updates_of_one_record_lose_nothing(server, client):
    def update(writer):
        with Client(server.url, deadline=20) as own:
            for number in range(6):
                own.update_users([Record("shared", {f"{writer}-{number}": 1})])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(update, range(8)))
    assert len(client.get_user("shared").features) == 48


def test_an_update_that_would_take_one_record_over_a_limit_writes_none(client):
    client.put_items([Record("full", dict.fromkeys(map(str, range(50)), 1))])
    with pytest.raises(ApiError, match=r"'full'.*limits\.features"):
        client.update_items([*(Record(f"other {n}", {"x": 1}) for n in range(40)), Record("full", {"x": 1})])
    assert all(is_missing(client.get_item, f"other {n}") for n in range(40))


@pytest.mark.parametrize("item_id", ["a/b", "..", "a b?c#d%", "é{}*", 7])
def test_any_id_can_be_read_and_deleted(client, item_id):
    client.put_items([Record(item_id, {"x": 1})])
    assert client.get_item(item_id).id == str(item_id)
    for _ in range(2):
        client.delete_item(item_id)
    assert is_missing(client.get_item, item_id)


@pytest.mark.parametrize("end", ["delete", "expire"])
def test_an_item_that_is_gone_leaves_every_workers_cache(server, client, end):
    first, second = f"first to {end}", f"second to {end}"
    client.put_items(Record(name, {"shop": "s"}) for name in (first, second))
    with new_connection(server) as one, new_connection(server) as other:
        assert [page_of(http, first, second, "c") for http in (one, other)] == [[first, "c"]] * 2
        if end == "delete":
            client.delete_item(second)
        else:
            client.update_items([Record(second, ttl="700ms")])
            for http in (one, other):
                page_of(http, first, second)
        for http in (one, other):
            wait_for(lambda http=http: page_of(http, first, second, "c") == [first, second])


def test_put_sets_the_lifetime_and_patch_keeps_it_unless_told(client):
    def left(write, ttl=None):
        write([Record("timed", {"x": 1}, ttl)])
        read = client.get_item if "items" in write.__name__ else client.get_user
        return (seconds := read("timed").ttl) and round(seconds, -2)

    assert [left(client.put_items, "1h"), left(client.update_items), left(client.put_items)] == [
        3600,
        3600,
        None,
    ]
    assert [left(client.update_items, 7200.0), left(client.update_items, "3600")] == [7200, 3600]
    assert [left(client.update_users), left(client.put_users, 3600), left(client.update_users)] == [
        86400,
        3600,
        3600,
    ]
    assert left(client.put_users) == 86400


def test_features_of_a_word_for_no_user_are_left_out(server, client):
    users = [{"id": name, "features": {"age": 31}} for name in ("Guest", "u1")]
    assert server.http.put("/v1/users", json={"users": users}).json() == {"stored": 1}
    assert is_missing(client.get_user, "Guest")


@pytest.mark.parametrize("ttl", [0, -1, "soon", "1w", 1e300, True])
def test_a_bad_lifetime_is_named(server, ttl):
    reply = server.http.put("/v1/items", json={"items": [{"id": "x", "features": {"a": 1}, "ttl": ttl}]})
    assert (reply.status_code, reply.json()["field"]) == (422, "items[0].ttl")


@pytest.mark.parametrize("timing", ["stamped", "unstamped", "a little ahead", "far ahead", "with sent_at"])
def test_an_erased_user_stays_erased_when_a_batch_is_retried(server, client, shared_valkey, timing):
    user = f"erased {timing}"
    now = time.time()
    stamp = {"unstamped": None, "a little ahead": now + 30, "far ahead": now + 3600}.get(timing, now)
    batch = {
        "events": [click("r", "private", user_id=user, timestamp=stamp)],
        "sent_at": now if timing == "with sent_at" else None,
    }
    client.put_users([Record(user, {"age": 31}, ttl=3600)])
    server.http.post("/v1/feeds/home/events", json=batch)
    assert client.get_user(user).history == ["private"]
    for _ in range(2):
        client.erase_user(user)
        time.sleep(0.002)
        assert server.http.post("/v1/feeds/home/events", json=batch).json()["accepted"] == 1
        assert is_missing(client.get_user, user)
    assert shared_valkey.client.keys(f"*{user}*") == []
    assert shared_valkey.client.zscore("mirec:v1:{shared}:erasures", user) == pytest.approx(
        now * 1000, abs=60_000
    )

    later = [click("s", "new", user_id=user), click("s", "private", user_id=user, timestamp=time.time())]
    server.http.post("/v1/feeds/home/events", json={"events": later})
    assert set(client.get_user(user).history) == {"private", "new"}
