"""The simulated items and users: what callers can know of them, and the truth behind it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mirec.wire.decoding import Features

TOPICS = (
    *("fashion", "sport", "food", "travel", "music", "games"),
    *("beauty", "home", "tech", "pets", "cars", "books"),
)
SEGMENTS = ("shopper", "viewer", "fan", "browser")
_CREATORS = 60


@dataclass(frozen=True)
class ChannelKind:
    name: str
    prefix: str
    # Items for sale have a shop and a price; the others an author and a length.
    sort: Literal["goods", "media"]
    # Its part of the catalogue and of a request's candidates.
    part: float
    # Log-odds of a click on a middling item.
    appeal: float
    # Log-odds by which its upstream overrates its own items.
    boast: float
    peak_hour: float
    # The segment of users that favours it.
    favoured_by: int


CHANNELS = (
    ChannelKind("products", "p", "goods", part=0.4, appeal=-3.3, boast=0.0, peak_hour=12, favoured_by=0),
    ChannelKind("videos", "v", "media", part=0.3, appeal=-3.4, boast=-0.5, peak_hour=20, favoured_by=1),
    ChannelKind("live", "l", "media", part=0.15, appeal=-3.9, boast=0.2, peak_hour=22, favoured_by=2),
    ChannelKind("ads", "a", "goods", part=0.15, appeal=-4.4, boast=0.9, peak_hour=9, favoured_by=0),
)


def _stream(seed: int, *purpose: int) -> np.random.Generator:
    """A generator for each trait, so that a larger world starts with a smaller one's items and users."""
    return np.random.default_rng([seed, *purpose])


class Catalogue:
    """Arrays are [items], channel after channel, the most popular of each first."""

    def __init__(self, seed: int, size: int, kinds: Sequence[ChannelKind]) -> None:
        self.kinds = kinds
        self.sizes = [max(1, round(size * kind.part)) for kind in kinds]
        self.starts = np.cumsum([0, *self.sizes])
        self.channel = np.repeat(np.arange(len(kinds)), self.sizes)
        self.ids = [
            f"{kind.prefix}{rank}"
            for kind, count in zip(kinds, self.sizes, strict=True)
            for rank in range(count)
        ]
        streams = [(_stream(seed, 0, index), _stream(seed, 1, index)) for index in range(len(kinds))]
        drawn = list(zip(streams, self.sizes, strict=True))
        uniform = np.concatenate([rng.random((count, 3)) for (rng, _), count in drawn]).T
        normal = np.concatenate([rng.standard_normal((count, 3)) for (_, rng), count in drawn]).T
        self.topic = (uniform[0] * len(TOPICS)).astype(np.intp)
        self.side_topic = (uniform[1] * len(TOPICS)).astype(np.intp)
        self.creator = (uniform[2] ** 2 * _CREATORS).astype(np.intp)
        craft = _stream(seed, 2).standard_normal((len(kinds), _CREATORS))[self.channel, self.creator]
        self.quality = 0.45 * normal[0] + 0.25 * craft
        self.rating = np.clip(3.8 + 0.7 * self.quality + 0.25 * normal[1], 1, 5).round(1)
        # Log of the price or the length, relative to the usual one.
        self.bulk = 0.7 * normal[2]
        self.is_goods = np.array([kind.sort == "goods" for kind in kinds])[self.channel]
        self.price = (25 * np.exp(self.bulk)).round(2)
        self.seconds = np.ceil(60 * np.exp(self.bulk))

    def features(self, item: int) -> Features:
        topic, side_topic = TOPICS[self.topic[item]], TOPICS[self.side_topic[item]]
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
    """Arrays are [users], or [users, topics] and [users, channels] in log-odds of a click."""

    def __init__(self, seed: int, size: int, kinds: Sequence[ChannelKind]) -> None:
        self.ids = [f"u{index}" for index in range(size)]
        uniform = _stream(seed, 3).random((size, 5)).T
        self.favourite, second = (uniform[:2] * len(TOPICS)).astype(np.intp)
        self.interest = 0.2 * _stream(seed, 4).standard_normal((size, len(TOPICS)))
        self.interest[np.arange(size), self.favourite] += 1.1
        self.interest[np.arange(size), second] += 0.8
        self.segment = (uniform[2] * len(SEGMENTS)).astype(np.intp)
        favours = self.segment[:, None] == [kind.favoured_by for kind in kinds]
        self.taste = 0.8 * favours + 0.25 * _stream(seed, 5).standard_normal((size, len(kinds)))
        self.age = (18 + 50 * uniform[3]).astype(np.intp)
        # The young mind a high price or a long video.
        self.thrift = 0.5 * (1 - uniform[3])
        # The chance of scrolling on to the next slot.
        self.patience = 0.84 + 0.1 * uniform[4]

    def features(self, user: int) -> Features:
        """The second interest is left out: only the user's clicks show it."""
        return {
            "age": int(self.age[user]),
            "segment": SEGMENTS[self.segment[user]],
            "follows": [TOPICS[self.favourite[user]]],
        }
