"""Events are counted once and in the right window, even when duplicated, late or corrupt."""

import json
import random
import time
from collections import Counter
from datetime import datetime

import pytest

from tests.faults.traffic import FEED
from tests.support.controller import exposure
from tests.support.waiting import wait_for

STREAM = "mirec:v1:{feed/home/0}:events"


def test_repeated_reordered_untimely_and_garbled_events_count_once_or_are_set_aside(valkey, deployment):
    controller, traffic = deployment.run(valkey.url)
    ranker = deployment.rankers[0]
    now = time.time()
    rng = random.Random(0)
    late = [exposure(f"late{n}", timestamp=now - 25 * 60) for n in range(5)]
    refused = [exposure("too late", timestamp=now - 31 * 60), exposure("unknown", channel="toys")]
    for _ in range(10):
        again = late + traffic.acknowledged[-30:]
        rng.shuffle(again)
        reply = ranker.http.post(f"{FEED}/events", json={"events": refused + again}).json()
        assert [rejection["cause"] for rejection in reply["rejected"]] == ["late", "unknown_channel"]
        valkey.client.xadd(STREAM, {"json": b"\x00" + rng.randbytes(50)})
        valkey.client.xadd(STREAM, {"json": json.dumps({"events": again[::-1] + refused})})
        traffic.next_pages(1)
    deployment.assert_counts(traffic.finish() + Counter(products=len(late)))

    def set_aside():
        lines = ranker.http.get("/metrics").text.splitlines()
        return [float(line.split()[-1]) for line in lines if "set_aside" in line and not line.startswith("#")]

    wait_for(lambda: [count for count in set_aside() if count] == [10, 10, 10])
    assert controller.output().count("set aside") == 1


@pytest.mark.realtime
def test_each_window_is_listed_within_three_seconds_and_holds_its_own_events(valkey, deployment):
    _, traffic = deployment.run(valkey.url, horizon="1s", feed="partitions = 2")
    for _ in range(2):
        end = deployment.get("completeness")["window"]["end"]
        wait_for(
            lambda end=end: (
                end in [closed["window"]["end"] for closed in deployment.get("windows")["windows"]]
            )
        )
        assert time.time() < datetime.fromisoformat(end).timestamp() + 3
    traffic.finish()
    expected = Counter(round(event["timestamp"] * 1000) // 1000 for event in traffic.acknowledged)

    def listed():
        windows = deployment.get("windows")["windows"]
        return Counter(
            {
                datetime.fromisoformat(closed["window"]["start"]).timestamp(): closed["exposures"]
                for closed in windows
            }
        )

    wait_for(lambda: listed() == expected)
