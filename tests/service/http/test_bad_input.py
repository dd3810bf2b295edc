"""Malformed, oversized and unusual requests."""

import json
import subprocess
import sys

import psutil
import pytest

from tests.support.calls import offered, rank
from tests.support.paths import DEMO_BUNDLE

SETTINGS = f"""
[feeds.home]
model = "{DEMO_BUNDLE}"
channels = {{products = {{}}, videos = {{}}}}
"""


def with_candidate(text):
    return '{"channels": {"products": [{"id": "fine"}], "videos": [{"id": 1}, %s]}}' % text  # noqa: UP031


def with_fields(**fields):
    return json.dumps({"channels": {}, **fields})


OVER_LIMIT = [
    (with_fields(channels={"videos": [{"id": n} for n in range(5001)]}), 422, "limits.candidates"),
    ('{"channels": {"videos": [' + '{"id":1},' * 900_000 + '{"id":1}]}}', 422, "limits.candidates"),
    (with_candidate(json.dumps({"id": "x" * 257})), 422, "channels.videos[1].id"),
    (with_candidate(json.dumps({"id": "x" * 7_000_000})), 422, "limits.id_length"),
    (with_fields(context=dict.fromkeys(map(str, range(257)), 1)), 422, "limits.features"),
    (with_fields(user={"features": {"tags": [1] * 2_000_000}}), 422, "limits.feature_bytes"),
    (with_fields(exclude=list(range(10_001))), 422, "limits.id_list"),
    (with_fields(exclude=["xy"] * 100_000), 422, "exclude: more than limits.id_list"),
    (with_fields(user={"history": [1] * 100_000}), 422, "user.history: more than limits.id_list"),
    (with_fields(channels=dict.fromkeys(map(str, range(50_000)), 1)), 422, "limits.channels"),
    (
        with_candidate(json.dumps({"id": 2, "features": {"a": [1] * 100_000}})),
        422,
        "videos[1].features: more",
    ),
    (with_fields(page_size=101), 422, "limits.slots"),
    ('{"channels": {}, "context": {"a": ' + "[" * 100_000, 422, "context"),
    (" " * (8 * 2**20 + 1), 413, "limits.body_bytes"),
]
MISTAKES = [
    ("", 400, "JSON"),
    ('{"channels": {', 400, "JSON"),
    (b'{"channels": {"videos": [{"id": "\xff"}]}}', 400, "utf-8"),
    (with_candidate(r'{"id": "\ud800 "}'), 400, "JSON"),
    (with_candidate('{"id": 2, "score": NaN}'), 400, "NaN: send a finite number or null for score"),
    (with_candidate('{"id": 2, "score": -Infinity}'), 400, "Infinity"),
    (with_candidate('{"id": 2, "score": 1e999}'), 422, "channels.videos[1].score"),
    (with_candidate('{"id": 2, "score": 1e300}'), 422, "channels.videos[1].score"),
    (with_candidate('{"id": 2, "score": "high"}'), 422, "channels.videos[1].score"),
    (with_candidate('{"id": true}'), 422, "channels.videos[1].id"),
    (with_candidate('{"id": ""}'), 422, "channels.videos[1].id"),
    (with_candidate("{}"), 422, "channels.videos[1].id: is required"),
    (with_candidate('{"id": 2, "scor": 1}'), 422, "channels.videos[1].scor: unknown field"),
    (with_candidate('{"id": 2, "features": {"a": 1, "b": {}}}'), 422, "channels.videos[1].features.b"),
    (with_fields(channels={"podcasts": [{"id": 1}]}), 422, "channels.podcasts: unknown channel"),
    (with_fields(pagesize=3), 422, "pagesize: unknown field"),
    (with_fields(page_size=0), 422, "page_size"),
    (with_fields(timestamp="yesterday"), 422, "timestamp"),
    ("{}", 422, "channels: is required"),
    ("[]", 422, "expected object"),
]


@pytest.mark.parametrize(
    ("body", "status", "named"), MISTAKES + OVER_LIMIT, ids=lambda value: str(value)[-40:].strip()
)
def test_a_bad_rank_request_gets_a_problem_that_names_the_cause(server, body, status, named):
    response = server.http.post("/v1/feeds/home/rank", content=body)
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status
    assert named.lower() in response.json()["detail"].lower()
    assert len(response.content) < 500


def test_a_chunked_body_is_limited_too(server):
    assert server.http.put("/v1/items", content=(b" " * 2**20 for _ in range(9))).status_code == 413


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [("POST", "/v1/feeds/nowhere/rank", 404), ("GET", "/v1/feeds/home/rank", 405), ("GET", "/v2", 404)],
)
def test_a_wrong_address_is_a_problem_too(server, method, path, status):
    response = server.http.request(method, path, content="{}")
    assert (response.status_code, response.json()["status"]) == (status, status)


