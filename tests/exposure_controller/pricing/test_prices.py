"""Prices, shares and statuses, with the controller and the workers running together in simulated time."""

import numpy as np
import pytest

from exposure_controller.pricing import Counts, Pricer
from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.me2a import me2a_step
from tests.support.allocation import (
    MIDNIGHT,
    SimulatedDeployment,
    fixed_scores,
    never_seen,
    offers,
    scrolling,
)
from tests.support.feeds import feed_with

FLOORS = {"posts": {}, "videos": {"min_share": 0.3}, "live": {"min_share": 0.1}}
WEAK = offers(0.1, 0.05, 0.03)


def deploy(channels=FLOORS, offer=WEAK, *, horizon="30s", settings=None, **options):
    return SimulatedDeployment(feed_with(channels, horizon=horizon, **settings or {}), offer, **options)


def assert_at_floors(deployment, within=0.02, window=None):
    shares = deployment.shares(window)
    for name, channel in deployment.feed.channels.items():
        if channel.min_share:
            assert shares[name] == pytest.approx(channel.min_share, rel=within), name


def statuses(deployment):
    return {name: channel.status for name, channel in deployment.pricer.channel_statuses().items()}


def price(deployment, name):
    return deployment.pricer.channel_statuses()[name].price


@pytest.mark.parametrize(
    "offer",
    [
        WEAK,
        offers(0.1, 0.05, 0.03, scale=1e-9),
        offers(1e6, 1, 0.001),
        offers(-0.03, -0.05, -0.1),
        fixed_scores(0, 0, 0),
        fixed_scores(3, 2, 1),
        fixed_scores(0.1 + 0.2, 0.3, 0),
        lambda rng: (WEAK(rng)[0], 1.8e9 + WEAK(rng)[1]),
    ],
    ids=["plain", "tiny", "far apart", "negative", "tied", "constant", "nearly tied", "offset"],
)
def test_floors_are_met_from_a_cold_start_whatever_the_scores(offer):
    deployment = deploy(offer=offer).run(30, rate=80)
    shares = deployment.shares()
    assert shares["videos"] > 0.29
    assert shares["live"] > 0.093
    assert shares["posts"] > 0.3


def test_floors_that_add_up_to_one_are_met_with_late_events():
    channels = {**FLOORS, "posts": {"min_share": 0.6}}
    deployment = deploy(channels, workers=2, seen=scrolling, delay=(2, 2)).run(60, rate=100)
    assert_at_floors(deployment, within=0.015)
    assert max(price(deployment, name) for name in channels) == 0


def test_floor_and_cap_are_both_met_among_many_sparse_channels():
    popularity = 1 / np.arange(1, 20) / sum(1 / np.arange(1, 20))

    def sparse(rng):
        channel = np.sort(rng.choice(19, 24, p=popularity))
        return channel, np.where(channel == 2, 0.5, 1) * rng.lognormal(-2, 0.7, 24)

    channels = {f"c{index}": {} for index in range(19)} | {
        "c0": {"max_share": 0.15},
        "c2": {"min_share": 0.1},
    }
    deployment = deploy(channels, sparse, start=MIDNIGHT + 20).run(40)
    assert 0.098 <= deployment.shares()["c2"] <= 0.103
    assert 0.147 <= deployment.shares()["c0"] <= 0.15


def test_shares_close_in_within_a_minute_of_starting_in_the_middle_of_a_day():
    deployment = deploy(horizon="1d", seen=scrolling, start=MIDNIGHT + 50_000).run(60, rate=25)
    assert_at_floors(deployment, within=0.03)


def test_window_of_five_updates_closes_near_its_floors():
    assert_at_floors(deploy(horizon="5s").run(20, rate=200), within=0.05)


def test_floors_are_met_on_what_is_served_if_events_never_come():
    deployment = deploy(seen=never_seen).run(30)
    assert deployment.served["live"] / deployment.served.total() == pytest.approx(0.1, rel=0.03)
    assert set(statuses(deployment).values()) == {"idle"}


