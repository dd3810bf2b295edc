"""Requests and events as real apps send them: compressed, oddly spelled, late, or partly bad."""

import gzip
import json
import time
import zlib

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mirec import Candidate, Client, RankRequest, SkippedInput
from mirec.wire.unknown_fields import MAX_NAMES, OTHER
from tests.support.calls import ids_of, offered, rank, scores_of
from tests.support.controller import click, exposure
from tests.support.paths import DEMO_BUNDLE

SETTINGS = f"""
[limits]
body_bytes = 1_000_000
[feeds.home]
channels = {{products = {{}}, videos = {{}}}}
[feeds.skip]
on_bad_input = "skip"
channels = {{products = {{}}, videos = {{}}}}
[feeds.model]
on_bad_input = "skip"
model = "{DEMO_BUNDLE}"
channels = {{products = {{}}, videos = {{}}}}
"""
BATCH = json.dumps({"events": [exposure("r")]}).encode()


def samples(server, name):
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return [sample for family in families for sample in family.samples if sample.name == name]


def post_events(server, body, encoding=None):
    headers = {"Content-Encoding": encoding} if encoding else {}
    return server.http.post("/v1/feeds/home/events", content=body, headers=headers)


@pytest.mark.parametrize(
    ("body", "encoding"),
    [
        (gzip.compress(BATCH), "gzip"),
        (gzip.compress(BATCH), "X-GZIP"),
        (gzip.compress(BATCH), "identity, gzip"),
        (gzip.compress(BATCH), None),
        (gzip.compress(BATCH[:9]) + gzip.compress(BATCH[9:]), "gzip"),
        (gzip.compress(BATCH.decode().encode("utf-16")), "gzip"),
        (gzip.compress(BATCH.ljust(1_000_000)), "gzip"),
        (zlib.compress(BATCH), "deflate"),
        (zlib.compress(BATCH, wbits=-15), "deflate"),
        (BATCH, "identity"),
    ],
    ids=range(10),
)
def test_a_compressed_batch_is_taken(server, body, encoding):
    assert post_events(server, body, encoding).json() == {"accepted": 1, "rejected": []}


@pytest.mark.parametrize(
    ("body", "encoding", "status"),
    [
        (gzip.compress(BATCH.ljust(1_000_001)), "gzip", 413),
        (gzip.compress(bytes(10**6)) * 500, "gzip", 413),
        (gzip.compress(BATCH)[:-4], "gzip", 400),
        (gzip.compress(BATCH) + b"junk", "gzip", 400),
        (BATCH, "gzip", 400),
        (b"", "deflate", 400),
        (BATCH, "br", 415),
    ],
    ids=range(7),
)
def test_a_body_that_unpacks_badly_or_to_too_much_is_refused(server, body, encoding, status):
    assert post_events(server, body, encoding).json()["status"] == status


def test_other_routes_take_compressed_bodies_too(server):
    body = gzip.compress(json.dumps({"channels": {"videos": offered("v", 2)}}).encode())
    reply = server.http.post("/v1/feeds/home/rank", content=body, headers={"Content-Encoding": "gzip"})
    assert ids_of(reply.json()) == ["v0", "v1"]


def test_a_rank_request_takes_other_spellings_of_ids_numbers_and_times(server):
    products = [{"id": 4107.0, "score": "0.35"}, {"id": "7.0", "score": "0,5"}, {"id": 9, "score": "80%"}]
    reply = rank(
        server.http,
        channels={"products": products, "live": []},
        request_id=1e3,
        session_id=2.0,
        user={"id": 55.0, "history": [1.0]},
        exclude=[9.0],
        page_size="2.0",
        timestamp="Sun, 20 Dec 2026 08:59:00 GMT",
    )
    assert (reply["request_id"], scores_of(reply)) == ("1000", {"7.0": 0.5, "4107": 0.35})
    assert "warnings" not in reply


def test_a_numeric_feature_scores_the_same_in_every_spelling(server):
    def score(price):
        channels = {"products": [{"id": "p1", "features": {"price": price}}]}
        return rank(server.http, "model", channels=channels, timestamp=1)["items"][0]["score"]

    assert score(12.5) == score("12,50") == score("$12.50") != score(None)


