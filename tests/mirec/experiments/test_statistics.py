import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.experiments import ASOS_PUBLISHED, asos, simulate
from mirec.experiments.statistics import (
    Estimate,
    fixed_horizon_p,
    ratio_estimate,
    sample_ratio_p,
    sequential_interval,
)
from mirec.experiments.tally import BUCKETS, KEPT_USERS, count_users, user_sample


def test_a_ratios_variance_is_the_delta_methods():
    # R = 6 / 12, the residuals are 0, 1 and -1, and an empty unit is no unit.
    estimate = ratio_estimate(np.array([1.0, 3, 2, 0]), np.array([2.0, 4, 6, 0]))
    assert estimate == pytest.approx((0.5, 2 / 12**2 * 3 / 2, 3))
    assert ratio_estimate(np.ones(3), np.zeros(3)) is None


def test_buckets_of_users_give_the_spread_that_repeated_experiments_have():
    rng = np.random.default_rng(0)
    estimates = []
    for _ in range(400):
        exposures = rng.poisson(rng.lognormal(2, 1.2, 3000))
        clicks = rng.binomial(exposures, rng.beta(1, 9, 3000))
        bucket = rng.integers(BUCKETS, size=3000)
        estimates.append(ratio_estimate(np.bincount(bucket, clicks), np.bincount(bucket, exposures)))
    values, variances, _ = np.array(estimates).T
    assert variances.mean() == pytest.approx(values.var(), rel=0.2)
    # Taking each exposure as independent would give far too little.
    assert values.var() > 3 * 0.1 * 0.9 / exposures.sum()


def test_the_interval_is_the_normal_mixtures():
    # V = 0.005 + 0.005 = τ², so the half width is √(0.02 × (ln 2 + 2 ln 20)).
    interval = sequential_interval(Estimate(2, 0.02, 30), Estimate(1, 0.005, 30))
    assert interval == pytest.approx(2 * np.exp(np.array([-1, 1]) * np.sqrt(0.02 * np.log(800))) - 1)
    assert sequential_interval(Estimate(2, 0.02, 29), Estimate(1, 0.005, 30)) is None
    assert sequential_interval(Estimate(2, 0, 30), Estimate(1, 0, 30)) == pytest.approx((1, 1))


def test_the_fixed_horizon_test_is_the_z_test():
    assert fixed_horizon_p(Estimate(10.98, 0.16, 99), Estimate(10, 0.09, 99)) == pytest.approx(0.05, abs=1e-4)


@given(st.lists(st.tuples(st.integers(1, 300), st.integers(1, 4)), min_size=2, max_size=8))
def test_the_sample_ratio_is_pearsons_test_while_users_are_counted_exactly(arms):
    users, weights = np.array(arms).T
    expected = stats.chisquare(users, users.sum() * weights / weights.sum()).pvalue
    assert sample_ratio_p(users.tolist(), weights.tolist(), [0] * len(arms)) == pytest.approx(
        expected, abs=1e-9
    )


def counted(rng, users):
    """The estimate of so many users in all buckets, and its variance."""
    sizes = rng.multinomial(users, np.full(BUCKETS, 1 / BUCKETS))
    # A bucket's sample ends with its k-th lowest rank, which is beta-distributed.
    last = (rng.beta(KEPT_USERS, sizes - KEPT_USERS + 1) * 2**32).astype("<u4")
    return np.sum([count_users(bytes(4 * KEPT_USERS - 4) + rank.tobytes()) for rank in last], axis=0)


def test_beyond_their_limit_users_are_estimated_and_the_sample_ratio_allows_for_it():
    rng = np.random.default_rng(0)
    sample = user_sample(rng.integers(2**32, size=5000, dtype="<u4").repeat(2).tobytes())
    assert (len(sample), count_users(sample)[0]) == (4 * KEPT_USERS, pytest.approx(5000, rel=0.2))
    p_values = []
    for _ in range(60):
        treated = rng.binomial(50_000_000, 0.1)
        users, variances = np.transpose([counted(rng, treated), counted(rng, 50_000_000 - treated)])
        assert users.sum() == pytest.approx(50_000_000, rel=0.01)
        p_values.append(sample_ratio_p(users.tolist(), [1, 9], variances.tolist()))
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    assert sample_ratio_p([0.98 * users[0], users[1]], [1, 9], variances.tolist()) < 0.001


@pytest.mark.parametrize(
    ("tests", "lift", "treated"),
    [
        (40, 0, 0.5),
        *(pytest.param(1000, *case, marks=pytest.mark.long) for case in [(0, 0.5), (0, 0.05), (0.1, 0.5)]),
    ],
)
def test_intervals_hold_at_every_one_of_a_hundred_looks_where_a_z_test_does_not(tests, lift, treated):
    misses = simulate(tests, lift=lift, treated=treated, seed=7)
    assert max(misses.sequential.values()) <= 0.05
    assert misses.fixed_horizon > 0.1


def test_the_fixed_horizon_test_gives_the_published_counts_on_real_experiments(datasets):
    counts = asos(datasets / "asos" / "experiments.csv")
    assert {metric: fixed for metric, (fixed, _) in counts.items()} == {
        metric: fixed for metric, (fixed, _) in ASOS_PUBLISHED.items()
    }
