"""Keys and roles, and the protections of a server that has no keys."""

import itertools

import pytest

from tests.support.processes import run_mirec

SETTINGS = "[feeds.home.channels.videos]\n"
ENV = {
    "MIREC_API_KEYS": "api-secret-1,api-secret-2",
    "MIREC_VIEWER_KEYS": "viewer-secret",
    "MIREC_ADMIN_KEYS": "admin-secret",
    "MIREC_LOG_LEVEL": "debug",
}
PUBLIC_PATHS = {"/", "/healthz", "/readyz"}
CALLS = [
    ("api", "POST", "/v1/feeds/home/rank", {"channels": {}}),
    ("api", "POST", "/v1/feeds/home/events", {"events": []}),
    ("api", "PUT", "/v1/items", {"items": []}),
    ("api", "PUT", "/v1/users", {"users": []}),
    ("api", "DELETE", "/v1/users/u1", None),
    ("viewer", "GET", "/v1/feeds/home/completeness", None),
    ("viewer", "GET", "/v1/feeds/home/windows", None),
    ("viewer", "GET", "/metrics", None),
    ("admin", "PATCH", "/v1/feeds/home/channels/videos", {"min_share": 0.1}),
]


@pytest.mark.parametrize(("role", "method", "path", "body"), CALLS)
def test_each_kind_of_key_may_do_its_own_part_and_an_admin_everything(server, role, method, path, body):
    for kind, key in [("api", "api-secret-2"), ("viewer", "viewer-secret"), ("admin", "admin-secret")]:
        response = server.http.request(method, path, json=body, headers={"Authorization": f"bearer {key}"})
        assert response.is_success if kind in (role, "admin") else response.status_code == 403
    assert "secret" not in server.output()


@pytest.mark.parametrize(
    "authorization", [None, "Bearer", "Bearer admin-secre", "Basic admin-secret", b"Bearer \xe9"]
)
def test_every_route_but_the_probes_and_the_page_needs_a_key(server, authorization):
    headers = {"Authorization": authorization} if authorization else {}
    for path, operations in server.http.get("/openapi.json").json()["paths"].items():
        for method in operations:
            response = server.http.request(method, path.replace("{feed}", "home"), headers=headers)
            assert response.status_code == (200 if path in PUBLIC_PATHS else 401), (method, path)


def test_with_no_keys_another_sites_page_can_change_nothing(start_server, write_settings, valkey):
    config = write_settings('allowed_hosts = ["feed.test"]\n' + SETTINGS)
    server = start_server("serve", "--config", config, env={"MIREC_REDIS_URL": valkey.url})
    rebound = f"elsewhere.test:{server.port}"
    cases = [
        ({}, True),
        ({"Origin": server.url}, True),
        ({"Host": "feed.test", "Origin": "https://feed.test"}, True),
        ({"Host": f"[::1]:{server.port}"}, True),
        ({"Origin": "http://elsewhere.test"}, False),
        ({"Origin": "http://127.0.0.1:1"}, False),
        ({"Origin": "null"}, False),
        ({"Host": rebound, "Origin": f"http://{rebound}"}, False),
        ({"Host": "127.0.0.1.elsewhere.test"}, False),
        ({"Host": "["}, False),
    ]
    for headers, allowed in cases:
        for _, method, path, body in CALLS:
            response = server.http.request(method, path, json=body, headers=headers)
            assert response.is_success if allowed else response.status_code in (400, 403), (headers, path)


FORWARDING = [
    *("Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X_Forwarded_For", "Via"),
    *("X-Real-IP", "X-Client-IP", "True-Client-IP", "CF-Connecting-IP", "Fly-Client-IP", "CDN-Loop"),
    *("X-Original-Forwarded-For", "X-Original-URI", "X-Envoy-External-Address", "X-Remote-Addr"),
]


def test_with_no_keys_a_forwarded_request_reaches_only_the_probes(start_server, write_settings, valkey):
    config = write_settings('allowed_hosts = ["feed.test"]\n' + SETTINGS)
    server = start_server("serve", "--config", config, env={"MIREC_REDIS_URL": valkey.url})
    for path, operations in server.http.get("/openapi.json").json()["paths"].items():
        for method in operations:
            response = server.http.request(method, path.replace("{feed}", "home"), headers={"Via": "1.1 a"})
            assert response.status_code == (200 if path in PUBLIC_PATHS else 403), (method, path)
    for name, host, value in itertools.product(FORWARDING, ["localhost", "feed.test"], ["127.0.0.1", ""]):
        detail = server.http.get("/v1/feeds", headers={name: value, "Host": host}).json()["detail"]
        assert all(word in detail for word in (name.lower(), "MIREC_API_KEYS", "insecure"))
    usual = dict.fromkeys(["X-Request-Id", "Traceparent", "X-Requested-With", "Sec-Fetch-Site"], "a")
    assert server.http.get("/v1/feeds", headers=usual).status_code == 200


def test_a_key_or_insecure_lets_a_forwarded_request_in(server, start_server, write_settings, valkey):
    forwarded = dict.fromkeys(FORWARDING, "192.0.2.1")
    with_key = forwarded | {"Authorization": "Bearer viewer-secret"}
    assert server.http.get("/v1/feeds", headers=with_key).status_code == 200
    config = write_settings("insecure = true\n" + SETTINGS)
    keyless = start_server("serve", "--config", config, env={"MIREC_REDIS_URL": valkey.url})
    assert keyless.http.get("/v1/feeds", headers=forwarded).status_code == 200


@pytest.mark.parametrize("command", ["serve", "up"])
def test_with_no_keys_the_network_is_refused(write_settings, command):
    refused = run_mirec(command, "--config", write_settings(SETTINGS), "--host", "0.0.0.0", check=False)
    assert refused.returncode == 1
    assert "--insecure" in refused.stderr
    assert refused.stderr.count("\n") == 1
