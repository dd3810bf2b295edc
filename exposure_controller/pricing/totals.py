"""Paces `min_total` and `max_total`: turns what is left of each into a rate for the traffic to come."""

import math
from dataclasses import dataclass

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.pacing import WindowProgress
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# A total is to be reached by this fraction of the traffic still expected, since the forecast may be too high.
_HORIZON_FRACTION = 0.98
# The last of a budget is handed out a half at a time, and only as it turns out what was seen. So it is to be
# reached earlier still: by the views' delay, and by the updates that it takes to halve one update's worth
# down to this fraction of the whole. Those are at least this many.
_UNSPENT_FRACTION = 1 / 4000
_MIN_FINISH_UPDATES = 2
# Once that leaves little, the horizon is this fraction of the traffic still expected, and at least this many
# updates' worth and exposures.
_LAST_HORIZON_FRACTION = 0.25
_MIN_HORIZON_UPDATES = 1
_MIN_HORIZON_EXPOSURES = 20
# A `min_total` is aimed above by this many standard deviations.
_FLOOR_MARGIN_DEVIATIONS = 3
# To reach a `min_total`, items are promoted to at most this share of the exposures. One that is out of reach
# must not take the whole feed.
MAX_PROMOTED_SHARE = 0.5


@dataclass(frozen=True)
class TotalsProgress:
    """The state of the current window's totals. Arrays are [constraints], in exposures or in cost."""

    # The bounds, or an arm's part of them. `high` is infinite where there is no budget.
    low: Floats
    high: Floats
    # The most that the total can come to if nothing more is served, with a safety margin.
    at_most: Floats
    # The standard deviation of what is in flight.
    deviation: Floats
    # The typical amount that an item uses.
    unit: Floats
    # The exposures from now on by which the totals are to be reached.
    horizon: float


def horizon_of(feed: FeedSettings, remaining: float, per_update: float, delay: float) -> float:
    """Return `TotalsProgress.horizon`, given the exposures still expected and those in an update interval.

    delay: the views' typical one, in seconds.
    """
    halvings = max(math.log2(feed.update_interval / feed.horizon / _UNSPENT_FRACTION), _MIN_FINISH_UPDATES)
    return max(
        _HORIZON_FRACTION * remaining - (halvings + delay / feed.update_interval) * per_update,
        _LAST_HORIZON_FRACTION * remaining,
        _MIN_HORIZON_UPDATES * per_update,
        _MIN_HORIZON_EXPOSURES,
    )


def paced_rates(totals: TotalsProgress, progress: WindowProgress) -> ShareBounds:
    """Return the least and the most to use for each exposure of the feed, from now on.

        low  = (min_total + margin − committed) / horizon
        high = left × (1 + workers × unit / (left + unit)) / horizon, with left = max_total − at most

    The second factor matters only for the last few items, which not every worker can be granted.
    """
    last_updates = totals.low * progress.per_update / max(progress.final_exposures, 1)
    margin = _FLOOR_MARGIN_DEVIATIONS * np.sqrt(totals.deviation**2 + totals.unit * last_updates)
    shortfall = (totals.low + margin - progress.committed) * (totals.low > 0)
    left = np.maximum(totals.high - totals.at_most, 0)
    return ShareBounds(
        np.clip(shortfall / totals.horizon, 0, MAX_PROMOTED_SHARE * totals.unit),
        left * (1 + progress.workers * totals.unit / (left + totals.unit)) / totals.horizon,
    )


def even_rates(totals: TotalsProgress, final_exposures: float) -> ShareBounds:
    """Return the totals as rates over the whole window, for each exposure of the feed."""
    return ShareBounds(totals.low / max(final_exposures, 1), totals.high / max(final_exposures, 1))
