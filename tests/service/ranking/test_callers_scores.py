"""Ranking for feeds that have no model, and so blend by the callers' scores."""

import codecs
import json

import pytest

from tests.support.calls import ids_of, offered, rank

SETTINGS = """
[feeds.home]
page_size = 3
channels = {products = {}, videos = {}, "a/b {c}" = {}}
[feeds.varied]
max_repeats = {author = 1}
channels = {videos = {}}
"""


def test_the_page_is_the_best_scores_across_channels(server):
    reply = rank(
        server.http,
        request_id="r-1",
        channels={
            "videos": [{"id": "v1", "score": 5}, {"id": "v2", "score": -1}],
            "products": [{"id": "p1", "score": 7.5}, {"id": 12, "score": 0}],
        },
    )
    assert reply == {
        "request_id": "r-1",
        "model": None,
        "degraded": ["no_prices"],
        "items": [
            {"id": "p1", "channel": "products", "position": 0, "score": 7.5},
            {"id": "v1", "channel": "videos", "position": 1, "score": 5},
            {"id": "12", "channel": "products", "position": 2, "score": 0},
        ],
    }


def test_without_scores_list_order_stands_in(server):
    channels = {"products": [{"id": "b"}, {"id": "a"}], "a/b {c}": [{"id": "z"}, {"id": "y"}]}
    page = ids_of(rank(server.http, channels=channels, page_size=4))
    assert (set(page[:2]), set(page[2:])) == ({"b", "z"}, {"a", "y"})


def test_an_item_offered_twice_appears_once_under_the_channel_it_was_placed_from(server):
    channels = {
        "products": [{"id": 1, "score": 1}, {"id": 1, "score": 0.9}],
        "videos": [{"id": "1", "score": 2}],
    }
    reply = rank(server.http, channels=channels)
    assert [(item["id"], item["channel"]) for item in reply["items"]] == [("1", "videos")]
    assert "short_page" in reply["degraded"]


def test_excluded_items_are_left_out(server):
    assert ids_of(rank(server.http, channels={"videos": offered("", 5)}, exclude=[0, "2"])) == ["1", "3", "4"]


@pytest.mark.parametrize("channels", [{}, {"videos": []}, {"videos": None, "elsewhere": None}])
def test_no_candidates_is_an_empty_page(server, channels):
    reply = rank(server.http, channels=channels, user={"id": "stranger"})
    assert reply["items"] == []
    assert "short_page" in reply["degraded"]


def test_null_means_absent(server):
    nulls = dict.fromkeys(
        ["request_id", "session_id", "page_size", "exclude", "context", "timestamp", "explain"]
    )
    candidate = {"id": "v", "score": None, "features": {"colour": None}}
    user = {"id": None, "features": None, "history": None}
    assert ids_of(rank(server.http, channels={"videos": [candidate]}, user=user, **nulls)) == ["v"]


def test_minted_request_ids_differ(server):
    assert len({rank(server.http, channels={})["request_id"] for _ in range(20)}) == 20


@pytest.mark.parametrize(
    "encode", [str.encode, lambda text: codecs.BOM_UTF8 + text.encode(), lambda text: text.encode("utf-16")]
)
@pytest.mark.parametrize("headers", [{}, {"Content-Type": "application/x-www-form-urlencoded"}])
def test_json_is_read_however_it_was_saved_or_labelled(server, encode, headers):
    body = encode(json.dumps({"channels": {"videos": [{"id": "é"}]}}, ensure_ascii=False))
    assert ids_of(server.http.post("/v1/feeds/home/rank", content=body, headers=headers).json()) == ["é"]


def test_a_limit_on_repeats_reads_stored_and_inline_features_alike(server):
    stored = [{"id": "v0", "features": {"author": 7}}, {"id": "v1", "features": {"author": "7"}}]
    assert server.http.put("/v1/items", json={"items": stored}).json() == {"stored": 2}
    videos = offered("v", 5)
    videos[2]["features"] = {"author": [7.0, 8]}
    assert ids_of(rank(server.http, "varied", channels={"videos": videos})) == ["v0", "v3", "v4"]


def test_explain_names_the_runner_up(server):
    channels = {"products": [{"id": "p", "score": 3}], "videos": [{"id": "v", "score": 2}]}
    first, second = (item["explain"] for item in rank(server.http, channels=channels, explain=True)["items"])
    assert (first["pcr_score"], first["car_score"], first["p_seen"]) == (3, 3, 1)
    assert first["slot_score"] == pytest.approx(3 - first["price"])
    assert first["runner_up"] == {
        "id": "v",
        "channel": "videos",
        "score": 2,
        "slot_score": pytest.approx(2),
        "reason": "score",
    }
    assert second["runner_up"] is None


def test_server_timing_gives_stages_that_fit_in_the_total(server):
    header = server.http.post("/v1/feeds/home/rank", json={"channels": {}}).headers["server-timing"]
    laps = {name: float(value) for name, value in (part.split(";dur=") for part in header.split(", "))}
    total = laps.pop("total")
    assert {"parse", "features", "car", "log", "reply"} <= laps.keys()
    assert sum(laps.values()) <= total + 0.01


def test_a_page_stamped_far_ahead_is_served_but_kept_out_of_the_logs(server):
    assert ids_of(rank(server.http, channels={"videos": offered("v", 1)}, timestamp="2999-01-01")) == ["v0"]
    assert 'mirec_logs_dropped_total{feed="home",kind="pages"} 1.0' in server.http.get("/metrics").text
