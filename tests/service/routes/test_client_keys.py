"""Events from browsers and phones: client keys, allowed origins, matching to pages and the rate limit."""

import itertools
import json
import time

import pytest

from mirec.errors import SettingsError
from mirec.settings import load_settings
from mirec.store.events import EVENTS_CODEC
from tests.support.calls import offered
from tests.support.controller import click, exposure
from tests.support.processes import GENEROUS_TIMEOUTS

SHOP = "https://shop.example"
SETTINGS = """
allowed_origins = ["HTTPS://Shop.example:443/", "https://*.mall.example"]
client_address_header = "X-Forwarded-For"
[limits]
client_events = 1
[feeds.home]
client_values = {watch = 3600}
model = "empty"
weights = {click = 1, purchase = 0.1}
channels = {products = {}, ads = {}}
"""
FOLDERS = ["empty"]
ENV = {"MIREC_API_KEYS": "secret", "MIREC_VIEWER_KEYS": "viewer", "MIREC_CLIENT_KEYS": "pub+lic"}
API = {"Authorization": "Bearer secret"}
EVENTS = "/v1/feeds/home/events"
STREAM = "mirec:v1:{feed/home/0}:events"
NO_EVENTS = EVENTS_CODEC.pack([])

_addresses = (f"192.0.2.{number}" for number in itertools.count(1))


def report(server, events, *, key="pub+lic", address=None, **headers):
    headers["X-Forwarded-For"] = address or next(_addresses)
    return server.http.post(f"{EVENTS}?key={key}", json={"events": events}, headers=headers)


def serve(server, user, items=2):
    body = {"user": {"id": user}, "channels": {"products": offered("p", items)}}
    return server.http.post("/v1/feeds/home/rank", json=body, headers=API).json()["request_id"]


def history(server, user):
    return server.http.get(f"/v1/users/{user}", headers=API).json().get("history")


def counted(valkey, request_id):
    entries = valkey.client.xrange(STREAM)
    events = (
        event for _, fields in entries for event in EVENTS_CODEC.unpack(fields.get(b"checked", NO_EVENTS))
    )
    return [event for event in events if event.request_id == request_id]


def test_an_event_takes_its_user_channel_slot_and_earliest_time_from_its_page(server, shared_valkey):
    served_ms = int(time.time() * 1000)
    page = serve(server, "owner")
    forged = {"channel": "ads", "position": 7, "user_id": "victim", "timestamp": time.time() - 900}
    reply = report(server, [exposure(page, "p1", **forged), click(page, "p1", **forged)])
    assert reply.json() == {"accepted": 2, "rejected": []}
    for event in counted(shared_valkey, page):
        assert (event.channel, event.position, event.user_id) == (None, None, None)
        assert event.timestamp_ms >= served_ms
    assert len(counted(shared_valkey, page)) == 2
    assert (history(server, "owner"), history(server, "victim")) == (["p1"], None)


def test_events_that_match_no_page_count_for_nothing(server, shared_valkey):
    page = serve(server, "owner 2")
    events = [
        exposure(page, "not shown"),
        click(page, "not shown"),
        exposure("invented", "p0"),
        click(None, "p0", user_id="victim"),
        click("invented", "p0", user_id="victim", channel="ads"),
    ]
    # The last is left for the archiver, which knows older pages.
    assert [each["index"] for each in report(server, events).json()["rejected"]] == [0, 1, 2, 3]
    assert counted(shared_valkey, page) == []
    (left,) = counted(shared_valkey, "invented")
    assert (left.is_unverified, left.channel, left.user_id) == (True, None, None)
    assert (history(server, "owner 2"), history(server, "victim")) == (None, None)


@pytest.mark.parametrize(
    ("method", "path"),
    [
        ("POST", "/v1/feeds/home/rank"),
        ("PUT", "/v1/items"),
        ("GET", "/v1/items/p"),
        ("GET", "/v1/users/u"),
        ("DELETE", "/v1/users/u"),
        ("GET", "/metrics"),
        ("PATCH", "/v1/feeds/home/bounds"),
    ],
)
def test_a_client_key_can_do_nothing_else(server, method, path):
    assert server.http.request(method, path, headers={"Authorization": "Bearer pub+lic"}).status_code == 403
    assert server.http.request(method, f"{path}?key=pub%2Blic").status_code == 401


