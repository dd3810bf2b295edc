"""Ads score best in all of these, so only the cap holds them back."""

import pytest

from tests.support.allocation import MIDNIGHT, SimulatedDeployment, all_seen, never_seen, offers, scrolling
from tests.support.feeds import feed_with

ADS = 1
PAGE = 10
GREEDY_ADS = offers(0.05, 0.2)


def deploy(cap=0.1, *, horizon="20s", count="viewed", late_events="30m", **options):
    feed = feed_with(
        {"posts": {}, "ads": {"max_share": cap}}, horizon=horizon, count=count, late_events=late_events
    )
    return SimulatedDeployment(feed, GREEDY_ADS, **options)


def top_two(rng, channels):
    return range(len(channels))[:2]


def ads_stand_out(rng, channels):
    return [slot for slot, channel in enumerate(channels) if channel == ADS or rng.random() < 0.3]


def ads_are_skipped(rng, channels):
    return [slot for slot, channel in enumerate(channels) if channel != ADS or rng.random() < 0.3]


@pytest.mark.parametrize("seen", [all_seen, top_two, scrolling])
def test_cap_holds_with_no_controller_however_far_people_scroll(seen):
    deployment = deploy(workers=2, seen=seen).run(25, controller=False)
    assert deployment.degraded == "no_prices"
    assert deployment.excess("ads") <= 2 * PAGE
    assert deployment.shares(0)["ads"] > 0.06
    assert deployment.short_pages == 0


@pytest.mark.parametrize("seen", [all_seen, scrolling, ads_stand_out, ads_are_skipped])
@pytest.mark.parametrize("stamped_on_arrival", [False, True])
def test_windows_close_just_under_the_cap_with_events_in_flight(seen, stamped_on_arrival):
    # Until `late_events` has passed, ads that seem skipped may only be late, and must not be given more room.
    late_events = "5s" if seen is ads_are_skipped else "30m"
    deployment = deploy(
        horizon="30s", late_events=late_events, workers=2, seen=seen, delay=(0, 2), start=MIDNIGHT + 15
    )
    deployment.stamped_on_arrival = stamped_on_arrival
    deployment.run(47, rate=80)
    assert deployment.shares(1)["ads"] >= 0.095
    assert deployment.excess("ads") <= 2 * PAGE
    assert deployment.short_pages == 0


@pytest.mark.parametrize("seen", [all_seen, scrolling, ads_stand_out])
def test_cap_holds_through_later_windows_once_the_controller_stops(seen):
    deployment = deploy(workers=3, seen=seen, delay=(1, 2)).run(15).run(45, controller=False)
    assert deployment.degraded == "stale_prices"
    assert deployment.excess("ads") <= 3 * PAGE
    assert deployment.shares()["ads"] > 0.07


def test_cap_holds_on_what_is_served_if_events_never_come():
    deployment = deploy(workers=2, seen=never_seen).run(20)
    assert 0.07 < deployment.served["ads"] / deployment.served.total() <= 0.1


def test_cap_holds_while_events_are_held_up_and_when_they_come_at_once():
    deployment = deploy(horizon="60s", seen=scrolling).run(20)
    for second in range(15):
        deployment.delay = (15 - second, 15 - second)
        deployment.run(1)
        assert deployment.excess("ads") <= PAGE
    deployment.delay = (0, 0)
    for _ in range(25):
        assert deployment.run(1).excess("ads") <= PAGE
    assert deployment.shares()["ads"] > 0.097


# After 10 s the ads' view rate rests on about 180 exposures, so its standard error is 7%, and no update
# refines it during the burst. The worker keeps 3.5 standard errors (26%) below the cap, which leaves a share
# of 0.079, or 0.074 if the estimate is one standard error high. A cold worker uses no estimate.
@pytest.mark.parametrize(("warm_seconds", "min_share"), [(0, 0.08), (10, 0.07)])
def test_burst_between_two_updates_neither_breaks_the_cap_nor_shortens_pages(warm_seconds, min_share):
    deployment = deploy(workers=2, seen=scrolling).run(warm_seconds)
    deployment.burst(3000)
    assert deployment.excess("ads") <= 2 * PAGE
    assert deployment.shares()["ads"] > min_share
    assert deployment.short_pages == 0


def test_headroom_is_not_spent_twice_when_the_load_jumps_between_workers():
    deployment = deploy(horizon="1h", workers=3)
    deployment.offer = offers(0.05, None)
    deployment.run(8)
    deployment.offer = GREEDY_ADS
    for turn in range(12):
        deployment.run(0.8, rate=300, load=[float(worker == turn % 3) for worker in range(3)])
        assert deployment.excess("ads") <= 3 * PAGE
    assert deployment.shares()["ads"] > 0.09


def test_workers_that_come_and_go_do_not_each_add_their_slack():
    deployment = deploy(horizon="60s", workers=2, delay=(0, 1))
    for turn in range(20):
        deployment.workers[turn % 2] = deployment.new_worker()
        deployment.run(3, load=[0.9, 0.1])
    assert deployment.excess("ads") <= 2 * PAGE
    assert deployment.shares()["ads"] > 0.095


def test_cap_holds_across_restarts_of_the_controller():
    deployment = deploy(horizon="60s", seen=scrolling, delay=(2, 2))
    for _ in range(10):
        deployment.run(6).restart_controller()
        assert deployment.excess("ads") <= PAGE
    assert deployment.shares()["ads"] > 0.095


def test_served_counts_keep_to_the_cap_after_every_page():
    deployment = deploy(count="served", workers=2)
    for step in range(100):
        deployment.run(0.2, rate=100, controller=step % 40 < 25)
        assert deployment.excess("ads") <= 2 * PAGE
    assert 0.097 < deployment.shares()["ads"] <= 0.1


def test_exposures_counted_by_others_close_the_channel():
    deployment = deploy(horizon="1h")
    deployment.count_outside(posts=1000, ads=1000)
    deployment.run(2, rate=0).run(5)
    assert deployment.served["ads"] == 0


def test_cap_of_zero_serves_nothing_even_to_fill_a_page():
    deployment = deploy(0)
    deployment.offer = offers(None, 0.2)
    assert deployment.run(2).served.total() == 0


def test_page_comes_back_short_rather_than_break_the_cap():
    deployment = deploy()
    deployment.offer = offers(None, 0.2)
    deployment.run(5)
    assert 0 < deployment.served["ads"] <= PAGE / 0.9
    assert deployment.short_pages >= deployment.pages - 1


@pytest.mark.parametrize("controller", [True, False])
@pytest.mark.parametrize("seen", [all_seen, scrolling])
def test_caps_that_add_up_to_one_still_fill_every_page(controller, seen):
    feed = feed_with({"posts": {"max_share": 0.7}, "ads": {"max_share": 0.3}}, horizon="20s")
    deployment = SimulatedDeployment(feed, GREEDY_ADS, workers=2, seen=seen, delay=(0, 1)).run(
        20, controller=controller
    )
    assert deployment.short_pages == 0
    assert deployment.shares()["ads"] == pytest.approx(0.3, abs=0.01)


def test_lowered_cap_applies_from_then_on_and_exempts_what_came_before():
    deployment = deploy(0.4, horizon="1h", workers=2).run(20)
    deployment.change_bounds(ads={"max_share": 0.1})
    before = deployment.served.copy()
    deployment.run(10).restart_controller()
    since = deployment.run(10).served - before
    assert 0.08 * since.total() < since["ads"] <= 0.1 * since.total() + 2 * PAGE
