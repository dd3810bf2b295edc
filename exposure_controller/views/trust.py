"""Decides what view rate to presume for each channel, where the measured one cannot be trusted yet."""

from typing import NamedTuple

import numpy as np

from exposure_controller.views.rates import RateFit
from mirec.allocation.messages import CAP_SAFETY
from mirec.arrays import Bools, Floats

# A channel with less than this fraction of the other channels' rate is taken to have no view tracking.
_UNTRACKED_FRACTION = 0.05
# A rate is lower than the other channels' if it is below them by this many standard errors.
_LOWER_DEVIATIONS = 3
# For a cap, a channel's unobserved tail is taken to be this many times its extrapolation.
_TAIL_SAFETY = 3
# A low rate may be acted on to reach a floor once it rests on this many views.
_MIN_VIEWS_FOR_FLOOR = 20
# The views that a rate is taken to rest on when there are none.
_MIN_EVIDENCE = 5.0
_TINY = 1e-9


class Trust(NamedTuple):
    """The rates to work with. Arrays are [channels]."""

    # False for a channel with no views to speak of.
    measured: Bools
    rates: Floats
    # The part of `rates` that has been observed; the rest is presumed to be still on its way.
    observed_part: Floats
    # These four are as in `ViewRates` and `ChannelViews`.
    evidence: Floats
    max_factor: Floats
    tail_factor: Floats
    total_factor: Floats


def all_alike(fit: RateFit) -> Trust:
    """Give every channel the rate of all together, while there are too few views to tell them apart."""
    ones = np.ones(len(fit.rates))
    measured = fit.views > 0
    return Trust(
        measured, fit.pooled_rate * ones, 1.0 * measured, _MIN_EVIDENCE + fit.views, ones, ones, ones
    )


def judge_rates(fit: RateFit, tail: Floats, mature: Bools, dispersion: Floats) -> Trust:
    """Presume that a channel is seen like the others until its own views show otherwise.

    A channel with no views takes the others' rate. One whose views are still arriving for its oldest pages
    is raised towards that rate, as far as its unobserved tail allows. For its cap, a channel is taken to be
    seen no less than the others until it is `mature`: served for as long as a view can be late.

    tail: as `Delays.unobserved_tail`. dispersion: of a channel's views if it is like the others.
    Arrays are [channels].
    """
    others_views = fit.views.sum() - fit.views
    others = (others_views + 1) / (fit.trials.sum() - fit.trials + 1)
    own = fit.views / np.maximum(fit.trials, _TINY)
    measured = own > _UNTRACKED_FRACTION * others * (others_views > 0)
    # The channel that has been seen most is the best guide to what late views will add up to.
    error = np.sqrt(1 / np.maximum(fit.views, 1))
    reference = max(float((fit.rates * np.maximum(1 - _LOWER_DEVIATIONS * error, 0)).max()), fit.pooled_rate)
    # A tail that all channels share changes no share, so only what exceeds the shortest one counts.
    tail = np.where(mature, 0, tail)
    shortest = float(tail[measured].min(initial=np.inf)) if measured.any() else 0.0
    excess = np.maximum((1 + tail) / (1 + shortest) - 1, 0) * measured
    rates = np.where(
        measured, np.maximum(np.minimum(fit.rates * (1 + excess), reference), fit.rates), reference
    )
    with_tail = np.maximum(np.minimum(fit.rates * (1 + _TAIL_SAFETY * excess), 1) * measured, rates)
    if_alike = others * fit.trials
    lower = ~mature & (if_alike - fit.views > _LOWER_DEVIATIONS * np.sqrt(dispersion * if_alike))
    highest = np.maximum(np.minimum(others, 1) * lower, with_tail)
    # A channel whose views have just stopped seems to have no tail, so the other channels' count too.
    if_late = fit.rates * (1 + _TAIL_SAFETY * np.maximum(tail, tail @ fit.views / max(fit.views.sum(), 1)))
    is_firm = fit.views >= _MIN_VIEWS_FOR_FLOOR
    # No rate can be above 1, which limits the margin that a lack of evidence calls for.
    room = np.maximum(1 - rates, _TINY) / rates
    by_limit = np.minimum(dispersion * (CAP_SAFETY / room) ** 2, fit.views.sum())
    return Trust(
        measured=measured,
        rates=rates,
        observed_part=np.where(measured, fit.rates / rates, 0),
        evidence=np.maximum(np.maximum(measured * fit.views, by_limit), _MIN_EVIDENCE),
        max_factor=highest / rates,
        tail_factor=np.where(is_firm, np.clip(if_late, with_tail, highest), highest) / rates,
        total_factor=np.where(mature, highest, np.maximum(highest, np.minimum(if_late, 1))) / rates,
    )
