"""Caps and floors hold under random mixtures of late, silent and lost views, retries and restarts."""

import pytest

from tests.simulator.unkind import UnkindRun

QUICK_SEEDS = range(10)
ALL_SEEDS = range(1000)


def check(seed):
    outcome = UnkindRun(seed).run()
    assert outcome.over_slack <= 0, outcome
    # In the first window, little may be known of the views before it closes.
    assert outcome.floor_misses[1] <= 0.01, outcome


@pytest.mark.parametrize("seed", QUICK_SEEDS)
def test_bounds_hold_on_unkind_traffic(seed):
    check(seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", ALL_SEEDS)
def test_bounds_hold_in_a_thousand_runs(seed):
    check(seed)
