"""Caps and floors hold on real processes with silent and late views, retries and uneven callers."""

import heapq
import itertools
import random
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from tests.support.calls import new_connection, rank
from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

FEED = "/v1/feeds/home"
PAGE = 10
CAP = 0.1
SETTINGS = """
[feeds.home]
{feed}
[feeds.home.channels]
posts = {{}}
live = {{min_share = {live_floor}}}
ads = {{min_share = {ads_floor}, max_share = 0.1}}
"""
_MEAN_SCORE = {"posts": 0.08, "live": 0.03, "ads": 0.2}


class Deployment:
    """`mirec up` with a connection to each worker, and users who see every item that they are served."""

    def __init__(self, server, connections):
        self.server = server
        self.connections = connections
        self.served = Counter()
        # Given a channel, returns when its views of a page served now are reported.
        self.reported_at = lambda channel: 0
        self._rng = random.Random(0)
        self._due = []
        self._numbers = itertools.count()

    def lists(self, *channels, size=PAGE):
        return {
            name: [
                {"id": f"{name}{n}", "score": _MEAN_SCORE[name] * self._rng.lognormvariate(0, 0.5)}
                for n in range(size)
            ]
            for name in channels
        }

    def browse(self, channels=("posts", "ads"), *, worker=0, report=True):
        """Serve a page, and report the views that are due. They name neither channel nor position."""
        http = self.connections[worker]
        page = rank(http, channels=self.lists(*channels))
        self.served.update(item["channel"] for item in page["items"])
        for item in page["items"] if report else ():
            event = {"type": "exposure", "request_id": page["request_id"], "item_id": item["id"]}
            event["timestamp"] = time.time()
            heapq.heappush(self._due, (self.reported_at(item["channel"]), next(self._numbers), event))
        # Reports leave a moment late, as an app's do.
        self.report(time.time(), stamped_before=time.time() - 0.2)

    def report(self, until, *, stamped_before=float("inf")):
        events = []
        while self._due and self._due[0][0] <= until and self._due[0][2]["timestamp"] < stamped_before:
            events.append(heapq.heappop(self._due)[2])
        for start in range(0, len(events), 5000):
            reply = self.connections[0].post(f"{FEED}/events", json={"events": events[start : start + 5000]})
            assert reply.json()["rejected"] == []

    def ads_share(self, seconds, rate, channels=("posts", "ads")):
        """Browse for a while, check the cap after each page, and return the ads' share of those pages."""
        before = self.served.copy()
        for _ in ticks(seconds, rate):
            self.browse(channels)
            assert self.served["ads"] <= CAP * self.served.total() + PAGE
        since = self.served - before
        return since["ads"] / since.total()

    def channel(self, name):
        return self.server.http.get(f"{FEED}/completeness").json()["channels"][name]

    def last_window(self):
        time.sleep(3)
        return self.server.http.get(f"{FEED}/windows").json()["windows"][0]


def ticks(seconds, rate):
    start = time.time()
    for tick in range(round(seconds * rate)):
        time.sleep(max(start + tick / rate - time.time(), 0))
        yield tick


def wait_for_window(seconds):
    time.sleep(seconds - time.time() % seconds)


@pytest.fixture
def deploy(write_settings, start_server, tmp_path):
    def start(feed, *, workers=1, ads_floor=0, live_floor=0):
        config = write_settings(
            GENEROUS_TIMEOUTS + SETTINGS.format(feed=feed, ads_floor=ads_floor, live_floor=live_floor)
        )
        server = start_server("up", "--config", config, "--workers", workers, "--data-dir", tmp_path / "data")
        connections = [stack.enter_context(new_connection(server)) for _ in range(workers)]
        for http in connections:
            wait_for(lambda http=http: "no_prices" not in rank(http, channels={})["degraded"], timeout=60)
        return Deployment(server, connections)

    with ExitStack() as stack:
        yield start


@pytest.mark.parametrize(
    ("warm_seconds", "silent_periods", "period_seconds"),
    [(4, 2, 3), pytest.param(20, 11, 10, marks=[pytest.mark.long, pytest.mark.timeout(300)])],
    ids=["briefly", "for 110 s"],
)
def test_ads_whose_views_stop_are_served_as_before_and_flagged(
    deploy, warm_seconds, silent_periods, period_seconds
):
    deployment = deploy('horizon = "3650d"', ads_floor=0.05)
    deployment.ads_share(warm_seconds, 25)
    ads = wait_for(lambda: (ads := deployment.channel("ads"))["view_rate"] and ads)
    assert (ads["view_rate"], ads["views_overdue"]) == (pytest.approx(1, abs=0.1), False)

    deployment.reported_at = lambda channel: float("inf") if channel == "ads" else 0
    for _ in range(silent_periods):
        assert 0.04 < deployment.ads_share(period_seconds, 25) < 0.16
    deployment.report(time.time())
    wait_for(lambda: deployment.channel("ads")["views_overdue"])
    assert not deployment.channel("posts")["views_overdue"]

    deployment.report(float("inf"))
    wait_for(lambda: deployment.channel("ads")["exposures"] == deployment.served["ads"])
    wait_for(lambda: not deployment.channel("ads")["views_overdue"])