def test_an_upsert_with_one_bad_record_writes_nothing(server, shared_valkey):
    response = server.http.put(
        "/v1/users", json={"users": [{"id": "good", "features": {"a": 1}}, {"id": ""}]}
    )
    assert (response.status_code, response.json()["field"]) == (422, "users[1].id")
    assert shared_valkey.client.keys("*:user:*") == []


def test_a_bad_event_does_not_sink_its_batch(server):
    good = {"type": "exposure", "request_id": "r", "item_id": "v", "channel": "videos"}
    response = server.http.post("/v1/feeds/home/events", json={"events": [good, {**good, "channel": "x"}, 7]})
    assert (response.status_code, response.json()["accepted"]) == (202, 1)
    assert [rejection["index"] for rejection in response.json()["rejected"]] == [1, 2]


def test_odd_but_valid_features_still_give_a_scored_page(server):
    values = [10**400, -1e308, 5e-324, "", "nan", "inf", "\x00", [], [None], [1, "a", True], True]
    videos = [
        {
            "id": index,
            "score": -1e30 * index / len(values),
            "features": dict.fromkeys(["rating", "topic", "tags"], value),
        }
        for index, value in enumerate(values)
    ]
    for value in values:
        user = {"id": "u", "features": dict.fromkeys(["age", "segment", "follows"], value)}
        reply = rank(server.http, channels={"videos": videos}, user=user, context={"hour": value})
        assert reply["degraded"] == ["no_prices"]


def test_the_largest_request_is_served(server):
    reply = rank(server.http, channels={"videos": offered("v", 5000)}, page_size=100)
    assert (len(reply["items"]), reply["degraded"]) == (100, ["no_prices"])


@pytest.mark.parametrize("text", ['"id":{' * 30, "," * 250, "\\" * 250, '\\"' * 120])
def test_punctuation_within_texts_gets_no_large_request_refused(server, text):
    videos = [{"id": n, "features": {"id": text, "note": text}} for n in range(5000)]
    ids = [f"{n}{text}" for n in range(10_000)]
    assert len(rank(server.http, channels={"videos": videos}, user={"history": ids[:10]})["items"]) == 10
    assert rank(server.http, channels={}, exclude=ids, context={"a": text * 100})["items"] == []


def test_any_number_of_null_channels_is_served(server):
    channels = dict.fromkeys(map(str, range(50_000))) | {"videos": offered("v", 10)}
    assert len(rank(server.http, channels=channels)["items"]) == 10


def test_bad_inline_features_are_refused_every_time(server):
    body = with_candidate('{"id": 2, "features": 7}')
    for _ in range(2):
        assert (
            server.http.post("/v1/feeds/home/rank", content=body).json()["field"]
            == "channels.videos[1].features"
        )


def test_refusals_leave_memory_where_it_was(server):
    (worker,) = psutil.Process(server.pid).children()

    def rss_after_a_round():
        for body, status, _ in OVER_LIMIT:
            assert server.http.post("/v1/feeds/home/rank", content=body).status_code == status
        return worker.memory_info().rss

    settled = max(rss_after_a_round(), rss_after_a_round())
    # One round is 30 MB of bodies, so a leak of them would exceed this margin.
    assert min([rss_after_a_round() for _ in range(6)][-2:]) < settled + 40 * 2**20


def test_schemathesis_finds_no_server_error_and_no_reply_off_the_schema(server, tmp_path):
    (tmp_path / "schemathesis.toml").write_text(
        '[parameters]\n"path.feed" = "home"\n"path.channel" = "videos"\n'
        # 503 is allowed because the cost routes wait for a controller, and none runs here.
        '[checks.not_a_server_error]\nexpected-statuses = ["2xx", "3xx", "4xx", 503]\n'
    )
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = [
        "--seed",
        "1",
        "--max-examples",
        "8",
        "--checks",
        checks,
        "--phases",
        "examples,coverage,fuzzing",
    ]
    run = subprocess.run(
        [
            sys.executable,
            "-m",
            "schemathesis.cli",
            "run",
            f"{server.url}/openapi.json",
            *options,
            "--generation-database",
            "none",
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert " passed" in run.stdout


def test_a_request_whose_candidates_are_all_excluded_gets_an_empty_page(server):
    reply = rank(server.http, channels={"videos": offered("v", 60)}, exclude=[f"v{n}" for n in range(60)])
    assert (reply["items"], reply["degraded"]) == ([], ["no_prices", "short_page"])
