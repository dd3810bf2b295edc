"""Late and pageless actions through `mirec up`: to an experiment's report, and to live learning."""

import time

from msgspec.structs import replace

from mirec.allocation.receipts import ServedPage
from mirec.experiments.assignment import Assigner
from mirec.logs.reading import read_pages
from mirec.store.events import decode_receipts
from mirec.store.live.predictions import PREDICTION_CODEC, decode_prediction
from tests.ingest.archiver.conftest import ArchivedFeed
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

USERS = 40
ITEMS = ["good", "poor"]


def test_late_and_pageless_actions_reach_the_report_once_and_correct_live_learning(
    valkey, write_settings, start_server
):
    config = write_settings(f"""
        redis_url = "{valkey.url}"
        {GENEROUS_TIMEOUTS}
        [archive]
        flush_interval = "100ms"
        [feeds.home]
        model = "{DEMO_BUNDLE}"
        page_size = 2
        log_sample = 0.5
        channels.products = {{}}
        experiments.launch = {{control = "a", metric = "purchase_value", arms = {{a = {{}}, b = {{}}}}}}
    """)
    feed = ArchivedFeed(config)
    http = start_server("up", "--config", config).http

    def rank(**fields):
        candidates = [{"id": item, "features": {"price": 25}} for item in ITEMS]
        return http.post("/v1/feeds/home/rank", json={"channels": {"products": candidates}, **fields}).json()

    def scores():
        return {item["id"]: item["score"] for item in rank(shadow=True)["items"]}

    def report(events):
        assert http.post("/v1/feeds/home/events", json={"events": events}).json()["accepted"] == len(events)

    def earned():
        arms = http.get("/v1/feeds/home/experiments/launch").json()["arms"].values()
        metrics = ((arm["metrics"].get("purchase_value", {}).get("value"), arm["users"]) for arm in arms)
        return round(sum((value or 0) * users for value, users in metrics))

    at_first = scores()
    for number in range(USERS):
        rank(user={"id": f"u{number}"}, request_id=f"now {number}")
    logged = wait_for(lambda: (feed.logs / "logs.json").exists() and list(read_pages(feed.logs)), timeout=60)

    # Pages of an hour ago, each with what the model has just predicted for one.
    assigner = Assigner("home", "launch", feed.settings.feeds["home"].experiments["launch"])
    old = [
        ServedPage(f"old {number}", time.time() - 3600, logged[0].shown_ids(), [0, 0], [0, 1], earns=True)
        for number in range(USERS)
    ]
    for page in old:
        prediction = decode_prediction(decode_receipts(logged[0].receipt).predictions[0])
        page.prediction = PREDICTION_CODEC.pack(replace(prediction, user=None))
        page.assignment = assigner.assign(None, None, page.request_id)
    feed.log(*old, brief=True)
    for item in ITEMS:
        report([{"type": "exposure", "request_id": page.request_id, "item_id": item} for page in old])
    wait_for(lambda: scores()["good"] < 0.8 * at_first["good"], timeout=60)

    purchase = {"type": "purchase", "item_id": "good"}
    actions = [
        *({**purchase, "user_id": f"u{number}", "value": 30} for number in range(USERS)),
        *({**purchase, "request_id": page.request_id, "value": 7} for page in old),
        *({"type": "click", "item_id": "good", "request_id": page.request_id} for page in old),
    ]
    report(actions)
    wait_for(lambda: earned() >= 37 * USERS, timeout=60)
    wait_for(lambda: (now := scores())["good"] > max(at_first["good"], 2 * now["poor"]))

    # The last action shows that the repeats before it have been through.
    report(actions)
    report([{**purchase, "request_id": "old 0", "value": 8}])
    wait_for(lambda: earned() > 37 * USERS, timeout=60)
    assert earned() == 37 * USERS + 1
    assert 0 < len(feed.archived()) < USERS
