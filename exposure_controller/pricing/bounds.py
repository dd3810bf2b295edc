"""A feed's floors and caps, as arrays."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats
from mirec.settings import FeedSettings

# The smallest divisor used where a share or a sum of exposures may be zero.
EPSILON = 1e-9


class ShareBounds(NamedTuple):
    """The lowest and highest share of exposures that each channel may have. Arrays are [channels]."""

    low: Floats
    high: Floats

    def binding(self, prices: Floats) -> Floats:
        """Return the bound that each price enforces: the cap where it is above zero, otherwise the floor."""
        return np.where(prices > 0, self.high, self.low)

    def centred(self, prices: Floats) -> Floats:
        """Return the prices to charge: μ − Σ_j μ_j ρ_j, where ρ is the binding bound.

        Without centring, a shift common to all prices would reward or penalise being seen at all.
        """
        return prices - float(prices @ self.binding(prices))


def bounds_of(feed: FeedSettings) -> ShareBounds:
    """Return the feed's `min_share` and `max_share` settings, in the order of its channels."""
    return ShareBounds(
        np.array([channel.min_share for channel in feed.channels.values()]),
        np.array([channel.max_share for channel in feed.channels.values()]),
    )
