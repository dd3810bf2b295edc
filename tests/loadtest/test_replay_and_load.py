"""`mirec replay` and `mirec load`, against a running server."""

import json
import math

import msgspec
import pytest
from msgspec import Raw

from mirec.logs.reading import count_pages, read_pages
from mirec.logs.records import LoggedItems
from mirec.logs.writing import write_pages
from tests.support.logged import item_features, logged_page
from tests.support.processes import GENEROUS_TIMEOUTS, Server, run_mirec
from tests.support.waiting import wait_for

SETTINGS = """
[archive]
flush_interval = "100ms"
[feeds.replayed]
page_size = 2
horizon = "36500d"
channels = {products = {}, videos = {}}
[feeds.loaded]
channels = {products = {}}
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("up")
    (folder / "mirec.toml").write_text(GENEROUS_TIMEOUTS + SETTINGS)
    running = Server("up", "--config", folder / "mirec.toml", log=folder / "up.log", cwd=folder)
    try:
        yield running.wait_until_ready()
    finally:
        running.stop()


def archived(server, feed, count):
    """Wait until the feed's archive holds `count` pages, and return them."""
    logs = server.cwd / "mirec-data" / "logs" / feed
    wait_for(lambda: (logs / "logs.json").exists() and count_pages(logs) == count, timeout=60)
    return list(read_pages(logs))


@pytest.fixture
def logs(tmp_path):
    pages = [
        logged_page(f"r{n}", 1000 + n, user_id="ann", user_features=Raw(b'{"age":31}')) for n in range(6)
    ]
    for page in pages:
        page.channels["products"].scores = [0.9, 0.8, 0.1]
        page.channels["videos"].scores = [0.5]
    # Every page comes back as p1, p2. The first had p2 and v1 clicked, and the others nothing.
    pages[0].shown[0].actions = {"click": None}
    pages[0].shown[1].actions = {"click": None, "purchase": 12.5}
    pages[1].history = LoggedItems(["old"], [Raw(b'{"price":7}')])
    pages[2].channels["products"].features[0] = Raw(b'{"price":0.5}')
    write_pages(tmp_path / "logs", pages)
    return tmp_path / "logs"


def test_replay_sends_each_page_as_logged_and_a_second_run_counts_again(server, logs):
    command = ("replay", logs, "--url", server.url, "--feed", "replayed", "--rate", 200)
    report = json.loads(run_mirec(*command, "--json").stdout)
    assert (report["pages"], report["errors"], report["shares"]) == (6, 0, {"products": 1})
    assert report["actions"] == {"click": 1, "purchase": 1}
    assert report["ndcg_at_10"] == pytest.approx((1 / math.log2(3)) / (1 + 1 / math.log2(3)))
    assert "NDCG@10 0.3869" in run_mirec(*command).stdout
    wait_for(lambda: server.http.get("/v1/feeds/replayed/completeness").json()["exposures"] == 2 * 6 * 2)

    originals = list(read_pages(logs))
    for page in archived(server, "replayed", 12):
        original = originals[int(page.request_id.rpartition("-")[2])]
        assert item_features(page) == item_features(original)
        assert (page.history, page.user_features) == (original.history, original.user_features)


def test_replay_names_a_missing_channel_before_it_sends_anything(server, logs):
    result = run_mirec("replay", logs, "--url", server.url, "--feed", "loaded", check=False)
    assert (result.returncode, result.stderr) == (
        1,
        "mirec: feed 'loaded' lacks channels that the logs have; add ['videos']\n",
    )


def test_loaded_features_are_those_that_an_import_gives(server, tmp_path):
    files = {
        "items.csv": "Katalog\n\nSKU ID;Kind;Price;Tags\n007;products;1.250,50;39,68\n7;products;0,5;Café\n",
        "users.jsonl": '{"id": 12, "features": {"age": 31.0, "likes": ["a", "b"]}}\n',
        "log.csv": "who,sku_id,at,click\n12,007,1700000000,yes\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, "cp1252")
    sides = ("--items", "items.csv", "--users", "users.jsonl")
    assert "Stored 2 items and 1 users" in run_mirec("load", *sides, "--url", server.url, cwd=tmp_path).stdout
    columns = [
        "--user",
        "who",
        "--item",
        "sku_id",
        "--time",
        "at",
        "--label",
        "click=click",
        "--channel",
        "kind",
        "--out",
        "logs",
        "--json",
    ]
    assert (
        json.loads(run_mirec("import", "table", "log.csv", *columns, *sides, cwd=tmp_path).stdout)["pages"]
        == 1
    )

    request = {"user": {"id": 12}, "channels": {"products": [{"id": "007"}]}}
    server.http.post("/v1/feeds/loaded/rank", json=request).raise_for_status()
    (served,) = archived(server, "loaded", 1)
    (imported,) = read_pages(tmp_path / "logs")
    expected = {"007": {"Kind": "products", "Price": 1250.5, "Tags": "39,68"}}
    assert item_features(served) == item_features(imported) == expected
    assert msgspec.json.decode(served.user_features) == msgspec.json.decode(imported.user_features)