def test_floors_are_met_when_events_come_in_batches():
    deployment = deploy(horizon="60s", seen=scrolling)
    for second in range(120):
        deployment.delay = (5 - second % 5, 5 - second % 5)
        deployment.run(1)
    assert_at_floors(deployment, within=0.03)


def test_prices_follow_a_new_model_on_another_scale_within_seconds():
    deployment = deploy(horizon="1h").run(20)
    deployment.offer = offers(0.1, 0.05, 0.03, scale=0.001)
    before = deployment.run(4).served.copy()
    since = deployment.run(5).served - before
    assert since["posts"] / since.total() == pytest.approx(0.65, abs=0.12)
    assert -1e-4 < price(deployment, "live") < 0


@pytest.mark.parametrize(
    "rules",
    [
        {"earliest_slot": 4},
        {"min_gap": 3},
        {"max_per_page": 2},
        {"max_run": 1},
        {"reserved_slots": [9], "max_per_page": 3, "min_gap": 1},
    ],
    ids=str,
)
def test_feasible_bounds_are_met_under_page_rules(rules):
    channels = {"posts": {"max_run": 4}, "videos": {"max_share": 0.3}, "live": {"min_share": 0.15, **rules}}
    deployment = deploy(channels, offers(0.05, 0.1, 0.01), seen=scrolling).run(30, rate=60)
    assert deployment.shares()["live"] > 0.147
    assert deployment.excess("videos") <= 0


def test_debt_is_repaid_before_the_traffic_usually_stops():
    def office_day(deployment, *, outage):
        deployment.offer = offers(0.1, 0.05, None) if outage else WEAK
        deployment.run(20, rate=30).offer = WEAK
        deployment.run(20, rate=30).run(200, rate=0)

    deployment = deploy(horizon="240s")
    office_day(deployment, outage=False)
    office_day(deployment, outage=True)
    assert_at_floors(deployment, within=0.03)


@pytest.mark.parametrize("scarce", [0, 0.2])
def test_floor_without_supply_is_starved_at_a_bounded_price_and_recovers(scarce):
    def few_live(rng):
        channel, scores = WEAK(rng)
        kept = 20 + (rng.random() < scarce)
        return channel[:kept], scores[:kept]

    deployment = deploy(offer=few_live, horizon="120s").run(40)
    assert statuses(deployment) == {"posts": "on_track", "videos": "on_track", "live": "starved"}
    assert -2 < price(deployment, "live") < 0
    assert deployment.pricer.channel_statuses()["live"].projected_share == pytest.approx(
        scarce / 10, abs=0.005
    )
    deployment.offer = WEAK
    assert statuses(deployment.run(4))["live"] == "catching_up"
    assert -0.2 < price(deployment, "live") < 0
    assert_at_floors(deployment.run(76))


def test_floor_that_the_rules_keep_out_of_sight_is_starved():
    channels = {"posts": {}, "videos": {}, "live": {"min_share": 0.2, "earliest_slot": 8}}
    assert statuses(deploy(channels, seen=scrolling).run(15))["live"] == "starved"


def test_floors_that_compete_for_too_few_pages_are_starved():
    def both_or_neither(rng):
        return WEAK(rng) if rng.random() < 0.5 else offers(0.1)(rng)

    channels = {"posts": {}, "videos": {"min_share": 0.35}, "live": {"min_share": 0.35}}
    assert "starved" in statuses(deploy(channels, both_or_neither, horizon="1h").run(10)).values()


def test_projected_shares_are_where_the_window_closes():
    deployment = deploy({**FLOORS, "posts": {"max_share": 0.5}}, horizon="60s").run(15)
    projected = {
        name: channel.projected_share for name, channel in deployment.pricer.channel_statuses().items()
    }
    assert statuses(deployment)["posts"] == "capped"
    assert deployment.run(45).shares() == pytest.approx(projected, abs=0.015)


