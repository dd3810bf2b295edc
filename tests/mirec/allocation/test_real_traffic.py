"""Caps and floors under late and silent views, retries and uneven callers, in simulated time."""

import numpy as np
import pytest

from tests.support.allocation import MIDNIGHT, SimulatedDeployment, all_seen, offers, scrolling
from tests.support.feeds import feed_with

POSTS, ADS = 0, 1
PAGE = 10
GREEDY_ADS = offers(0.05, 0.2)
NO_ADS = offers(0.05, None)


def deploy(ads, offer=GREEDY_ADS, *, settings=None, **options):
    return SimulatedDeployment(feed_with({"posts": {}, "ads": ads}, **settings or {}), offer, **options)


def served_share(deployment, seconds, rate, **options):
    """Run for a while, check the cap after each update, and return the ads' share of the slots served."""
    before = deployment.served.copy()
    interval = deployment.feed.update_interval
    for _ in range(round(seconds / interval)):
        assert deployment.run(interval, rate, **options).excess("ads") <= PAGE * len(deployment.workers)
    since = deployment.served - before
    return since["ads"] / since.total()


def overdue(deployment):
    return [name for name, channel in deployment.pricer.channel_statuses().items() if channel.views.overdue]


def blocking(fraction, seen=all_seen):
    return lambda rng, channels: [
        slot for slot in seen(rng, channels) if channels[slot] != ADS or rng.random() >= fraction
    ]


@pytest.mark.parametrize("silent", [["ads"], ["posts"], ["posts", "ads"]], ids=str)
def test_ads_are_served_as_before_while_views_are_held_up_and_after(silent):
    deployment = deploy({"min_share": 0.05, "max_share": 0.1}).run(20, 25)
    resumes = deployment.now + 110
    deployment.arrival = lambda rng: [
        max(resumes * (name in silent), deployment.now) for name in deployment.feed.channels
    ]
    for _ in range(11):
        assert 0.08 < served_share(deployment, 10, 25) < 0.12
        assert overdue(deployment) == silent
    for _ in range(2):
        assert 0.08 < served_share(deployment, 10, 25) < 0.12
        assert overdue(deployment) == []


@pytest.mark.parametrize("seen", [all_seen, scrolling])
def test_shares_are_steady_with_views_five_minutes_late(seen):
    deployment = deploy({"max_share": 0.1}, seen=seen, delay=(300, 300), settings={"update_interval": 10})
    shares = [served_share(deployment, 100, 3) for _ in range(20)]
    assert 0.06 < min(shares) <= max(shares) < 0.12
    assert deployment.shares()["ads"] > 0.095


@pytest.mark.parametrize("offer", [offers(0.05, 0.02), GREEDY_ADS], ids=["weak", "strong"])
@pytest.mark.parametrize("seen", [all_seen, scrolling])
def test_channel_behind_an_ad_blocker_reaches_its_floor_from_a_cold_start(seen, offer):
    ads = {"min_share": 0.08, "max_share": 0.1}
    deployment = deploy(ads, offer, workers=2, seen=blocking(0.6, seen), settings={"horizon": "40s"})
    served_share(deployment, 40, 25)
    assert deployment.shares()["ads"] >= 0.99 * 0.08
    assert overdue(deployment) == []


def test_views_that_come_in_two_waves_do_not_pass_for_an_ad_blocker():
    deployment = deploy({"max_share": 0.1})
    deployment.arrival = lambda rng: [deployment.now, deployment.now + 60 * (rng.random() < 0.7)]
    assert served_share(deployment, 90, 25) > 0.08


@pytest.mark.parametrize(
    ("ads", "ceiling"), [({"max_share": 0.1}, 0.3), ({"min_share": 0.08, "max_share": 0.1}, 0.4)], ids=str
)
@pytest.mark.parametrize("controller", [True, False])
def test_channel_that_is_hardly_seen_stays_under_its_ceiling(ads, ceiling, controller):
    deployment = deploy(ads, seen=blocking(0.92), settings={"late_events": "10s"}).run(20)
    shares = [served_share(deployment, 10, 50, controller=controller) for _ in range(3)]
    assert 0.8 * ceiling < min(shares) <= max(shares) <= ceiling + 2 * PAGE / 4500


def test_floor_that_would_take_over_the_feed_is_starved_and_projected_short():
    deployment = deploy(
        {"min_share": 0.1}, offers(0.05, 0.02), seen=blocking(0.92), settings={"horizon": "60s"}
    )
    deployment.run(20)
    assert served_share(deployment, 20, 50) <= 0.53
    ads = deployment.pricer.channel_statuses()["ads"]
    assert ads.status == "starved"
    assert ads.projected_share == pytest.approx(deployment.run(20).shares()["ads"], abs=0.01)


