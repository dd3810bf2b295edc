"""The estimates, intervals and tests of an experiment's report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats

# The chance that an experiment's intervals for one metric ever miss the truth.
ALPHA = 0.05
# The standard deviation of the lifts that the sequential interval is tuned for, in log units. It is narrowest
# when the standard error is about a third of this. Any value is valid, provided that it is fixed in advance.
_MIXTURE_SD = 0.1
# The intervals rest on a normal approximation. It needs this many independent units with a value above zero.
MIN_UNITS = 30
# A sample ratio is mismatched below this p-value. It is low because the test is read again and again.
MISMATCH_P = 0.001
_MIN_VARIANCE = 1e-18


class Estimate(NamedTuple):
    """A value, the variance of its error, and the number of units that gave more than zero to it."""

    value: float
    variance: float
    units: int


def ratio_estimate(numerators: Floats, denominators: Floats) -> Estimate | None:
    """R = Σy / Σx over n independent units, or None if Σx is 0. The variance is the delta method's:

    Var(R) = n / (n − 1) × Σ (y − R x)² / (Σx)²
    """
    total = float(denominators.sum())
    if total <= 0:
        return None
    ratio = float(numerators.sum()) / total
    residuals = numerators - ratio * denominators
    units = int(np.count_nonzero((numerators != 0) | (denominators != 0)))
    variance = float(residuals @ residuals) / total**2 * units / max(units - 1, 1)
    return Estimate(ratio, variance, int(np.count_nonzero(numerators)))


def sequential_interval(arm: Estimate, control: Estimate, alpha: float = ALPHA) -> tuple[float, float] | None:
    """An interval of the lift that holds at all times at once, or None if there is too little data.

    It is the normal-mixture confidence sequence for the log of the ratio of the two values.
    With V the variance of that log and τ the mixture's standard deviation,

        half width = √( V (V + τ²) / τ² × (ln((V + τ²) / V) − 2 ln α) )
    """
    if min(arm.units, control.units) < MIN_UNITS or min(arm.value, control.value) <= 0:
        return None
    variance = max(arm.variance / arm.value**2 + control.variance / control.value**2, _MIN_VARIANCE)
    mixed = variance + _MIXTURE_SD**2
    half_width = (
        math.sqrt(variance * mixed * (math.log(mixed / variance) - 2 * math.log(alpha))) / _MIXTURE_SD
    )
    ratio = arm.value / control.value
    return ratio * math.exp(-half_width) - 1, ratio * math.exp(half_width) - 1


def fixed_horizon_p(arm: Estimate, control: Estimate) -> float:
    """The two-sided p-value of the z-test of the difference, with unequal variances."""
    error = math.sqrt(max(arm.variance + control.variance, _MIN_VARIANCE))
    return math.erfc(abs(arm.value - control.value) / error / math.sqrt(2))


def sample_ratio_p(
    users: Sequence[float], weights: Sequence[float], counting_variance: Sequence[float]
) -> float:
    """The p-value of the chi-squared test that the arms' users are in proportion to their weights.

    counting_variance: of each arm's number of users, where that is an estimate. It adds to the variance that
    assignment gives, and the common scale is then fitted by weighted least squares.
    """
    if len(users) < 2 or not any(users):
        return 1.0
    observed = np.array(users, float)
    expected = observed.sum() * np.array(weights) / sum(weights)
    precision = 1 / (expected + counting_variance)
    expected *= (precision * expected * observed).sum() / (precision * expected**2).sum()
    return _chi_squared_tail(float((precision * (observed - expected) ** 2).sum()), len(users) - 1)


def _chi_squared_tail(statistic: float, degrees: int) -> float:
    """P(χ² > statistic), by the recurrence of the incomplete gamma function. Serving has no SciPy."""
    half = statistic / 2
    if half <= 0:
        return 1.0
    tail = math.erfc(math.sqrt(half)) if degrees % 2 else 0.0
    for twice_shape in range(degrees % 2, degrees, 2):
        tail += math.exp(twice_shape / 2 * math.log(half) - half - math.lgamma(twice_shape / 2 + 1))
    return min(tail, 1.0)
