"""Sampling requests, replaying them, and solving for prices on the replay."""

import numpy as np
import pytest
from hypothesis import given

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.replay import Replay
from exposure_controller.pricing.sample import RequestSample
from exposure_controller.pricing.solver import solve
from mirec.allocation.sampling import Sampler, sample_request
from mirec.allocation.usage import UsageFormat
from mirec.page import Candidates, PageRules, PricesAndQuotas, caller_scorer, fill_page
from simulator.group_study import grouped_workload, window_bounds
from tests.mirec.page.strategies import CHANNELS, random_request, ruled_feeds, seeds, with_random_usage
from tests.support.feeds import feed_with

P_SEEN = np.tile(0.9 ** np.arange(10), (CHANNELS, 1))


@given(ruled_feeds(), seeds)
def test_replay_of_a_sample_fills_the_pages_that_the_ranker_does(feed, rng):
    requests = [random_request(rng) for _ in range(5)]
    prices = rng.normal(size=CHANNELS)
    sample = RequestSample.from_requests(
        [sample_request(*request, 10) for request in requests], CHANNELS, rng
    )
    replay = Replay(sample, feed, P_SEEN, spread=1, noise=0)
    outcome = replay.outcome_at(prices)
    utility = 0
    for index, (scores, candidates) in enumerate(requests):
        scorer = caller_scorer(scores, [len(scores)])
        page = fill_page(
            scorer, candidates, PricesAndQuotas(prices), PageRules.from_settings(feed), page_size=10
        )
        assert (
            outcome.channel[outcome.seen[:, index] > 0, index].tolist()
            == candidates.channel[page.slots].tolist()
        )
        utility += P_SEEN[0, : len(page.slots)] @ page.utility
    assert replay.utility(prices) == pytest.approx(utility / 5, abs=1e-5)


@given(ruled_feeds(groups={"a": {"match": {"a": 1}}, "b": {"match": {"b": 1}, "cost": "c"}}), seeds)
def test_replay_with_groups_and_costs_uses_what_the_rankers_pages_do(feed, rng):
    requests = [with_random_usage(rng, *random_request(rng, min_per_channel=1)) for _ in range(4)]
    prices = rng.normal(size=CHANNELS + 3)
    sampled = [sample_request(*request, 10, prices, UsageFormat(feed.usage_keys)) for request in requests]
    first, second = (
        RequestSample.from_requests(each, CHANNELS, rng, feed.usage_keys)
        for each in (sampled[:2], sampled[2:])
    )
    replay = Replay(first.followed_by(second), feed, P_SEEN, spread=1, noise=0)

    used = np.zeros(3)
    exposures = utility = 0
    for scores, candidates in requests:
        scorer = caller_scorer(scores, [len(scores)])
        page = fill_page(
            scorer, candidates, PricesAndQuotas(prices), PageRules.from_settings(feed), page_size=10
        )
        seen = P_SEEN[0, : len(page.slots)]
        used += seen @ candidates.usage[page.slots]
        exposures += seen.sum()
        utility += seen @ page.utility
    assert replay.outcome_at(prices).shares[CHANNELS:] * exposures == pytest.approx(used, abs=1e-5)
    assert replay.utility(prices) == pytest.approx(utility / 4, abs=1e-4)


@given(seeds)
def test_solver_meets_feasible_bounds_and_prices_only_those_that_bind(rng):
    requests = [random_request(rng, min_per_channel=10) for _ in range(100)]
    quality = 2 * rng.normal(size=CHANNELS)
    sample = RequestSample.from_requests(
        [
            sample_request(scores + quality[candidates.channel], candidates, 10)
            for scores, candidates in requests
        ],
        CHANNELS,
        rng,
    )
    inside = rng.dirichlet([2] * CHANNELS)
    low = inside * rng.choice([0, 0.8, 1], CHANNELS)
    bounds = ShareBounds(low, np.minimum(inside + rng.choice([0, 0.05, 1], CHANNELS), 1))
    replay = Replay(sample, feed_with({"a": {}, "b": {}, "c": {}}), P_SEEN, sample.spread())
    solution = solve(replay, bounds, rng.normal(size=CHANNELS))
    shares = solution.outcome.shares
    priced = solution.prices != 0
    assert shares == pytest.approx(np.clip(shares, *bounds), abs=0.015)
    assert shares[priced] == pytest.approx(bounds.binding(solution.prices)[priced], abs=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_prices_that_were_at_their_limits_come_back_within_three_updates(seed):
    workload, utility = grouped_workload("steady", "paper-1", 500, seed, days=1)
    feed = workload.feed
    channel = np.repeat(range(4), 10)
    prices = np.zeros(len(feed.constraints))
    sampled = [
        sample_request(
            scores, Candidates(channel, channel >= 0, usage=usage), 10, prices, UsageFormat(feed.usage_keys)
        )
        for scores, usage in zip(utility, workload.usage(np.arange(500)), strict=True)
    ]
    sample = RequestSample.from_requests(sampled, 4, np.random.default_rng(seed), feed.usage_keys)
    replay = Replay(sample, feed, np.tile(P_SEEN[0], (4, 1)), sample.spread())
    bounds = window_bounds(feed, 500)
    has_cap = bounds.high < replay.uncapped
    prices = 5 * replay.decisive_price * has_cap
    for _ in range(3):
        solution = solve(replay, bounds, prices)
        prices = solution.prices
    priced = has_cap & (prices > 0)
    assert priced.sum() >= 5
    assert solution.outcome.shares[priced] == pytest.approx(bounds.high[priced], rel=0.25)


def test_report_stays_small_whatever_the_requests():
    sampler = Sampler("worker")
    channel = np.repeat(range(50), 100)
    for _ in range(70):
        sampler.offer(np.arange(5000.0), Candidates(channel, np.ones(5000, bool)), page_size=100)
    assert 0 < sum(len(sample.channels) + len(sample.utilities) for sample in sampler.take()) < 64_000