@pytest.mark.parametrize("count", ["served", "viewed"])
@pytest.mark.parametrize("controller", [True, False])
@pytest.mark.parametrize("fresh_ids", [False, True], ids=["one id", "each id on every worker"])
def test_retries_earn_nothing(count, controller, fresh_ids):
    deployment = deploy({"max_share": 0.1}, workers=3, settings={"count": count}).run(5, 10)
    posts_only = NO_ADS(np.random.default_rng(0))
    for step in range(60):
        for request in range(10):
            request_id = f"again-{step}-{request}" if fresh_ids else "again"
            for worker in range(request, request + 3):
                page, served = deployment.serve(worker % 3, request_id, posts_only)
            if fresh_ids or step == request == 0:
                deployment.show(page, served)
        # Pages that want ads come before Redis has heard of the retries.
        deployment.burst(3)
        assert deployment.run(0.2, 0, controller=controller).excess("ads") <= 3 * PAGE
    # Only the controller can pass room on from the worker that earned it.
    assert deployment.shares()["ads"] > (0.05 if controller else 0.01)


def test_retries_of_a_page_with_ads_take_no_room_from_other_pages():
    deployment = deploy({"min_share": 0.08, "max_share": 0.1}, settings={"count": "served", "horizon": "30s"})
    with_ads = GREEDY_ADS(np.random.default_rng(0))
    for _ in range(150):
        for _ in range(8):
            deployment.serve(0, "again", with_ads)
        deployment.run(0.2, 10)
    assert 0.09 < deployment.shares()["ads"] <= 0.1


@pytest.mark.parametrize("count", ["served", "viewed"])
@pytest.mark.parametrize("delay", [0, 3600], ids=["prompt", "no views yet"])
@pytest.mark.parametrize("workers", [2, 6])
def test_one_worker_can_use_the_room_that_the_others_earn(count, delay, workers):
    settings = {"count": count, "horizon": "60s"}
    ads = {"min_share": 0.08, "max_share": 0.1}
    deployment = deploy(ads, NO_ADS, workers=workers, delay=(delay, delay), settings=settings)
    deployment.offer_at[0] = GREEDY_ADS
    served_share(deployment, 30, 30)
    projected = deployment.pricer.channel_statuses()["ads"].projected_share
    served_share(deployment, 30, 30)
    assert deployment.shares()["ads"] >= 0.08
    assert projected == pytest.approx(deployment.shares()["ads"], abs=0.007)


@pytest.mark.parametrize("count", ["served", "viewed"])
def test_room_outlives_the_workers_that_earned_it(count):
    deployment = deploy(
        {"max_share": 0.1}, NO_ADS, workers=4, settings={"count": count, "horizon": "40s"}
    ).run(15)
    deployment.workers = [deployment.new_worker() for _ in range(2)]
    deployment.offer = GREEDY_ADS
    served_share(deployment, 25, 50)
    assert deployment.shares()["ads"] > 0.097


def test_late_views_of_one_window_take_no_room_in_the_next():
    deployment = deploy({"max_share": 0.1}, delay=(20, 20), settings={"horizon": "60s"}, start=MIDNIGHT)
    served_share(deployment, 120, 25)
    assert min(deployment.shares(window)["ads"] for window in range(2)) > 0.095


def test_a_new_controller_goes_on_with_the_same_rates_and_views_in_flight():
    deployment = deploy({"max_share": 0.1}, seen=blocking(0.3, scrolling), delay=(5, 15)).run(60)
    before = deployment.controller.views.estimate(deployment.now)
    deployment.restart_controller()
    after = deployment.controller.views.estimate(deployment.now)
    assert after.rates.rates == pytest.approx(before.rates.rates, rel=0.01)
    assert after.windows[MIDNIGHT].in_flight == pytest.approx(before.windows[MIDNIGHT].in_flight, rel=0.02)


def test_channel_behind_an_ad_blocker_keeps_its_floor_while_its_views_are_held_up():
    ads = {"min_share": 0.08, "max_share": 0.1}
    deployment = deploy(ads, seen=blocking(0.4), settings={"horizon": "60s"}).run(40)
    deployment.arrival = lambda rng: [deployment.now, MIDNIGHT + 90]
    served_share(deployment, 20, 50)
    assert overdue(deployment) == ["ads"]
    assert deployment.shares()["ads"] >= 0.99 * 0.08


@pytest.mark.parametrize("idle_seconds", [10, 50])
def test_projection_holds_in_the_first_window_after_the_feed_stood_idle(idle_seconds):
    ads = {"min_share": 0.08, "max_share": 0.1}
    deployment = deploy(ads, settings={"horizon": "40s"}, start=MIDNIGHT - idle_seconds).run(idle_seconds, 0)
    projected = deployment.run(20, 20).pricer.channel_statuses()["ads"].projected_share
    assert projected == pytest.approx(deployment.run(20, 20).shares()["ads"], abs=0.003)
