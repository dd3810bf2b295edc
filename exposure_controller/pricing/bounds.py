"""A feed's floors and caps, as arrays."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats
from mirec.settings import FeedSettings

# The smallest divisor used where a share or a sum of exposures may be zero.
EPSILON = 1e-9


class ShareBounds(NamedTuple):
    """The least and the most of each constraint for each exposure of the feed. Arrays are [constraints].

    For a channel or a group that is its share. For a cost it is an amount, and can be above 1.
    """

    low: Floats
    high: Floats

    def binding(self, prices: Floats) -> Floats:
        """Return the bound that each price enforces: the cap where it is above zero, otherwise the floor."""
        return np.where(prices > 0, self.high, self.low)

    def centred(self, prices: Floats, channels: int) -> Floats:
        """Return the prices to charge: each channel's less Σ_j μ_j ρ_j, where ρ is the binding bound.

        An exposure earns room under every share's bound, though under no total. Without centring, a shift
        common to all prices would reward or penalise being seen at all.
        """
        shift = float(prices @ np.where(prices > 0, self.high * (self.high < 1), self.low))
        return np.append(prices[:channels] - shift, prices[channels:])

    def within(self, other: "ShareBounds") -> "ShareBounds":
        """Return the bounds that keep to both. Where they conflict, caps win."""
        high = np.minimum(self.high, other.high)
        return ShareBounds(np.minimum(np.maximum(self.low, other.low), high), high)


def bounds_of(feed: FeedSettings) -> ShareBounds:
    """Return the feed's `min_share` and `max_share` settings, which are 0 and 1 for a cost."""
    return ShareBounds(*np.array([(each.min_share, each.max_share) for each in feed.constraints], float).T)


def uncapped(feed: FeedSettings) -> Floats:
    """Return the `high` that is no cap: 1 for a share, and infinity for a cost."""
    return np.array([np.inf if each.kind == "cost" else 1.0 for each in feed.constraints])


def with_totals(feed: FeedSettings, shares: ShareBounds, totals: ShareBounds) -> ShareBounds:
    """Combine bounds on shares with those that totals come to."""
    return ShareBounds(shares.low, np.where(shares.high < 1, shares.high, uncapped(feed))).within(totals)