def test_events_alone_move_prices_and_statuses_the_right_way():
    deployment = deploy({**FLOORS, "posts": {"max_share": 0.5}}, horizon="1h").run(2, rate=0)
    assert set(statuses(deployment).values()) == {"idle"}
    deployment.count_outside(posts=600, videos=380, live=20)
    deployment.run(30, rate=0)
    assert statuses(deployment) == {"posts": "capped", "videos": "on_track", "live": "catching_up"}
    assert -1 < price(deployment, "live") < price(deployment, "videos") == 0 < price(deployment, "posts") < 1
    deployment.count_outside(videos=400, live=600)
    assert set(statuses(deployment.run(1, rate=0)).values()) == {"on_track"}
    assert [price(deployment, name) for name in FLOORS] == [0, 0, 0]


def test_bounds_that_do_not_bind_cost_nothing():
    slack = deploy(
        {"posts": {"min_share": 0.1}, "videos": {"max_share": 0.9}, "live": {}}, settings={"count": "served"}
    )
    free = deploy({"posts": {}, "videos": {}, "live": {}})
    assert slack.run(10).utility == pytest.approx(free.run(10).utility, rel=1e-9)


def test_price_noise_depends_on_the_request_id_alone():
    deployment = deploy(workers=2).run(5)
    first, second = (
        worker.prices_and_quotas("r-1", 10, deployment.now).prices for worker in deployment.workers
    )
    assert (
        first.tolist()
        == second.tolist()
        != deployment.workers[0].prices_and_quotas("r-2", 10, deployment.now).prices.tolist()
    )


def test_restart_resumes_the_prices_and_allows_other_channels():
    deployment = deploy(horizon="1h").run(20)
    before = deployment.pricer.channel_statuses()
    feed = feed_with({"ads": {"max_share": 0.2}, "live": FLOORS["live"], "posts": {}}, horizon="1h")
    pricer = Pricer(feed, deployment.pricer.state())
    snapshot = pricer.update(
        deployment.now, feed, Counts(deployment.final), [deployment.workers[0].report(deployment.now)]
    )
    assert {name: channel.price for name, channel in pricer.channel_statuses().items()} == {
        "ads": 0,
        "live": before["live"].price,
        "posts": 0,
    }
    deployment.workers[0].receive(snapshot, deployment.now)
    posts, _, live = deployment.workers[0].prices_and_quotas("r", 10, deployment.now).prices
    assert live - posts == pytest.approx(before["live"].price, abs=2 * snapshot.noise)


def test_counts_that_redis_lost_do_not_upset_the_prices():
    deployment = deploy(horizon="60s", seen=scrolling).run(20)
    deployment.lose_counts()
    assert_at_floors(deployment.run(40))


def test_extreme_scores_in_some_requests_do_not_upset_the_rest():
    def sometimes_absurd(rng):
        channel, scores = WEAK(rng)
        if rng.random() < 0.02:
            scores[0] = 1e308
            scores[-1] = -1e308
        return channel, scores

    assert_at_floors(deploy(offer=sometimes_absurd).run(30))


def test_me2a_step_is_signed_and_rests_at_zero_between_the_bounds():
    bounds = ShareBounds(low=np.array([0.3, 0.0, 0.1, 0.1]), high=np.array([1.0, 0.2, 0.5, 0.5]))
    stepped = me2a_step(np.array([0, 0, 0, -0.01]), np.array([0.1, 0.4, 0.2, 0.3]), bounds, step=0.5)
    assert stepped == pytest.approx([0.5 * (0.1 - 0.3), 0.5 * (0.4 - 0.2), 0, 0])


def test_me2a_meets_the_floors_once_its_step_suits_the_feed():
    assert_at_floors(deploy(settings={"controller": "me2a", "step_size": 0.1}).run(90), within=0.05)
