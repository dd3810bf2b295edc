"""Helpers for reading a logged page, shared by training and evaluation."""

from itertools import accumulate

import numpy as np

from mirec.arrays import Floats
from mirec.logs.records import LoggedPage, Shown


def was_seen(shown: Shown) -> bool:
    """Whether an item counts as seen. It does unless it was logged as unseen and has no action."""
    return shown.seen is not False or bool(shown.actions)


def channel_sizes(page: LoggedPage) -> dict[str, int]:
    """The number of candidates in each channel that has any."""
    return {name: len(channel.ids) for name, channel in page.channels.items() if channel.ids}


def shown_candidates(page: LoggedPage) -> list[int]:
    """The index of each shown item among the page's candidates, counted channel after channel."""
    sizes = channel_sizes(page)
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    return [starts[shown.channel] + shown.rank for shown in page.shown]


def upstream_scores(page: LoggedPage) -> Floats:
    """The upstream's score for each candidate, NaN where it gave none. [candidates]."""
    channels = page.channels.values()
    return np.array([s for channel in channels for s in channel.scores or [None] * len(channel.ids)], float)
