"""The bounds, costs, status and dashboard routes, against real processes."""

import csv
import io
import subprocess
import time

import msgspec
import pytest

from mirec import ApiError, BoundsChange, Event
from mirec.store.rankers import LATENCY_EDGES_MS, RankerStatus
from mirec.wire.times import iso
from service.app import bare_app
from service.routes.status import aggregate_rankers
from tests.support.docs import examples_in
from tests.support.stack import ADMIN, API, VIEWER, running
from tests.support.waiting import wait_for

FEEDS = """
[feeds.home]
horizon = "7d"
channels = { products = { min_share = 0.5 }, videos = {}, ads = { min_share = 0.05, max_share = 0.1 } }
[feeds.short]
horizon = "2s"
channels = { "=1+1" = { min_share = 0.5 }, 'a,"b"' = {}, " @é" = {} }
[feeds.tight]
channels = { a = { min_share = 0.6 }, b = { min_share = 0.4 }, "tv/é ?#%" = {} }
[feeds.priced]
horizon = "7d"
update_interval = "100ms"
channels = { good = {}, poor = {}, absent = {} }
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("routes"), FEEDS) as stack:
        yield stack


@pytest.fixture
def tight(stack):
    yield stack
    stack.client.change_bounds("tight", revert=stack.client.bounds("tight").channels)


def test_completeness_gives_each_channels_share_of_its_floor(stack):
    stack.client.change_bounds("home", revert=["products", "videos", "ads"])
    shown = stack.expose("home", {"products": 12, "videos": 7, "ads": 1})
    stack.client.report("home", [Event("click", shown[0].request_id, "item")])
    wait_for(lambda: stack.counted("home", 20).channels["products"].clicks)

    reply = stack.call("GET", "/v1/feeds/home/completeness", VIEWER).json()

    assert reply.keys() >= {"feed", "window", "updated_at", "lag_seconds", "exposures", "channels"}
    assert reply["window"]["start"] <= reply["updated_at"] < reply["window"]["end"]
    products, videos, ads = reply["channels"].values()
    assert (products["exposures"], products["share"], products["completeness"]) == (12, 0.6, 0.6 / 0.5)
    assert products["click_rate"] == 1 / 12
    assert (videos["min_share"], videos["max_share"], videos["completeness"]) == (0, 1, None)
    assert (ads["min_share"], ads["max_share"], ads["completeness"]) == (0.05, 0.1, 1)


@pytest.fixture(scope="module")
def closed(stack):
    """The start times of two consecutive closed windows, which have 4 exposures and 1."""
    start = time.time() // 2 * 2
    stack.expose("short", {"=1+1": 1, 'a,"b"': 3}, timestamp=start)
    stack.expose("short", {" @é": 1}, timestamp=start + 2)
    wait_for(lambda: sum(window.exposures for window in stack.client.windows("short")) == 5)
    return iso(start), iso(start + 2)


def test_closed_windows_are_listed_newest_first(stack, closed):
    windows = [window for window in stack.client.windows("short") if window.exposures]

    assert [(window.window.start, window.exposures) for window in windows] == [(closed[1], 1), (closed[0], 4)]
    assert windows[1].channels["=1+1"].completeness == 0.25 / 0.5
    assert len(stack.call("GET", "/v1/feeds/short/windows?limit=1").json()["windows"]) == 1


def test_the_csv_has_the_windows_figures_and_no_formula(stack, closed):
    reply = stack.call("GET", "/v1/feeds/short/windows.csv", VIEWER)

    rows = csv.DictReader(io.StringIO(reply.content.decode("utf-8-sig")))
    first = [(row["channel"], row["exposures"], row["share"]) for row in rows if row["start"] == closed[0]]
    assert first == [("'=1+1", "1", "0.25"), ('a,"b"', "3", "0.75"), ("' @é", "0", "0.0")]
    assert reply.headers["content-type"] == "text/csv; charset=utf-8"


def test_a_change_overrides_the_file_is_audited_and_can_be_reverted(tight):
    changed = tight.call("PATCH", "/v1/feeds/tight/channels/a", json={"min_share": 0.5, "max_share": None})

    file_bounds = {"min_share": 0.6, "max_share": 1}
    assert changed.json() == {
        "min_share": 0.5,
        "max_share": 1,
        "file": file_bounds,
        "overridden": ["min_share"],
    }
    assert tight.client.completeness("tight").channels["a"].min_share == 0.5

    reverted = tight.call("DELETE", "/v1/feeds/tight/bounds/a")

    assert reverted.json() == {**file_bounds, "file": file_bounds, "overridden": []}
    audit = tight.call("GET", "/v1/feeds/tight/audit?limit=2", VIEWER).json()["changes"]
    assert [(entry["action"], entry["who"], entry["after"]["min_share"]) for entry in audit] == [
        ("revert", "admin key 1", 0.6),
        ("change", "admin key 1", 0.5),
    ]
    assert ADMIN not in tight.server.output()


def test_bounds_that_are_impossible_alone_can_be_changed_together(tight):
    with pytest.raises(ApiError, match=r"add up to 1\.1"):
        tight.client.change_bounds("tight", {"b": BoundsChange(min_share=0.5)})
    assert tight.client.bounds("tight").channels["b"].min_share == 0.4

    bounds = tight.client.change_bounds("tight", dict.fromkeys("ab", BoundsChange(min_share=0.5)))

    assert [bounds.channels[name].min_share for name in "ab"] == [0.5, 0.5]
    assert tight.call("DELETE", "/v1/feeds/tight/bounds/a").status_code == 422


def test_a_channels_name_may_hold_anything_that_a_url_gives_meaning_to(tight):
    name = "tv%2F%C3%A9%20%3F%23%25"

    assert tight.call("PATCH", f"/v1/feeds/tight/channels/{name}", json={"max_share": 0.2}).is_success
    assert tight.client.bounds("tight").channels["tv/é ?#%"].max_share == 0.2
    assert tight.call("DELETE", f"/v1/feeds/tight/bounds/{name}").json()["max_share"] == 1


def test_an_estimate_says_what_a_floor_would_cost_and_saves_nothing(stack):
    def estimate(channel):
        stack.serve_pages("priced", {"good": 1.0, "poor": 0.5}, 50)
        answer = stack.client.estimate("priced", {channel: BoundsChange(min_share=0.2)})
        return answer.sample_size >= 100 and answer

    poor, absent = (wait_for(lambda name=name: estimate(name), timeout=60) for name in ("poor", "absent"))

    # A fifth of the slots would be worth half as much.
    assert poor.utility_change == pytest.approx(-0.2 * 0.5, abs=0.01)
    assert (poor.shares["poor"].now, poor.shares["poor"].then) == pytest.approx((0, 0.2), abs=0.01)
    assert not absent.feasible
    assert "absent" in absent.reason
    assert stack.client.bounds("priced").channels["poor"].min_share == 0
    assert stack.call("GET", "/v1/feeds/priced/costs", VIEWER).json()["utility_change"] == 0


READS = ["completeness", "windows", "windows.csv", "overview", "series", "bounds", "audit", "costs"]


@pytest.mark.parametrize("path", ["/v1/feeds", *(f"/v1/feeds/home/{route}" for route in READS)])
def test_reading_needs_a_viewer_key(stack, path):
    assert [stack.call("GET", path, key).status_code for key in (None, API, VIEWER)] == [401, 403, 200]


@pytest.mark.parametrize(
    ("method", "route"), [("PATCH", "bounds"), ("PATCH", "channels/a"), ("DELETE", "bounds/a")]
)
def test_changing_needs_an_admin_key(stack, method, route):
    replies = [stack.call(method, f"/v1/feeds/tight/{route}", key, json={}) for key in (None, API, VIEWER)]

    assert [reply.status_code for reply in replies] == [401, 403, 403]


def test_the_list_of_feeds_says_whether_the_key_may_change_bounds(stack):
    assert [stack.call("GET", "/v1/feeds", key).json()["may_change"] for key in (VIEWER, ADMIN)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("call", "body", "status", "names"),
    [
        ("GET nowhere/completeness", None, 404, "nowhere"),
        ("GET home/windows?limit=0", None, 422, "limit"),
        ("GET home/audit?limit=many", None, 422, "limit"),
        ("GET home/series?span=ever", None, 422, "span"),
        ("PATCH nowhere/channels/ads", '{"min_share": 0.1}', 404, "nowhere"),
        ("PATCH home/channels/tv", '{"min_share": 0.1}', 422, "tv"),
        ("PATCH home/channels/%00%ff", '{"min_share": 0.1}', 422, "unknown channel"),
        ("PATCH home/channels/ads", "{}", 422, "min_share"),
        ("PATCH home/channels/ads", '{"min_share": 5}', 422, "min_share"),
        ("PATCH home/channels/ads", '{"min_share": "5%"}', 422, "min_share"),
        ("PATCH home/channels/ads", '{"min_share": 0.2}', 422, "above its max_share"),
        ("PATCH home/channels/ads", '{"min_share": NaN}', 400, "NaN"),
        ("PATCH home/channels/ads", '{"floor": 0.1}', 422, "floor"),
        ("PATCH home/bounds", '{"channels": {"ads": {"min_share": 0}}, "revert": ["ads"]}', 422, "revert"),
        ("PATCH home/bounds", "[]", 422, "object"),
        ("DELETE home/bounds/", None, 422, "unknown channel"),
        ("POST home/costs", '{"channels": {"videos": {"min_share": 0.9}}}', 422, "add up to"),
        ("POST home/costs", '{"revert": ["tv"]}', 422, "tv"),
        ("POST home/costs", "", 400, "JSON"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(stack, call, body, status, names):
    method, path = call.split()

    reply = stack.call(method, f"/v1/feeds/{path}", content=body)

    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json")
    assert names in reply.json()["detail"]


def test_the_pages_files_need_no_key_and_are_sent_once(stack):
    library = stack.call("GET", "/static/plotly.min.js", key=None)
    again = stack.server.http.get("/static/plotly.min.js", headers={"If-None-Match": library.headers["etag"]})

    assert (library.status_code, again.status_code) == (200, 304)
    policy = stack.call("GET", "/", key=None).headers["content-security-policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


@pytest.mark.parametrize("name", ["page.py", "..%2Fpage.py", "%2E%2E", "%00"])
def test_no_other_file_is_served(stack, name):
    assert stack.call("GET", f"/static/{name}").status_code == 404


def test_the_schemas_examples_are_requests_that_work(stack):
    paths = bare_app().openapi()["paths"]

    for path, method in [("channels/{channel}", "patch"), ("bounds", "patch"), ("costs", "post")]:
        content = paths["/v1/feeds/{feed}/" + path][method]["requestBody"]["content"]
        body = msgspec.json.encode(content["application/json"]["example"])
        assert stack.call(method, "/v1/feeds/home/" + path.format(channel="ads"), content=body).is_success


def test_the_documented_commands_work(stack):
    curl = f"curl --fail-with-body --noproxy '*' -H 'Authorization: Bearer {ADMIN}'"
    script = "".join(examples_in("operators-page.md", "sh")).replace("curl", curl)

    subprocess.run(["sh", "-ec", script.replace("http://127.0.0.1:8000", stack.server.url)], check=True)

    assert stack.client.bounds("home").channels["videos"].min_share == 0.3


def heartbeat(pages_by_edge, **fields):
    counts = [pages_by_edge.get(edge, 0) for edge in (*LATENCY_EDGES_MS, None)]
    usual = {"model": None, "model_error": None, "seconds": 10, "shed": 0, "degraded": {}}
    return RankerStatus("worker", 0, pages=sum(counts), latency_counts=counts, **usual | fields)


def test_workers_reports_add_up():
    totals = aggregate_rankers(
        [heartbeat({2: 60}, degraded={"no_prices": 5}), heartbeat({20: 38, 50: 1, None: 1}, shed=20)]
    )

    assert (totals.pages_per_second, totals.shed_per_second) == (10, 2)
    assert (totals.latency.p50_ms, totals.latency.p99_ms, totals.latency.within_budget) == (2, 50, 0.98)
    assert totals.degraded == {"no_prices": 0.05}
    assert aggregate_rankers([heartbeat({None: 1})]).latency.p99_ms is None
    assert aggregate_rankers([heartbeat({})]).latency is None
