"""Checks an experiment's statistics, and prints the tables of docs/experiments.md.

`simulated` runs tests with a known lift through the report's own code. `asos` reads the ASOS Digital
Experiments Dataset (Liu, Cardoso, Couturier and McCoy, 2021; CC BY 4.0) from MIREC_DATASETS/asos.
"""

import argparse
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from mirec.arrays import Floats, Ints
from mirec.experiments.statistics import (
    ALPHA,
    MISMATCH_P,
    Estimate,
    fixed_horizon_p,
    ratio_estimate,
    sample_ratio_p,
    sequential_interval,
)
from mirec.experiments.tally import BUCKETS

LOOKS = 100
METRICS = "click_rate", "click_count", "purchase_value"
_USERS = 5000
# Log-normal, so that the busiest 1% of users see about a fifth of all items.
_ACTIVITY_LOG_SD = 1.5
_MEDIAN_EXPOSURES_PER_LOOK = 0.3
# Each user's own click rate is beta-distributed, with a mean of 5% and a standard deviation of 3.4%.
_CLICK_RATE_BETA = 2, 38
_PURCHASES_PER_CLICK = 0.1
_PRICE_LOG_SD = 1
# The authors' counts of significant results for each metric: by their t-test, and by their sequential test.
ASOS_PUBLISHED = {1: (26, 21), 2: (27, 38), 3: (25, 22), 4: (27, 20)}


class Misses(NamedTuple):
    """The fractions of simulated tests in which something happened at any of the looks."""

    # By metric: the interval left out the true lift.
    sequential: dict[str, float]
    # The fixed-horizon test of the click rate was significant, which is wrong only where there is no lift.
    fixed_horizon: float
    mismatch: float


def simulate(tests: int, *, lift: float = 0, treated: float = 0.5, seed: int = 0) -> Misses:
    """Run tests in which this fraction of the users click more by `lift`, and look at each `LOOKS` times."""
    rng = np.random.default_rng(seed)
    missed = dict.fromkeys(METRICS, 0)
    significant = mismatched = 0
    for _ in range(tests):
        in_treatment = rng.binomial(_USERS, treated)
        looks = list(zip(_looks(rng, in_treatment, lift), _looks(rng, _USERS - in_treatment, 0), strict=True))
        for metric in METRICS:
            pairs = ((arm[metric], control[metric]) for (arm, _), (control, _) in looks)
            intervals = (sequential_interval(arm, control) for arm, control in pairs if arm and control)
            missed[metric] += any(not low <= lift <= high for low, high in filter(None, intervals))
        rates = ((arm["click_rate"], control["click_rate"]) for (arm, _), (control, _) in looks)
        significant += any(fixed_horizon_p(arm, control) < ALPHA for arm, control in rates if arm and control)
        mismatched += any(
            sample_ratio_p([arm, control], [treated, 1 - treated], [0, 0]) < MISMATCH_P
            for (_, arm), (_, control) in looks
        )
    return Misses(
        {name: count / tests for name, count in missed.items()}, significant / tests, mismatched / tests
    )


def _looks(
    rng: np.random.Generator, users: int, lift: float
) -> Iterator[tuple[dict[str, Estimate | None], float]]:
    """One arm's estimates and its number of users, at each look. Users return, and heavy ones most."""
    activity = _MEDIAN_EXPOSURES_PER_LOOK * rng.lognormal(0, _ACTIVITY_LOG_SD, users)
    click_rate = (1 + lift) * rng.beta(*_CLICK_RATE_BETA, users)
    bucket = rng.integers(BUCKETS, size=users)
    # One element for each exposure.
    user = np.repeat(np.arange(users), rng.poisson(LOOKS * activity))
    look = rng.integers(LOOKS, size=len(user))
    clicked = np.flatnonzero(rng.random(len(user)) < click_rate[user])
    bought = clicked[rng.random(len(clicked)) < _PURCHASES_PER_CLICK]
    first_look = np.full(users, LOOKS)
    np.minimum.at(first_look, user, look)

    def cumulative(cells: Ints, weights: Floats | None = None) -> Floats:
        sums = np.bincount(cells, weights, (LOOKS + 1) * BUCKETS).reshape(-1, BUCKETS)
        return sums[:LOOKS].cumsum(axis=0, dtype=float)

    cell = look * BUCKETS + bucket[user]
    for seen, exposures, clicks, value in zip(
        cumulative(first_look * BUCKETS + bucket),
        cumulative(cell),
        cumulative(cell[clicked]),
        cumulative(cell[bought], rng.lognormal(0, _PRICE_LOG_SD, len(bought))),
        strict=True,
    ):
        estimates = (
            ratio_estimate(clicks, exposures),
            ratio_estimate(clicks, seen),
            ratio_estimate(value, seen),
        )
        yield dict(zip(METRICS, estimates, strict=True)), seen.sum()


def asos(file: Path) -> dict[int, tuple[int, int]]:
    """By metric, the comparisons that are significant at the last checkpoint, and sequentially at any."""
    rows = pl.read_csv(file, schema_overrides={"experiment_id": pl.String}).sort("time_since_start")
    counts = dict.fromkeys(ASOS_PUBLISHED, (0, 0))
    for (_, _, metric), checkpoints in rows.group_by("experiment_id", "variant_id", "metric_id"):
        pairs = [(_mean(row, "t"), _mean(row, "c")) for row in checkpoints.iter_rows(named=True)]
        arm, control = pairs[-1]
        is_significant = bool(arm and control and fixed_horizon_p(arm, control) < ALPHA)
        intervals = (sequential_interval(arm, control) for arm, control in pairs if arm and control)
        ever = any(low > 0 or high < 0 for low, high in filter(None, intervals))
        counts[metric] = counts[metric][0] + is_significant, counts[metric][1] + ever
    return counts


def _mean(row: dict[str, float], group: str) -> Estimate | None:
    """None for a checkpoint with no usable variance."""
    users, mean, variance = (row[f"{name}_{group}"] for name in ("count", "mean", "variance"))
    if not (users and variance and math.isfinite(variance)):
        return None
    # The data do not say how many users gave more than zero. This is the fewest that could.
    return Estimate(mean, variance / users, int(users * mean**2 / (variance + mean**2)))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.experiments", description=__doc__)
    parser.add_argument("part", choices=("simulated", "asos"))
    parser.add_argument("--tests", type=int, default=1000, help="simulated tests for each row")
    arguments = parser.parse_args()
    if arguments.part == "asos":
        if "MIREC_DATASETS" not in os.environ:
            sys.exit("set MIREC_DATASETS to the folder that holds asos/")
        print("| Metric | Fixed horizon | Published | Sequential | Published |\n|---|---|---|---|---|")
        for metric, (fixed, ever) in asos(Path(os.environ["MIREC_DATASETS"], "asos/experiments.csv")).items():
            print(
                f"| {metric} | {fixed} | {ASOS_PUBLISHED[metric][0]} | {ever} | {ASOS_PUBLISHED[metric][1]} |"
            )
        return
    print(f"| Lift | Treated | {' | '.join(METRICS)} | Fixed horizon | Mismatch |\n{'|---' * 7}|")
    for seed, (lift, treated) in enumerate([(0, 0.5), (0, 0.05), (0.05, 0.5), (0.3, 0.5)]):
        misses = simulate(arguments.tests, lift=lift, treated=treated, seed=seed)
        cells = [*misses.sequential.values(), misses.fixed_horizon, misses.mismatch]
        print(f"| {lift:.0%} | {treated:.0%} | {' | '.join(f'{cell:.1%}' for cell in cells)} |", flush=True)


if __name__ == "__main__":
    main()
