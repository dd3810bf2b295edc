"""Groups meet their bounds and budgets are spent, on two real workers and a real controller."""

import time
from collections import Counter, defaultdict

import numpy as np
import pytest

from mirec import Candidate, Client, Event, RankRequest, Record, User
from mirec.wire.times import iso
from tests.support.stack import ADMIN, running
from tests.support.waiting import wait_for

pytestmark = pytest.mark.long

HORIZON = 60
RATE = 40
BUDGET = 4000
FEED = f"""
[feeds.home]
horizon = {HORIZON}
update_interval = "250ms"
channels = {{products = {{}}, live = {{min_share = 0.3}}, ads = {{max_total = 1000}}}}
groups.newcomers = {{match = {{seller = "new"}}, min_share = 0.12}}
groups.charity = {{match = {{charity = true}}, min_share = 0.012}}
groups.mature = {{match = {{mature = true}}, max_share = 0.08}}
groups.coupons = {{match = {{coupon = true}}, cost = "worth", max_total = {BUDGET}}}
"""
EXPERIMENT = """
[feeds.home.experiments.launch]
control = "small"
arms = {small = {}, large = {weight = 2}, fixed = {blend = "fixed", slots = ["products", "live", "ads"]}}
"""
WORTH = {"products": 1.0, "live": 0.7, "ads": 1.2}
ITEMS = 500


def catalogue():
    rng = np.random.default_rng(0)

    def some(fraction):
        return (rng.permutation(ITEMS) < fraction * ITEMS).tolist()

    items = {}
    for channel in WORTH:
        flags = some(0.08), some(0.008), some(0.2), some(0.15), rng.integers(1, 10, ITEMS).tolist()
        for number, (new, charity, mature, coupon, worth) in enumerate(zip(*flags, strict=True)):
            seller = "new" if new else "old"
            items[f"{channel}{number}"] = {
                "seller": seller,
                "charity": charity,
                "mature": mature,
                "coupon": coupon,
                "worth": worth,
            }
    return items


def send_traffic(stack, midway=lambda: None):
    """Serve one whole window. Return its start, and by arm what was seen in it, as the caller counts it."""
    items = catalogue()
    stack.client.put_items(Record(*each) for each in items.items())
    rng = np.random.default_rng(1)
    start = (time.time() + 10) // HORIZON * HORIZON + HORIZON
    time.sleep(start - 10 - time.time())
    seen = defaultdict(Counter)
    with Client(stack.server.url, ADMIN) as second:
        for number, due in enumerate(np.arange(start - 10, start + HORIZON, 1 / RATE).tolist()):
            time.sleep(max(due - time.time(), 0))
            if number == RATE * (10 + HORIZON // 2):
                midway()
            client = (stack.client, second)[rng.integers(2)]
            channels = {
                name: [
                    Candidate(f"{name}{item}", worth * rng.random()) for item in rng.choice(ITEMS, 15, False)
                ]
                for name, worth in WORTH.items()
            }
            now = round(time.time(), 3)
            page = client.rank("home", RankRequest(channels, user=User(number)))
            viewed = page.items[: rng.geometric(0.12)]
            client.report(
                "home", [Event("exposure", page.request_id, item.id, timestamp=now) for item in viewed]
            )
            for item in viewed if start <= now < start + HORIZON else ():
                has = items[item.id]
                seen[page.arm].update(
                    {
                        "all": 1,
                        item.channel: 1,
                        "newcomers": has["seller"] == "new",
                        "coupons": has["coupon"] * has["worth"],
                    }
                    | {name: has[name] for name in ("charity", "mature")}
                )
    assert time.time() < start + HORIZON + 1, "the requests fell behind their schedule"
    print(dict(seen))
    return iso(start), seen


def test_floors_and_caps_of_groups_hold_and_budgets_are_spent(tmp_path):
    with running(tmp_path, FEED, MIREC_WORKERS="2") as stack:
        start, by_arm = send_traffic(stack)
        seen = by_arm[None]
        (closed,) = wait_for(
            lambda: [
                each
                for each in stack.client.windows("home")
                if (each.window.start, each.exposures) == (start, seen["all"])
            ]
        )

    assert {name: each.total for name, each in closed.groups.items()} == {
        name: seen[name] for name in closed.groups
    }
    assert seen["live"] / seen["all"] >= 0.99 * 0.3
    assert 0.99 * 0.12 <= seen["newcomers"] / seen["all"] < 0.13
    # This floor is under 200 exposures, so 1% of it is less than two.
    assert 0.012 * seen["all"] - 5 <= seen["charity"]
    assert 0.075 < seen["mature"] / seen["all"] <= 0.08
    assert 0.98 * BUDGET <= seen["coupons"] <= BUDGET
    assert 980 <= seen["ads"] <= 1000


def test_budgets_and_caps_hold_when_the_controller_is_killed(tmp_path):
    with running(tmp_path, FEED, MIREC_WORKERS="2") as stack:
        seen = send_traffic(stack, stack.controller.kill)[1][None]

    assert 0.4 * BUDGET < seen["coupons"] <= BUDGET
    assert 400 < seen["ads"] <= 1000
    assert seen["mature"] <= 0.08 * seen["all"] + 20


def test_an_experiment_splits_a_budget_between_its_arms(tmp_path):
    with running(tmp_path, FEED + EXPERIMENT, MIREC_WORKERS="2") as stack:
        _, by_arm = send_traffic(stack)

    whole = sum(by_arm.values(), Counter())
    assert 0.9 * BUDGET < whole["coupons"] <= BUDGET
    assert 900 < whole["ads"] <= 1000
    for seen in by_arm.values():
        assert seen["coupons"] / BUDGET == pytest.approx(seen["all"] / whole["all"], abs=0.04)
        assert seen["ads"] / 1000 == pytest.approx(seen["all"] / whole["all"], abs=0.04)
