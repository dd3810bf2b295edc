"""`mirec replay` leaves the feature store alone, since its requests can carry every feature."""

import pytest
from msgspec import Raw

from mirec.logs.records import LoggedItems
from mirec.logs.writing import write_pages
from simulator.world import World
from tests.support.logged import logged_page
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS, run_mirec
from tests.support.waiting import wait_for

SETTINGS = f'[feeds.staging]\nmodel = "{DEMO_BUNDLE}"\nchannels = {{products = {{}}, videos = {{}}}}\n'
RANK = "/v1/feeds/staging/rank"


@pytest.fixture
def server(start_server, write_settings, valkey):
    config = write_settings(GENEROUS_TIMEOUTS + SETTINGS)
    return start_server("serve", "--config", config, env={"MIREC_REDIS_URL": valkey.url})


def test_replay_changes_no_item_user_or_history(server, valkey, tmp_path):
    page = logged_page("r", 1000, user_id="erased", user_features=Raw(b'{"email":"u@example.org"}'))
    page.history = LoggedItems(["old"], [Raw(b'{"price":7}')])
    page.shown[0].actions = {"click": None}
    write_pages(tmp_path / "logs", [page])
    items = [{"id": "p1", "features": {"price": 99, "sponsor": "acme"}, "ttl": "6h"}]
    server.http.put("/v1/items", json={"items": items}).raise_for_status()
    server.http.delete("/v1/users/erased").raise_for_status()

    def records():
        return {
            key: (valkey.client.dump(key), valkey.client.pexpiretime(key))
            for key in valkey.client.keys("*{records/*")
        }

    before = records()
    printed = run_mirec("replay", tmp_path / "logs", "--url", server.url, "--feed", "staging").stdout

    assert "1 logged click events were sent" in printed
    assert records() == before
    assert server.http.get("/v1/users/erased").status_code == 404


def test_history_features_score_as_stored_ones_do(server):
    first, second, *others = World().item_records()[:12]
    channels = {"products": [{"id": item.id, "features": item.features} for item in others]}

    def scores(**user):
        body = {
            "user": {"history": ["a", "b", "a"], **user},
            "channels": channels,
            "timestamp": 1_800_000_000,
        }
        return [
            item["score"] for item in server.http.post(RANK, json=body).raise_for_status().json()["items"]
        ]

    features = {"a": first.features, "b": second.features}
    unknown, inline = scores(), scores(history_features=features)
    assert scores() == unknown != inline
    server.http.put(
        "/v1/items", json={"items": [{"id": id, "features": each} for id, each in features.items()]}
    )
    assert wait_for(lambda: scores() != unknown and scores()) == pytest.approx(inline)

    for bad, field in [({"b": {"x": {}}}, ".b"), ([1], ""), ({"b": {"x": "y" * 2**20}}, "")]:
        refusal = server.http.post(
            RANK, json={"user": {"history": ["b"], "history_features": bad}, "channels": {}}
        )
        assert refusal.status_code == 422
        assert refusal.json()["field"].startswith(f"user.history_features{field}")


def test_the_features_that_a_model_reads_are_listed(server, demo_bundle):
    schema = demo_bundle.description.schema
    listed = server.http.get("/v1/feature-names").json()
    assert listed["items"] == sorted(field.name for field in schema.item_fields)
    assert listed["users"] != []
    assert {f"user.{name}" for name in listed["users"]} <= {field.name for field in schema.viewer_fields}
