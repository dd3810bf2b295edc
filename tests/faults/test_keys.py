"""Every Redis key either expires or has a size bound that docs/redis.md documents."""

import re
from fnmatch import fnmatchcase

from tests.faults.traffic import FEED
from tests.support.paths import ROOT
from tests.support.waiting import wait_for

MANUAL = ROOT / "docs" / "redis.md"
ITEMS = [{"id": f"i{n}", "features": {"n": n}} for n in range(5)]


def documented_bounds():
    rows = [
        line.split(" | ")
        for line in MANUAL.read_text().partition("## Keys")[2].splitlines()
        if " | `" in line
    ]
    return {pattern: row[3].strip(" |") for row in rows for pattern in re.findall(r"`(.+?)`", row[1])}


def use_everything(deployment, round_number):
    http = deployment.rankers[0].http
    click = {
        "type": f"kind{round_number}",
        "request_id": round_number,
        "item_id": round_number,
        "user_id": round_number,
    }
    page = {"session_id": round_number, "user": {"id": round_number}, "channels": {"products": ITEMS}}
    replies = [
        http.put("/v1/items", json={"items": ITEMS}),
        http.put("/v1/users", json={"users": ITEMS}),
        http.post(f"{FEED}/rank", json=page),
        http.post(f"{FEED}/events", json={"events": [click, click | {"type": "click"}]}),
        http.patch(f"{FEED}/channels/videos", json={"min_share": 0.2 + round_number / 100}),
        http.get(f"{FEED}/costs"),
    ]
    assert [reply.text for reply in replies if not reply.is_success] == []


def test_every_key_expires_or_has_a_documented_bound_and_traffic_adds_no_lasting_key(
    valkey, deployment, start_command
):
    _, traffic = deployment.run(valkey.url, horizon="1s")
    start_command("archive", "--config", deployment.config)
    use_everything(deployment, 0)
    wait_for(
        lambda: deployment.get("windows")["windows"] and len(valkey.client.keys("*readers")) == 2, timeout=60
    )
    wait_for(lambda: valkey.client.keys("*:marks/*"))

    def persistent_keys():
        return {key.decode() for key in valkey.client.scan_iter() if valkey.client.pttl(key) == -1}

    before = persistent_keys()
    windows = len(deployment.get("windows")["windows"])
    for round_number in range(1, 3):
        use_everything(deployment, round_number)
    wait_for(lambda: len(deployment.get("windows")["windows"]) > windows)
    traffic.finish()
    assert persistent_keys() == before
    bounds = documented_bounds()
    for key in map(bytes.decode, valkey.client.keys()):
        (bound,) = (bounds[pattern] for pattern in bounds if fnmatchcase(key.partition("}:")[2], pattern))
        assert (bound == "Expires") == (key not in before), key