def test_a_client_key_may_be_in_the_header_but_no_other_key_in_the_url(server):
    assert report(server, [], key="", Authorization="Bearer pub+lic").status_code == 202
    assert report(server, [], key="pub%2Blic").status_code == 202
    assert [report(server, [], key=key).status_code for key in ("secret", "viewer", "", "wrong")] == [401] * 4


@pytest.mark.parametrize(
    ("origin", "allowed"),
    [
        (SHOP, True),
        ("https://a.mall.example", True),
        ("http://shop.example", False),
        (f"{SHOP}.evil.example", False),
        ("https://evilmall.example", False),
        ("null", False),
    ],
)
def test_only_allowed_origins_may_report(server, origin, allowed):
    asked = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization,content-type",
    }
    preflight = server.http.options(EVENTS, headers={"Origin": origin, **asked})
    reply = report(server, [], Origin=origin)
    assert (preflight.is_success, reply.status_code) == (allowed, 202 if allowed else 403)
    for response in (preflight, reply):
        assert response.headers.get("access-control-allow-origin") == (origin if allowed else None)


def test_other_routes_are_closed_to_other_origins(server):
    reply = server.http.get("/v1/feeds", headers={"Origin": SHOP, "Authorization": "Bearer viewer"})
    assert "access-control-allow-origin" not in reply.headers


@pytest.mark.parametrize(
    ("first", "same"),
    [
        ("198.51.100.1", "forged, 198.51.100.1:443"),
        ("2001:db8::1", "[2001:db8::2]:443"),
        ("198.51.100.2", "::ffff:198.51.100.2"),
    ],
)
def test_one_address_is_limited_and_others_and_api_keys_are_not(server, first, same):
    events = [click("forgotten")] * 18
    assert report(server, events, address=first).status_code == 202
    limited = report(server, events, address=same, Origin=SHOP)
    assert (limited.status_code, limited.headers["access-control-allow-origin"]) == (429, SHOP)
    assert 1 <= int(limited.headers["retry-after"]) <= 18
    assert report(server, events).status_code == 202
    assert report(server, events * 9, key="", address=first, **API).status_code == 202


def test_rejected_events_are_limited_too_but_hold_up_no_click(server):
    stale = [exposure("forgotten")] * 18
    statuses = [report(server, stale, address="198.51.100.3").status_code for _ in range(2)]
    assert statuses == [202, 429]
    assert report(server, [click("forgotten"), *stale], address="198.51.100.3").json()["accepted"] == 1


@pytest.fixture
def own_server(start_server, write_settings, shared_valkey):
    """Start a server whose limits no other test has used, with these settings before the feed's."""

    def start(settings=""):
        text = f'redis_url = "{shared_valkey.url}"\n{settings}\n[feeds.home.channels.products]\n'
        return start_server("serve", "--config", write_settings(text + GENEROUS_TIMEOUTS), env=ENV)

    return start


def test_visitors_behind_a_proxy_need_no_setting_even_beside_an_abuser(own_server):
    server = own_server()
    pages = [serve(server, f"visitor {number}", items=4) for number in range(500)]
    flood = [report(server, [click("invented")] * 900, address=f"203.0.113.{n}") for n in range(2)]
    assert [reply.status_code for reply in flood] == [202, 429]
    for page in pages:
        seen = [exposure(page, f"p{slot}") for slot in range(4)]
        assert report(server, seen, address="203.0.113.0").json() == {"accepted": 4, "rejected": []}


def test_a_batch_over_the_limit_still_stores_the_events_of_its_served_page(server, shared_valkey):
    page = serve(server, "neighbour")
    assert report(server, [click("forgotten")] * 20, address="198.51.100.4").status_code == 202
    mixed = [*[click("over the limit")] * 19, click(page, "p0")]
    assert report(server, mixed, address="198.51.100.4").status_code == 429
    assert (len(counted(shared_valkey, page)), history(server, "neighbour")) == (1, ["p0"])
    assert "over the limit" not in repr(shared_valkey.client.xrange(STREAM))


def test_replaying_a_page_from_forged_addresses_stores_a_bounded_number(own_server, shared_valkey):
    server = own_server('client_address_header = "X-Forwarded-For"\nlimits.client_events = 1')
    page = serve(server, "abuser")
    started = time.monotonic()
    for number in range(100):
        report(server, [click(page, "p0") | {"type": f"kind {number}"}] * 20, address=f"203.0.113.{number}")
    seconds = time.monotonic() - started
    # The page allows 20 events for each of its 2 slots, and all addresses together 10 times 20.
    assert 240 <= len(counted(shared_valkey, page)) <= 240 + (1 + 10) * seconds
    assert report(server, [click(serve(server, "honest"), "p0")], address="203.0.113.1").json()["accepted"]


