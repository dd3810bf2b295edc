"""Cost estimates for a change of bounds."""

import pytest

from tests.support.allocation import SimulatedDeployment, fixed_scores, offers, scrolling
from tests.support.feeds import feed_with

CHANNELS = {"posts": {"min_share": 0.1}, "videos": {"min_share": 0.25}, "ads": {"max_per_page": 3}}


def running(seconds, offer=None):
    feed = feed_with(CHANNELS, horizon="20s", count="served")
    return SimulatedDeployment(feed, offer or offers(0.1, 0.04, 0.04)).run(seconds, rate=100)


def next_window(deployment):
    """Run one more window, and return its utility per page and its shares."""
    utility = deployment.utility
    pages = deployment.pages
    deployment.run(20, rate=100)
    return (deployment.utility - utility) / (deployment.pages - pages), deployment.shares()


def test_estimate_allows_for_page_rules():
    change = {"ads": {"min_share": 0.28}}
    deployment = running(0)
    before, _ = next_window(deployment)
    estimate = deployment.pricer.cost_estimator(deployment.feed.with_bounds(change))()
    deployment.change_bounds(**change)
    after, shares = next_window(deployment)
    assert estimate.feasible
    assert abs(estimate.utility_change) > 0.03
    assert estimate.utility_change == pytest.approx(after / before - 1, abs=0.01)
    assert {name: share.then for name, share in estimate.shares.items()} == pytest.approx(shares, abs=0.01)


def test_estimate_is_exact_where_the_arithmetic_is_plain():
    deployment = SimulatedDeployment(feed_with({"good": {}, "poor": {}}), fixed_scores(1, 0.5)).run(6)
    estimate = deployment.pricer.cost_estimator(deployment.feed.with_bounds({"poor": {"min_share": 0.2}}))()
    assert estimate.shares["poor"].now == 0
    assert estimate.utility_change == pytest.approx(-0.2 * (1 - 0.5), abs=0.003)


def test_only_a_bound_that_binds_has_a_cost_which_is_what_lifting_it_gains():
    deployment = running(10)
    lifted = deployment.pricer.cost_estimator(deployment.feed.with_bounds({"videos": {"min_share": 0}}))()
    costs = {(cost.channel, cost.bound): cost.cost for cost in lifted.bound_costs}
    gain = lifted.utility_change
    assert costs == {("posts", "min_share"): 0, ("videos", "min_share"): pytest.approx(gain / (1 + gain))}


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"videos": {"min_share": 0.5}}, "videos can reach about 30.0%"),
        ({"posts": {"max_share": 0.2}}, "keep posts to 20.0%"),
    ],
)
def test_estimate_says_when_supply_cannot_meet_a_bound(change, reason):
    def few_videos(rng):
        channel, scores = offers(0.1, 0.05, 0.04)(rng)
        kept = [*range(13), *range(20, 30)]
        return channel[kept], scores[kept]

    deployment = running(5, few_videos)
    estimate = deployment.pricer.cost_estimator(deployment.feed.with_bounds(change))()
    assert not estimate.feasible
    assert reason in estimate.reason


def test_coarse_sample_is_not_mistaken_for_a_lack_of_supply():
    feed = feed_with(
        {"posts": {"min_share": 0.5}, "ads": {"min_share": 0.05, "max_share": 0.3}, "videos": {}}
    )
    deployment = SimulatedDeployment(feed, fixed_scores(1, 0.9, 0.5))
    deployment.burst(30)
    proposed = feed.with_bounds({"videos": {"min_share": 0.355}})
    assert deployment.run(2, rate=0).pricer.cost_estimator(proposed)().reason is None


def test_floors_that_fit_alone_but_not_together_are_infeasible():
    def both_or_neither(rng):
        return offers(0.1, 0.05, 0.04)(rng) if rng.random() < 0.5 else offers(0.1)(rng)

    deployment = SimulatedDeployment(feed_with({"posts": {}, "videos": {}, "live": {}}), both_or_neither).run(
        8
    )
    proposed = deployment.feed.with_bounds({"videos": {"min_share": 0.35}, "live": {"min_share": 0.35}})
    assert not deployment.pricer.cost_estimator(proposed)().feasible


def test_estimate_admits_to_having_no_requests():
    deployment = SimulatedDeployment(feed_with(CHANNELS), None, seen=scrolling).run(2, rate=0)
    estimate = deployment.pricer.cost_estimator(deployment.feed)()
    assert (estimate.sample_size, estimate.utility_change) == (0, None)
    assert "no recent requests" in estimate.reason
