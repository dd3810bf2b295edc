"""Fits P(seen) = the channel's rate × the position's factor to counts of served and seen slots."""

from typing import NamedTuple

import numpy as np

from mirec.allocation.messages import TRACKED_SLOTS
from mirec.arrays import Bools, Floats

# Rounds of fitting rates and positions in turn. Each fit goes on from the last one's result.
_ROUNDS = 3
# A channel starts with this many views' worth of belief that it is like the others.
_CHANNEL_PRIOR = 5.0
# A position starts with this many slots' worth of belief that views fall off geometrically.
_POSITION_PRIOR = 30.0
# The geometric fall-offs that are tried for that, as [decays, TRACKED_SLOTS].
_DECAYS = np.linspace(1, 0.3, 71)
_FALL_OFFS = _DECAYS[:, None] ** np.arange(TRACKED_SLOTS)
_TINY = 1e-9


class RateFit(NamedTuple):
    """The view rates that fit the counts best."""

    # [channels]: P(seen) in the position that is seen most.
    rates: Floats
    # [TRACKED_SLOTS], at most 1.
    by_slot: Floats
    # [channels]: the views counted, and the slots that they came from, weighted by position.
    views: Floats
    trials: Floats

    @property
    def pooled_rate(self) -> float:
        """The rate of all channels together."""
        return min(float((self.views.sum() + 1) / (self.trials.sum() + 1)), 1)


def unfitted(channels: int) -> RateFit:
    """Return the fit before any view has come: every slot is taken to be seen."""
    return RateFit(np.ones(channels), np.ones(TRACKED_SLOTS), np.zeros(channels), np.zeros(channels))


def fit_rates(served: Floats, seen: Floats, last: RateFit) -> RateFit:
    """Fit by iterative proportional fitting, which gives the maximum likelihood for Poisson counts.

    served, seen: [channels, TRACKED_SLOTS].
    """
    views = seen.sum(axis=1)
    by_position = seen.sum(axis=0)
    if not views.any():
        return unfitted(len(served))
    fit = last
    for _ in range(_ROUNDS):
        by_slot = _fit_positions(fit.rates @ served, by_position)
        fit = RateFit(fit.rates, by_slot, views, served @ by_slot)
        rates = (views + _CHANNEL_PRIOR) / (fit.trials + _CHANNEL_PRIOR / fit.pooled_rate)
        fit = fit._replace(rates=np.minimum(rates, 1))
    return fit


def hold_rates(fit: RateFit, last: RateFit, heard: Bools) -> RateFit:
    """Keep a channel's rate from falling behind the others' while none of its views arrive.

    An outage, or the wait for a batch, would otherwise read as a low rate until it is long enough to be
    overdue, and a floor would have the channel served past its cap. Its next view ends the hold.

    heard: [channels], whether any view has arrived since the `last` fit.
    """
    is_fitted = (fit.views > 0) & (last.views > 0)
    weights = fit.views * (is_fitted & heard)
    change = np.average(fit.rates / last.rates, weights=weights) if weights.any() else 1.0
    rates = np.where(is_fitted & ~heard, np.clip(last.rates * change, fit.rates, 1), fit.rates)
    return fit._replace(rates=rates, trials=fit.trials * fit.rates / rates)


def _fit_positions(expected: Floats, seen: Floats) -> Floats:
    """Return each position's factor, shrunk towards a geometric decay. Arrays are [TRACKED_SLOTS]."""
    totals = np.maximum(_FALL_OFFS @ expected, _TINY)
    log_likelihood = np.log(_DECAYS) * (seen @ np.arange(TRACKED_SLOTS)) - seen.sum() * np.log(totals)
    best = int(log_likelihood.argmax())
    prior = _FALL_OFFS[best] * seen.sum() / totals[best]
    factors = (seen + _POSITION_PRIOR * prior) / (expected + _POSITION_PRIOR)
    # Positions that have hardly been served are extrapolated, and must not set the scale.
    top = factors[expected >= min(_POSITION_PRIOR, expected.max())].max()
    return np.asarray(np.clip(factors / top, _TINY, 1))