def test_retries_earn_nothing_on_any_worker(deploy):
    deployment = deploy('horizon = "3650d"\ncount = "served"', workers=2)
    posts = deployment.lists("posts", size=50)
    for tick in ticks(4, 10):
        for http in deployment.connections * 2:
            rank(http, request_id=f"again-{tick // 2}", page_size=50, channels=posts)
        deployment.browse(worker=tick % 2, report=False)
    exposures = 20 * 50 + deployment.served.total()
    wait_for(lambda: deployment.server.http.get(f"{FEED}/completeness").json()["exposures"] == exposures)
    assert 0.03 * exposures < deployment.served["ads"] <= CAP * exposures + 2 * PAGE


def test_exposure_needs_no_channel_on_any_worker_unless_its_page_is_unknown(deploy):
    deployment = deploy('horizon = "3650d"', workers=2)
    first, second = deployment.connections
    page = rank(first, channels=deployment.lists("posts"))
    events = [
        {"type": "exposure", "request_id": request_id, "item_id": page["items"][3]["id"]}
        for request_id in ("never served", page["request_id"])
    ]
    reply = second.post(f"{FEED}/events", json={"events": events}).json()
    assert (reply["accepted"], [each["index"] for each in reply["rejected"]]) == (1, [0])
    assert reply["rejected"][0]["reason"].startswith("channel: is required")
    wait_for(lambda: deployment.channel("posts")["exposures"] == 1)
    assert first.get(f"{FEED}/overview").json()["status"]["positions"]["posts"] == [0, 0, 0, 1]


@pytest.mark.long
@pytest.mark.realtime
@pytest.mark.timeout(200)
def test_window_closes_under_its_cap_after_a_storm_of_retries(deploy):
    deployment = deploy('horizon = "40s"\ncount = "served"', workers=2)
    posts = deployment.lists("posts", size=50)
    wait_for_window(40)
    for tick in ticks(39.9, 40):
        if tick % 8 == 0:
            deployment.browse(worker=tick // 8 % 2, report=False)
        if tick >= 25 * 40:
            rank(deployment.connections[tick % 2], request_id="again", page_size=50, channels=posts)
    window = deployment.last_window()
    print(window)
    assert (
        0.09 * window["exposures"]
        < window["channels"]["ads"]["exposures"]
        <= CAP * window["exposures"] + PAGE
    )


@pytest.mark.long
@pytest.mark.realtime
@pytest.mark.timeout(200)
@pytest.mark.parametrize("count", ["served", "viewed"])
def test_ads_reach_their_floor_when_only_one_workers_caller_has_any(deploy, count):
    deployment = deploy(f'horizon = "40s"\ncount = "{count}"', workers=2, ads_floor=0.08)
    wait_for_window(40)
    for tick in ticks(39.9, 20):
        deployment.browse(("posts", "ads")[: 1 + tick % 2], worker=tick % 2, report=count == "viewed")
        if tick == 20 * 20:
            projected = deployment.channel("ads")["projected_share"]
    deployment.report(float("inf"))
    share = deployment.last_window()["channels"]["ads"]["share"]
    print(share, projected)
    assert 0.08 <= share <= CAP
    assert projected == pytest.approx(share, abs=0.007)


@pytest.mark.long
@pytest.mark.timeout(1500)
def test_ads_are_steady_and_within_their_cap_with_views_five_minutes_late(deploy):
    deployment = deploy('horizon = "3650d"', live_floor=0.1)
    deployment.reported_at = lambda channel: time.time() + 300
    shares = [deployment.ads_share(60, 6, ("posts", "live", "ads")) for _ in range(20)]
    print([round(share, 3) for share in shares], deployment.served, deployment.channel("ads"))
    assert 0.07 < min(shares) <= max(shares) < 0.13
    assert deployment.served["live"] >= 0.099 * deployment.served.total()
    assert deployment.channel("ads")["view_delay_seconds"] == pytest.approx(300, rel=0.2)
