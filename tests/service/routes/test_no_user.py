"""Words that stand for no user or no id, in rank requests and in events."""

import json

import pytest

from mirec.redis.keys import Keys
from mirec.store.histories import history_key
from tests.support.calls import ids_of, offered, rank
from tests.support.controller import click, exposure
from tests.support.waiting import wait_for

SETTINGS = """
[feeds.home]
page_size = 2
max_views = 1
channels = {products = {}}
[feeds.trial]
channels = {products = {}}
experiments.launch = {control = "a", arms = {a = {}, b = {}}}
"""
NO_USER = ["null", "Undefined", "ANONYMOUS", "guest", "None", "(not set)", "\\N", "NaN", "#N/A", -1, -1.0]
NO_USER += ["00000000-0000-0000-0000-000000000000"]
CHANNELS = {"products": offered("p", 4)}


def report(server, *events):
    return server.http.post("/v1/feeds/home/events", json={"events": events}).json()


def logged_page(valkey, request_id):
    entries = valkey.client.xrange("mirec:v1:{feed/home/0}:pages")
    pages = (json.loads(fields[b"v1"]) for _, fields in entries)
    return next((page for page in pages if page["request_id"] == request_id), None)


@pytest.mark.parametrize("word", NO_USER)
def test_unknown_visitors_share_no_views_or_history_and_are_logged_with_no_user(server, shared_valkey, word):
    first, second = (rank(server.http, user={"id": word}, channels=CHANNELS) for _ in range(2))
    assert ids_of(first) == ids_of(second) == ["p0", "p1"]
    reply = report(server, click(first["request_id"], "p0", user_id=word), click(None, "p1", user_id=word))
    assert [(each["index"], each["reason"][:10]) for each in reply["rejected"]] == [(1, "request_id")]
    assert not shared_valkey.client.exists(history_key(Keys("mirec"), str(word).removesuffix(".0")))
    assert wait_for(lambda: logged_page(shared_valkey, first["request_id"])).get("user_id") is None


@pytest.mark.parametrize("name", ["Nat", "guest-7", "0", "nullable"])
def test_a_name_like_those_words_is_a_user(server, name):
    first, second = (rank(server.http, user={"id": name}, channels=CHANNELS) for _ in range(2))
    assert (ids_of(first), ids_of(second)) == (["p0", "p1"], ["p2", "p3"])


def test_unknown_visitors_get_the_arms_of_their_sessions(server):
    def arms(**user):
        return [
            rank(server.http, "trial", session_id=f"s{n}", user=user, channels=CHANNELS)["arm"]
            for n in range(12)
        ]

    assert arms(id="guest") == arms()
    assert set(arms(id="guest")) == {"a", "b"}


@pytest.mark.parametrize("word", ["null", "undefined", "None"])
def test_a_word_for_no_id_names_no_session_or_page(server, word):
    first, second = (rank(server.http, session_id=word, request_id=word, channels=CHANNELS) for _ in range(2))
    assert ids_of(first) == ids_of(second) == ["p0", "p1"]
    assert len({word, first["request_id"], second["request_id"]}) == 3
    assert report(server, exposure(word))["accepted"] == 0


def test_what_a_release_stored_for_such_a_user_is_unused_and_can_be_read_and_erased(server, shared_valkey):
    shared_valkey.client.set(history_key(Keys("mirec"), "unknown"), '[["p3", 1]]')
    page = rank(server.http, user={"id": "unknown"}, channels=CHANNELS)
    assert "p3" not in wait_for(lambda: logged_page(shared_valkey, page["request_id"]))["history"]["ids"]
    assert server.http.get("/v1/users/unknown").json()["history"] == ["p3"]
    assert server.http.delete("/v1/users/unknown").status_code == 204
    assert server.http.get("/v1/users/unknown").status_code == 404
