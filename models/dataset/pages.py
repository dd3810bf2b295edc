"""How training and evaluation both read a logged page."""

from itertools import accumulate

import numpy as np

from mirec.arrays import Floats
from mirec.logs.records import LoggedPage, Shown


def was_seen(shown: Shown) -> bool:
    return shown.seen is not False or bool(shown.actions)


def channel_sizes(page: LoggedPage) -> dict[str, int]:
    """The channels that offered something."""
    return {name: len(channel.ids) for name, channel in page.channels.items() if channel.ids}


def shown_candidates(page: LoggedPage) -> list[int]:
    """Where each shown item stands among the page's candidates, laid flat channel after channel."""
    sizes = channel_sizes(page)
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    return [starts[shown.channel] + shown.rank for shown in page.shown]


def upstream_scores(page: LoggedPage) -> Floats:
    """[candidates], NaN where there is none."""
    channels = page.channels.values()
    return np.array([s for channel in channels for s in channel.scores or [None] * len(channel.ids)], float)
