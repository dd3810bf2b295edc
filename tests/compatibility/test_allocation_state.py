"""The prices and reports that each release left in Redis, in the hands of today's workers and pricer."""

import json

import numpy as np
import pytest

from exposure_controller.pricing import Counts, Pricer
from mirec.allocation import Allocator
from mirec.store.prices import _REPORT, decode_snapshot
from tests.exposure_controller.counting.test_groups import GROUPS
from tests.support.controller import KEYS, settings_of
from tests.support.paths import FROZEN_V1, FROZEN_V2


def stored(file, name):
    return json.loads(file.read_text())[KEYS.feed("home", name)][0][-1].encode("latin-1")


def test_a_worker_charges_the_first_releases_prices():
    snapshot = decode_snapshot(stored(FROZEN_V1 / "controller_state.json", "prices"))
    worker = Allocator(settings_of(horizon="1s").feeds["home"], "worker-1")
    worker.receive(snapshot, snapshot.published_at)
    pricing = worker.prices_and_quotas("r", 10, snapshot.published_at)
    assert pricing.prices == pytest.approx([0.1055, -0.422], abs=snapshot.noise)
    assert (list(pricing.quotas), pricing.degraded) == ([1], None)


@pytest.mark.parametrize("age", [0, 60])
def test_a_new_worker_spends_nothing_of_a_budget_that_a_released_controller_was_dividing(age):
    snapshot = decode_snapshot(stored(FROZEN_V2 / "group_state.json", "prices"))
    feed = settings_of(groups=GROUPS).feeds["home"].with_bounds({"coupons": {"max_total": 500}})
    worker = Allocator(feed, "new")
    now = snapshot.published_at + age
    worker.receive(snapshot, now)
    assert worker.prices_and_quotas("r", 10, now, np.ones((10, 3), np.float32)).budgets == {4: 0}


def test_the_room_under_a_cap_goes_to_the_worker_that_asks_and_not_to_the_first_releases():
    old = _REPORT.unpack(stored(FROZEN_V1 / "controller_state.json", "reports"))
    feed = settings_of().feeds["home"]
    new = Allocator(feed, "new").report(old.at)
    new.demand = [10.0, 10.0]
    pricer = Pricer(feed, None)
    start = pricer.update(old.at, feed, Counts({}), []).allowances.window_start
    for _ in range(2):
        grants = pricer.update(
            old.at, feed, Counts({start: {"products": 1000}}), [old, new]
        ).allowances.grants
    assert grants["new"].caps[1].credit == pytest.approx(250)
    assert grants["worker-1"].caps[1].credit == pytest.approx(0, abs=0.01)
