"""Groups and totals on simulated workers and a simulated controller."""

import numpy as np
import pytest

from tests.support.allocation import (
    MIDNIGHT,
    SimulatedDeployment,
    costs_of,
    fixed_scores,
    members,
    offers,
    scrolling,
    with_usage,
)
from tests.support.feeds import feed_with

HORIZON = 60
RATE = 25
# Items are alike but for their groups. A window has 15,000 slots.
ALIKE = offers(0.1, 0.1)


def deploy(columns, groups, *, offer=ALIKE, settings=(), **options):
    groups = {name: {"match": {name: True}, **bounds} for name, bounds in groups.items()}
    feed = feed_with({"posts": {}, "videos": {}}, groups=groups, horizon=HORIZON, **dict(settings))
    return SimulatedDeployment(feed, with_usage(offer, *columns), **options)


def coupons(max_total=1000, **options):
    """Unchecked, coupons would cost about 9,000 a window."""
    groups = {"coupons": {"cost": "worth", "max_total": max_total}}
    return deploy([members(0.1), costs_of(0, median=5)], groups, **options)


def spent(deployment, window=0):
    return deployment.used[MIDNIGHT + window * HORIZON]["cost:coupons"]


def share(deployment, name):
    return deployment.used[MIDNIGHT][f"group:{name}"] / deployment.final[MIDNIGHT].total()


def statuses(deployment):
    return {name: each.status for name, each in deployment.pricer.channel_statuses().items()}


@pytest.mark.parametrize("offer", [ALIKE, fixed_scores(1, 1)], ids=["varied", "tied"])
def test_overlapping_groups_meet_a_floor_and_a_cap(offer):
    groups = {"new": {"min_share": 0.15}, "mature": {"max_share": 0.1}}
    deployment = deploy([members(0.1), members(0.3)], groups, offer=offer, workers=2, seen=scrolling)
    deployment.run(HORIZON, RATE)

    assert 0.1485 <= share(deployment, "new") < 0.16
    assert 0.095 < share(deployment, "mature") <= 0.1
    assert deployment.short_pages == 0


def test_a_cap_wins_over_a_floor_on_the_same_items_which_is_then_starved():
    def some_of_the_first(rng, channel, usage):
        return usage[:, 0] * (rng.random(len(channel)) < 0.5)

    groups = {"mature": {"max_share": 0.05}, "horror": {"min_share": 0.1}}
    deployment = deploy([members(0.3), some_of_the_first], groups).run(HORIZON / 2, RATE)

    assert share(deployment, "mature") <= 0.05
    # The floor gets nearly all that the cap allows.
    assert share(deployment, "horror") > 0.04
    assert (statuses(deployment)["mature"], statuses(deployment)["horror"]) == ("capped", "starved")


@pytest.mark.parametrize(("count", "workers"), [("served", 1), ("viewed", 3)])
def test_a_budget_is_spread_over_the_window_and_buys_the_cheap_items(count, workers):
    deployment = coupons(settings={"count": count}, workers=workers).run(HORIZON / 2, RATE)
    assert 450 < spent(deployment) < 700

    deployment.run(HORIZON / 2, RATE)
    assert 980 <= spent(deployment) <= 1000
    # A coupon taken at random costs 6.
    assert spent(deployment) / deployment.used[MIDNIGHT]["group:coupons"] < 4


def test_a_budget_of_a_few_items_is_not_spent_at_once_nor_stranded_on_several_workers():
    deployment = deploy([members(0.1)], {"few": {"max_total": 8}}, workers=4, settings={"count": "served"})
    assert 2 <= deployment.run(HORIZON / 2, RATE).used[MIDNIGHT]["group:few"] <= 5
    assert deployment.run(HORIZON / 2, RATE).used[MIDNIGHT]["group:few"] == 8


def test_without_the_controller_workers_go_on_spending_their_grants_and_no_more():
    deployment = coupons(workers=3).run(20, RATE)
    before = spent(deployment)

    deployment.run(HORIZON - 20, 10 * RATE, controller=False)
    assert before + 20 < spent(deployment) <= 1000

    deployment.workers[0] = deployment.new_worker()
    deployment.run(HORIZON, RATE, controller=False)
    # Their grants for the next window's start are a tenth of the budget.
    assert 0 < spent(deployment, 1) <= 100


