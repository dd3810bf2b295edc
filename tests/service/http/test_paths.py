"""A line feed in a path stays part of the id or the name that it is in."""

from urllib.parse import quote

import pytest

SETTINGS = "[feeds.home]\nchannels = {videos = {}}\n"
IDS = ["a\n", "\na", "a\nb", "a\r\n", "a/\n"]


@pytest.mark.parametrize("kind", ["items", "users"])
@pytest.mark.parametrize("odd", IDS)
def test_a_record_is_read_and_deleted_under_its_own_id(server, kind, odd):
    records = [{"id": "a", "features": {"n": 1}}, {"id": odd, "features": {"n": 2}}]
    server.http.put(f"/v1/{kind}", json={kind: records}).raise_for_status()
    path = f"/v1/{kind}/{quote(odd)}"

    stored = server.http.get(path).json()
    assert (stored["id"], stored["features"]) == (odd, {"n": 2})
    assert server.http.delete(path).status_code == 204
    assert server.http.get(path).status_code == 404
    assert server.http.get(f"/v1/{kind}/a").json()["features"] == {"n": 1}


@pytest.mark.parametrize("odd", IDS)
def test_a_block_is_of_that_id_alone(server, odd):
    def served():
        body = {"channels": {"videos": [{"id": "a"}, {"id": odd}]}}
        return {item["id"] for item in server.http.post("/v1/feeds/home/rank", json=body).json()["items"]}

    path = f"/v1/feeds/home/blocks/{quote(odd)}"
    server.http.put(path).raise_for_status()
    assert served() == {"a"}
    server.http.delete(path).raise_for_status()
    assert served() == {"a", odd}


@pytest.mark.parametrize(
    "target",
    [
        "POST /v1/feeds/home%0A/rank",
        "POST /v1/feeds/home%0A/events",
        "POST /v1/feeds/home/rank%0A",
        "POST /v1/feeds/home/events%0A",
        "GET /v1/feeds/home%0A/bounds",
        "GET /v1/feeds/home/bounds%0A",
        "PUT /v1/items%0A",
        "GET /healthz%0A",
    ],
)
def test_a_feed_or_a_route_with_a_line_feed_is_unknown(server, target):
    assert server.http.request(*target.split(), json={}).status_code == 404
