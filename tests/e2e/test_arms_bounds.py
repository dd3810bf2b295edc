"""Each arm meets the bounds by itself, on two real workers and a real controller."""

import time
from collections import Counter, defaultdict

import numpy as np
import pytest

from mirec import Candidate, Client, Event, RankRequest, User
from tests.support.stack import ADMIN, running

pytestmark = pytest.mark.long

FEEDS = """
[feeds.home]
horizon = "30s"
update_interval = "250ms"
channels = {products = {}, live = {min_share = 0.2}, ads = {min_share = 0.04, max_share = 0.1}}
[feeds.home.experiments.launch]
control = "same"
coverage = COVERAGE
arms.same = {}
arms.other.channels = {live.min_share = 0.35, ads.max_share = 0.06}
arms.fixed = {blend = "fixed", slots = SLOTS}
"""
# Ads are worth the most and live the least, so both of their bounds bind.
WORTH = {"products": 1.0, "live": 0.5, "ads": 1.5}
# The chance that a user scrolls no further than each slot.
STOP = 0.12


def send_traffic(stack, seconds):
    """Return each arm's exposures by channel in one whole window: those seen, and those expected."""
    rng = np.random.default_rng(0)
    start = (time.time() + 5) // 30 * 30 + 30
    exposures, expected = defaultdict(Counter), defaultdict(Counter)
    with Client(stack.server.url, ADMIN) as second:
        while (now := time.time()) < start + seconds:
            client = (stack.client, second)[rng.integers(2)]
            channels = {
                name: [
                    Candidate(f"{name}{n}", worth * score) for n, score in enumerate(rng.random(12).tolist())
                ]
                for name, worth in WORTH.items()
            }
            page = client.rank("home", RankRequest(channels, user=User(int(rng.integers(10**6)))))
            seen = page.items[: rng.geometric(STOP)]
            client.report(
                "home", [Event("exposure", page.request_id, item.id, timestamp=now) for item in seen]
            )
            if now >= start:
                exposures[page.arm].update(item.channel for item in seen)
                for item in page.items:
                    expected[page.arm][item.channel] += (1 - STOP) ** item.position
    return exposures, expected


def shares(*counts):
    total = sum(sum(each.values()) for each in counts)
    return {name: sum(each[name] for each in counts) / total for name in WORTH}


@pytest.mark.parametrize(
    ("coverage", "slots", "holds"),
    [(1, ["products"], True), (0.6, ["products"] * 3 + ["ads"], True), (1, ["ads", "products"], False)],
)
def test_arms_meet_their_own_floors_and_the_feeds_cap_holds_or_the_operator_is_told(
    tmp_path, coverage, slots, holds
):
    settings = FEEDS.replace("COVERAGE", str(coverage)).replace("SLOTS", repr(slots))
    with running(tmp_path, settings, MIREC_WORKERS="2") as stack:
        exposures, expected = send_traffic(stack, 29.5)
        over_cap = stack.client.experiment("home", "launch").over_cap

    same, other = shares(exposures["same"]), shares(exposures["other"])
    # A short window overshoots a little. Making up for the fixed arm, which has no live, would add 0.05.
    assert 0.19 < same["live"] < 0.225
    assert 0.34 < other["live"] < 0.375
    assert same["ads"] <= 0.102
    assert other["ads"] <= 0.062
    # An arm that gives way keeps its floor in expected exposures. Of the hundred or so ads that this is on a
    # busy machine, the number seen varies by 7% with the users' scrolling.
    assert min(shares(expected[arm])["ads"] for arm in ("same", "other")) > 0.038
    if "ads" not in slots:
        assert min(same["ads"], other["ads"]) > 0.038
    assert (shares(*exposures.values())["ads"] <= 0.101) == holds
    assert [each.is_broken for each in over_cap] == [not holds] * ("ads" in slots)