def test_a_worker_that_cannot_read_redis_gives_up_its_grant():
    deployment = coupons().run(5, 0)
    (worker,) = deployment.workers
    usage = np.array([[1, 1000.0]] * 2, np.float32)

    credits = [worker.limits(10, deployment.now + later, usage)[1][3] for later in (0, 3, 5)]

    assert credits == [100, 100, 0]


def test_a_worker_that_has_never_read_a_grant_may_spend_a_hundredth():
    deployment = coupons(workers=2).run(10, RATE, controller=False)
    assert 10 < spent(deployment) <= 20


def test_a_budget_that_is_lowered_stops_at_once_and_one_that_is_raised_is_spent():
    deployment = coupons(workers=2).run(20, RATE)
    before = spent(deployment)

    deployment.change_bounds(coupons={"max_total": 100})
    assert spent(deployment.run(10, RATE)) == before

    deployment.change_bounds(coupons={"max_total": 2000})
    assert 1960 <= spent(deployment.run(30, RATE)) <= 2000


def test_a_budget_that_does_not_bind_changes_no_page_when_a_window_opens():
    feed = feed_with({"posts": {"max_total": 10**6}}, horizon=10)
    deployment = SimulatedDeployment(feed, offers(0.1), workers=2).run(15, RATE)
    deployment.restart_controller()
    deployment.workers[0] = deployment.new_worker()

    assert deployment.run(10, RATE).short_pages == 0


def test_a_min_total_is_met_and_one_out_of_reach_is_starved_without_taking_the_feed():
    groups = {"sold": {"min_total": 1500}, "oversold": {"min_total": 10**6}}
    deployment = deploy([members(0.05), members(0.4)], groups).run(HORIZON / 2, RATE)
    assert statuses(deployment)["oversold"] == "starved"
    deployment.run(HORIZON / 2, RATE)

    assert 1400 <= deployment.used[MIDNIGHT]["group:sold"] < 1650
    assert share(deployment, "oversold") == pytest.approx(0.5, abs=0.02)


def test_a_worker_with_other_groups_is_priced_by_name():
    deployment = deploy([members(0.1), members(0.1)], {"a": {}, "b": {"min_share": 0.2}}).run(10, RATE)
    deployment.feed = feed_with(
        {"posts": {}, "videos": {}}, groups={name: {"match": {name: True}} for name in "bc"}, horizon=HORIZON
    )
    worker = deployment.new_worker()

    prices = worker.prices_and_quotas("r", 10, deployment.now, np.zeros((1, 2), np.float32)).prices

    expected = deployment.snapshot.usage_prices["group:b"]
    assert expected.price < 0
    assert prices[2:].tolist() == [pytest.approx(expected.price, abs=expected.noise), 0]


def test_the_papers_controller_prices_groups_and_budgets_too():
    deployment = coupons(settings={"controller": "me2a", "step_size": 0.1}).run(HORIZON, RATE)
    assert 950 <= spent(deployment) <= 1000
    assert deployment.pricer.channel_statuses()["coupons"].projected_total == pytest.approx(1000, rel=0.05)


def test_the_cost_of_a_budget_is_estimated_apart_from_those_of_shares():
    deployment = coupons().run(20, RATE)

    estimate = deployment.pricer.cost_estimator(
        deployment.feed.with_bounds({"coupons": {"max_total": 3000}})
    )()

    change = estimate.groups["coupons"]
    assert [change.total_now, change.total_then] == pytest.approx([1000, 3000], rel=0.05)
    ((cost),) = estimate.total_costs
    assert (cost.channel, cost.bound, estimate.bound_costs) == ("coupons", "max_total", [])
    assert cost.cost > estimate.utility_change > 0
    too_many = deployment.feed.with_bounds({"coupons": {"min_share": 0.5, "max_total": 10**6}})
    assert "coupons can reach about" in deployment.pricer.cost_estimator(too_many)().reason