@pytest.mark.parametrize("feed", ["skip", "model"])
@pytest.mark.parametrize(
    ("bad", "field"),
    [
        ('{"id": "x", "title": "Cats"}', ".title"),
        ('{"id": "x", "score": "high"}', ".score"),
        ('{"id": "x", "score": NaN}', ".score"),
        ('{"id": "x", "score": 1e300}', ".score"),
        ('{"id": "x", "features": {"a": {"b": 1}}}', ".features.a"),
        ('{"id": "x", "features": {"a":-Infinity}}', ".features.a"),
        ('{"id": ""}', ".id"),
        ('{"id": null}', ".id"),
        ("{}", ".id"),
        ("null", ""),
        ('"x"', ""),
    ],
)
def test_a_bad_candidate_costs_a_warning_and_the_page_is_as_without_it(server, feed, bad, field):
    def page(*videos):
        channels = f'"products": [{{"id": "p1", "score": 0.2}}], "videos": [{", ".join(videos)}]'
        body = (
            f'{{"request_id": "r", "timestamp": 1, "context": {{"a": ":NaN"}}, "channels": {{{channels}}}}}'
        )
        return server.http.post(f"/v1/feeds/{feed}/rank", content=body).json()

    good = '{"id": "v1", "score": "0.35"}'
    reply = page(bad, good)
    assert [warning["field"] for warning in reply.pop("warnings")] == [f"channels.videos[0]{field}"]
    assert reply == page(good)
    assert set(ids_of(reply)) == {"p1", "v1"}


def test_an_unknown_or_malformed_channel_is_skipped_whole_and_counted(server):
    before = {
        sample.labels["kind"]: sample.value
        for sample in samples(server, "mirec_skipped_inputs_total")
        if sample.labels["feed"] == "skip"
    }
    channels = {
        "products": offered("p", 1),
        "videos": "timeout",
        "live": [{"id": 1}],
        "news": [],
        "ads": None,
    }
    reply = rank(server.http, "skip", channels=channels)
    assert ids_of(reply) == ["p0"]
    assert [warning["field"] for warning in reply["warnings"]] == ["channels.videos", "channels.live"]
    after = {
        sample.labels["kind"]: sample.value
        for sample in samples(server, "mirec_skipped_inputs_total")
        if sample.labels["feed"] == "skip"
    }
    assert after == {"channel": before["channel"] + 2, "candidate": before["candidate"]}


def test_warnings_are_bounded_and_reach_the_python_client(server):
    with Client(server.url, deadline=20) as client:
        page = client.rank(
            "skip", RankRequest({"videos": [Candidate("")] * 300, "products": [Candidate("p")]})
        )
    assert len(page.warnings) == 21
    assert page.warnings[-1] == SkippedInput("channels", "280 more were left out")


@pytest.mark.parametrize(
    "body",
    [
        {"channels": {"videos": [{}]}, "page_size": 0},
        {"channels": {"videos": offered("v", 5001)}},
        {"channels": {"videos": [0] * 400_000}},
        {"channels": []},
        {},
        [],
    ],
    ids=range(6),
)
def test_skipping_does_not_cover_mistakes_of_the_request_itself(server, body):
    assert server.http.post("/v1/feeds/skip/rank", json=body).status_code == 422


def test_unknown_fields_are_counted_by_name_within_a_bound(server):
    odd = 'user"id\n'
    assert post_events(server, json.dumps({"events": [click("r", **{odd: 1})] * 2})).json()["accepted"] == 2
    many = [exposure("r", **{f"field {number}": 1}) for number in range(MAX_NAMES + 9)]
    assert post_events(server, json.dumps({"events": many})).json()["rejected"] == []
    counts = {
        sample.labels["field"]: sample.value for sample in samples(server, "mirec_unknown_event_fields_total")
    }
    assert (counts[odd], counts[OTHER], len(counts)) == (2, 10, MAX_NAMES + 1)


def test_late_clicks_and_clicks_with_no_page_join_the_history_in_order_of_time(server):
    events = [
        click(None, "from search", user_id="late"),
        click("r", "offline", user_id="late", timestamp=time.time() - 6 * 86400),
        exposure("r", "offline", timestamp=time.time() - 2700),
    ]
    reply = post_events(server, json.dumps({"events": events})).json()
    assert [(each["index"], each["cause"]) for each in reply["rejected"]] == [(2, "late")]
    assert server.http.get("/v1/users/late").json()["history"] == ["offline", "from search"]


def test_exposure_without_a_channel_is_rejected_at_its_own_index_if_its_page_is_unknown(server):
    rank(server.http, channels={"videos": offered("v", 1)}, request_id="known")
    events = [
        exposure("known", channel=None),
        None,
        exposure("lost", channel=None),
        exposure("lost"),
        click("lost"),
    ]
    reply = post_events(server, json.dumps({"events": events})).json()
    assert [(each["index"], each["cause"]) for each in reply["rejected"]] == [(1, "invalid"), (2, "invalid")]
    assert reply["rejected"][1]["reason"].startswith("channel: is required")
