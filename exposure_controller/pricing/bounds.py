"""Floors and caps as arrays."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats
from mirec.settings import FeedSettings


class ShareBounds(NamedTuple):
    """Shares, as [channels]."""

    low: Floats
    high: Floats

    def binding(self, prices: Floats) -> Floats:
        """The cap where the price is above zero, and the floor elsewhere."""
        return np.where(prices > 0, self.high, self.low)

    def centred(self, prices: Floats) -> Floats:
        """The prices to charge. Uncentred, a shift common to all would reward or punish being seen."""
        return prices - float(prices @ self.binding(prices))


def bounds_of(feed: FeedSettings) -> ShareBounds:
    return ShareBounds(
        np.array([channel.min_share for channel in feed.channels.values()]),
        np.array([channel.max_share for channel in feed.channels.values()]),
    )