@pytest.mark.parametrize("is_recent", [True, False])
def test_a_value_is_taken_only_within_client_values(server, is_recent):
    page = serve(server, "spender") if is_recent else "forgotten"
    sent = [("purchase", 1e9), ("purchase", "0.01"), ("click", 2), ("Watch", 1), ("watch", 3600.5)]
    sent += [("watch", 3600), ("watch", None), ("like", None), ("click", 0)]
    events = [click(page, "p0", value=value) | {"type": action} for action, value in sent]
    rejected = report(server, events).json()["rejected"]
    assert [each["index"] for each in rejected] == [0, 1, 2, 3, 4]
    assert all("client_values" in each["reason"] for each in rejected)
    assert report(server, events, key="", **API).json()["rejected"] == []


def test_only_a_permitted_value_is_stored(server, shared_valkey):
    page = serve(server, "viewer")
    sent = [("purchase", 1e9), ("watch", 90), ("purchase", 0)]
    report(server, [click(page, "p0", value=value) | {"type": action} for action, value in sent])
    stored = [(event.type, event.value) for event in counted(shared_valkey, page)]
    assert stored == [("watch", 90), ("purchase", None)]


def test_a_page_of_the_same_origin_may_report_whatever_its_origin_header_says(server):
    for site, status in (("same-origin", 202), ("same-site", 403), ("cross-site", 403)):
        assert report(server, [], Origin="null", **{"Sec-Fetch-Site": site}).status_code == status


def test_each_kind_of_refused_batch_is_logged_once_and_without_its_key(own_server):
    server = own_server()
    for _ in range(3):
        assert report(server, [], key="secret", address="::1").status_code == 401
        assert report(server, [], Origin=SHOP, address="::1").status_code == 403
        assert report(server, [click("r")] * 1001, address="::1").status_code == 413
        assert report(server, "no list", address="::1").status_code == 422
    lines = [json.loads(line) for line in server.output().splitlines() if "events was refused" in line]
    assert [line["origin"] for line in lines] == ["", SHOP, "", ""]
    for line, named in zip(lines, ["CLIENT_KEYS", "allowed_origins", "split", "events"], strict=True):
        assert named in line["reason"]
    assert "secret" not in server.output()


def test_a_batch_that_could_never_pass_is_told_to_split(server):
    assert "split" in report(server, [click("r")] * 21).json()["detail"]
    assert report(server, [click("r", note="x" * 300_000)]).status_code == 413


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('client_keys = "a"', "set api_keys too"),
        ('client_keys = "a"\napi_keys = "b, a"', "another kind"),
        ("feeds.home.client_values.watch = -1", "client_values.watch"),
        ('allowed_origins = "shop.example"', "allowed_origins"),
        ('allowed_origins = "https://shop.example/feed"', "no path"),
    ],
)
def test_unsafe_or_mistaken_settings_are_refused(write_settings, text, named):
    with pytest.raises(SettingsError, match=named):
        load_settings(write_settings(f"{text}\n[feeds.home.channels.products]"), environ={})


def test_with_no_keys_an_allowed_origin_reports_as_a_client_does(start_server, write_settings, shared_valkey):
    config = write_settings(f'redis_url = "{shared_valkey.url}"\nallowed_hosts = "shop.example"\n{SETTINGS}')
    (config.parent / "empty").mkdir()
    server = start_server("serve", "--config", config)
    events = [exposure(serve(server, "u"), "p0"), exposure("invented")]
    assert report(server, events, key="", Origin=SHOP).json()["accepted"] == 1
    assert report(server, events, key="", Origin="https://other.example").status_code == 403
    assert report(server, events, key="").status_code == 403
    assert server.http.post(EVENTS, json={"events": events}).json()["accepted"] == 2
    # A proxy may serve mirec under the page's own origin.
    events.append(click(events[0]["request_id"], "p0", value=5))
    assert report(server, events, key="", Origin=SHOP, Host="shop.example").json()["accepted"] == 1
    assert server.http.put("/v1/items", json={"items": []}, headers={"Origin": SHOP}).status_code == 403
