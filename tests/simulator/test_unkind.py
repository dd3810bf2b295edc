"""Bounds hold under random mixtures of late, silent and lost views, retries and restarts."""

import pytest

from tests.simulator.unkind import UnkindRun

QUICK_SEEDS = range(5)
ALL_SEEDS = range(1000)
QUICK_GROUP_SEEDS = {
    0,
    # More stragglers than expected arrive after the last of a budget is granted. In 304 they are costly.
    184,
    304,
    # A channel falls silent while the last of its budget is spent, a few items at a time.
    295,
    # No views come of a channel with a floor: it falls silent soon after a cold start, or sends rare batches.
    305,
    505,
}
GROUP_SEEDS = sorted({*range(200), *QUICK_GROUP_SEEDS})
# A known limit: in these, blocked ads with a floor near their cap cannot yet be told from late ones.
FLOOR_MISSED = {41, 988, 991}


@pytest.mark.parametrize(
    "seed",
    [seed if seed in QUICK_SEEDS else pytest.param(seed, marks=pytest.mark.long) for seed in ALL_SEEDS],
)
def test_bounds_hold_on_unkind_traffic(seed):
    outcome = UnkindRun(seed).run()
    print(outcome.floor_misses, outcome.cap_used, outcome.traits["blocked"])
    assert outcome.over_slack <= 0, outcome
    # In the first window, little may be known of the views before it closes.
    floor_miss = outcome.floor_misses[1]
    if seed in FLOOR_MISSED and floor_miss > 0.01:
        pytest.xfail(f"a floor is missed by {floor_miss:.1%}, since the cap wins")
    assert floor_miss <= 0.01, outcome


@pytest.mark.parametrize(
    "seed",
    [
        seed if seed in QUICK_GROUP_SEEDS else pytest.param(seed, marks=pytest.mark.long)
        for seed in GROUP_SEEDS
    ],
)
def test_no_budget_is_overspent_and_no_groups_cap_is_broken_on_unkind_traffic(seed):
    outcome = UnkindRun(seed, with_groups=True).run()
    print(outcome.spent, outcome.floor_misses)
    assert outcome.over_slack <= 0, outcome
    assert 0 < max(map(max, outcome.spent.values())) <= 1, outcome
