"""With views five minutes late, which is hundreds of price updates, allocation stays near the optimum."""

from dataclasses import replace

import numpy as np
import pytest

from mirec.settings import FeedSettings
from simulator.metrics import Evaluator
from simulator.run import MirecMethod, run
from simulator.scenarios import SCENARIOS, SETTINGS, build_workload
from simulator.world import FIRST_DAY

WINDOW = 45 * 60
PAGES_PER_SECOND = 6


def late_workload(setting, seed, update_interval):
    """Return one window of steady traffic from a cold start, and its true utilities."""
    pages = WINDOW * PAGES_PER_SECOND
    workload, utility = build_workload(
        replace(SCENARIOS["steady"], pages=pages), SETTINGS[setting], seed, days=1
    )
    feed = FeedSettings(channels=workload.feed.channels, horizon=WINDOW, update_interval=update_interval)
    times = np.sort(np.random.default_rng(seed).uniform(FIRST_DAY, FIRST_DAY + WINDOW, pages))
    return replace(workload, feed=feed, times=times, delay=300), utility


@pytest.mark.parametrize(
    ("setting", "seed", "update_interval"),
    [
        ("caps", 0, 10),
        *(pytest.param(setting, 1, 1, marks=pytest.mark.long) for setting in SETTINGS),
    ],
)
def test_utility_is_near_the_optimum_and_shares_are_steady(setting, seed, update_interval):
    workload, utility = late_workload(setting, seed, update_interval)
    evaluator = Evaluator(workload, utility)
    metrics = evaluator.evaluate(run(workload, MirecMethod(workload)), evaluator.windows)
    print(metrics)
    assert metrics.utility >= 0.98
    assert metrics.floor_miss <= 0.01
    assert (metrics.windows_above_cap, metrics.empty_slots) == (0, 0)
    assert metrics.stray <= 0.25
