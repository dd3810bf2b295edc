"""The simulated items and users: their visible features, and the hidden traits that decide clicks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mirec.arrays import Ints
from mirec.wire.decoding import Features

TOPICS = (
    *("fashion", "sport", "food", "travel", "music", "games"),
    *("beauty", "home", "tech", "pets", "cars", "books"),
)
SEGMENTS = ("shopper", "viewer", "fan", "browser")

# Shops or authors in each channel.
_CREATORS = 60
# Standard deviations of the two parts of an item's quality, in log-odds: its own and its creator's.
_ITEM_QUALITY_SD = 0.45
_CREATOR_QUALITY_SD = 0.25
# An item's rating, from 1 to 5 stars, is mean + slope × quality + noise.
_MEAN_RATING = 3.8
_RATING_SLOPE = 0.7
_RATING_NOISE_SD = 0.25
# Prices and lengths are log-normal, with these medians and this standard deviation of the log.
_MEDIAN_PRICE = 25
_MEDIAN_SECONDS = 60
_LOG_SIZE_SD = 0.7

# A user's interest in a topic, in log-odds, is noise plus a bonus for each of two favourite topics.
_INTEREST_SD = 0.2
_FAVOURITE_BONUS = 1.1
_SECOND_FAVOURITE_BONUS = 0.8
# A user's affinity for a channel, in log-odds, is noise plus a bonus if their segment favours the channel.
_AFFINITY_SD = 0.25
_SEGMENT_BONUS = 0.8
# Ages are uniform over this range, in years.
_MIN_AGE = 18
_AGE_RANGE = 50
# Log-odds that the youngest users lose for each unit of an item's `log_size`. The oldest lose none.
_MAX_SIZE_AVERSION = 0.5
# A user's probability of scrolling on to the next slot is uniform over this range.
_MIN_P_SCROLL = 0.84
_P_SCROLL_RANGE = 0.1


@dataclass(frozen=True)
class ChannelKind:
    """The parameters of one simulated channel."""

    name: str
    # The start of its item ids.
    prefix: str
    # Goods have a shop and a price; media have an author and a length.
    item_type: Literal["goods", "media"]
    # Its fraction of the catalogue and of a request's candidates.
    fraction: float
    # Log-odds of a click on an average item.
    appeal: float
    # Log-odds by which the channel's upstream scores overrate its items.
    upstream_bias: float
    # The hour of the day (UTC) at which its items are most likely to be clicked.
    peak_hour: float
    # The user segment that favours it, as an index into `SEGMENTS`.
    favoured_by: int


CHANNELS = (
    ChannelKind(
        "products", "p", "goods", fraction=0.4, appeal=-3.3, upstream_bias=0.0, peak_hour=12, favoured_by=0
    ),
    ChannelKind(
        "videos", "v", "media", fraction=0.3, appeal=-3.4, upstream_bias=-0.5, peak_hour=20, favoured_by=1
    ),
    ChannelKind(
        "live", "l", "media", fraction=0.15, appeal=-3.9, upstream_bias=0.2, peak_hour=22, favoured_by=2
    ),
    ChannelKind(
        "ads", "a", "goods", fraction=0.15, appeal=-4.4, upstream_bias=0.9, peak_hour=9, favoured_by=0
    ),
)


def _trait_rng(seed: int, *trait: int) -> np.random.Generator:
    """Return an independent generator for the trait that the numbers identify.

    With separate generators, a larger world starts with the same items and users as a smaller one.
    """
    return np.random.default_rng([seed, *trait])


class Catalogue:
    """The simulated items.

    Traits are arrays of [items], grouped by channel, with each channel's most popular item first. `sizes`
    holds each channel's item count and `starts` the index of its first item.
    """

    def __init__(
        self, seed: int, size: int, kinds: Sequence[ChannelKind], generations: Ints | None = None
    ) -> None:
        """generations: [items], how often each has been replaced by a new item of the same popularity."""
        self.kinds = kinds
        self.sizes = [max(1, round(size * kind.fraction)) for kind in kinds]
        self.starts = np.cumsum([0, *self.sizes])
        self.channel = np.repeat(np.arange(len(kinds)), self.sizes)
        generations = np.zeros_like(self.channel) if generations is None else generations
        ranks = np.arange(len(self.channel)) - self.starts[self.channel]
        self.ids = [
            f"{kinds[channel].prefix}{rank}" + (f"-{generation}" if generation else "")
            for channel, rank, generation in np.stack([self.channel, ranks, generations], axis=1).tolist()
        ]
        # Every generation is drawn, so that an item's traits do not depend on those of the others.
        shapes = list(enumerate((generations.max() + 1, count, 3) for count in self.sizes))
        current = generations, np.arange(len(generations))
        uniform = np.hstack([_trait_rng(seed, 0, index).random(shape) for index, shape in shapes])[current].T
        normals = [_trait_rng(seed, 1, index).standard_normal(shape) for index, shape in shapes]
        normal = np.hstack(normals)[current].T
        self.topic = (uniform[0] * len(TOPICS)).astype(np.intp)
        self.side_topic = (uniform[1] * len(TOPICS)).astype(np.intp)
        # Squaring gives the first few creators many of the items.
        self.creator = (uniform[2] ** 2 * _CREATORS).astype(np.intp)
        creator_quality = _trait_rng(seed, 2).standard_normal((len(kinds), _CREATORS))[
            self.channel, self.creator
        ]
        # Added to the log-odds of a click.
        self.quality = _ITEM_QUALITY_SD * normal[0] + _CREATOR_QUALITY_SD * creator_quality
        self.rating = np.clip(
            _MEAN_RATING + _RATING_SLOPE * self.quality + _RATING_NOISE_SD * normal[1], 1, 5
        ).round(1)
        # Log of the price or the length, relative to the median.
        self.log_size = _LOG_SIZE_SD * normal[2]
        self.is_goods = np.array([kind.item_type == "goods" for kind in kinds])[self.channel]
        self.price = (_MEDIAN_PRICE * np.exp(self.log_size)).round(2)
        self.seconds = np.ceil(_MEDIAN_SECONDS * np.exp(self.log_size))

    def features(self, item: int) -> Features:
        """Return the features that a caller would send for the item."""
        topic = TOPICS[self.topic[item]]
        side_topic = TOPICS[self.side_topic[item]]
        creator = f"{self.kinds[self.channel[item]].name}-{self.creator[item]}"
        shared: Features = {
            "topic": topic,
            "tags": [topic] if topic == side_topic else [topic, side_topic],
            "rating": float(self.rating[item]),
        }
        if self.is_goods[item]:
            return {**shared, "shop": creator, "price": float(self.price[item])}
        return {**shared, "author": creator, "seconds": int(self.seconds[item])}


class Population:
    """The simulated users.

    Traits are arrays of [users], except for `interest` [users, topics] and `channel_affinity` [users,
    channels], which are added to the log-odds of a click.
    """

    def __init__(self, seed: int, size: int, kinds: Sequence[ChannelKind]) -> None:
        self.ids = [f"u{index}" for index in range(size)]
        uniform = _trait_rng(seed, 3).random((size, 5)).T
        self.favourite, second_favourite = (uniform[:2] * len(TOPICS)).astype(np.intp)
        self.interest = _INTEREST_SD * _trait_rng(seed, 4).standard_normal((size, len(TOPICS)))
        self.interest[np.arange(size), self.favourite] += _FAVOURITE_BONUS
        self.interest[np.arange(size), second_favourite] += _SECOND_FAVOURITE_BONUS
        self.segment = (uniform[2] * len(SEGMENTS)).astype(np.intp)
        favours = self.segment[:, None] == [kind.favoured_by for kind in kinds]
        self.channel_affinity = _SEGMENT_BONUS * favours + _AFFINITY_SD * _trait_rng(seed, 5).standard_normal(
            (size, len(kinds))
        )
        self.age = (_MIN_AGE + _AGE_RANGE * uniform[3]).astype(np.intp)
        # Younger users are more put off by a high price or a long video.
        self.size_aversion = _MAX_SIZE_AVERSION * (1 - uniform[3])
        self.p_scroll = _MIN_P_SCROLL + _P_SCROLL_RANGE * uniform[4]

    def features(self, user: int) -> Features:
        """Return the features that a caller would send for the user.

        The second favourite topic is left out, so a model can learn it only from the user's clicks.
        """
        return {
            "age": int(self.age[user]),
            "segment": SEGMENTS[self.segment[user]],
            "follows": [TOPICS[self.favourite[user]]],
        }
