"""Hypothesis strategies for feeds with page rules, and random requests for those feeds."""

import numpy as np
from hypothesis import assume
from hypothesis import strategies as st

from mirec.page import Candidates
from tests.support.feeds import feed_with

CHANNELS = 3

_channel_rules = st.fixed_dictionaries(
    {},
    optional={
        "earliest_slot": st.integers(0, 4),
        "min_gap": st.integers(0, 3),
        "max_run": st.integers(1, 3),
        "max_per_page": st.integers(0, 5),
    },
)


@st.composite
def ruled_feeds(draw, **settings):
    channels = {f"c{index}": draw(_channel_rules) for index in range(CHANNELS)}
    for slot, name in draw(
        st.dictionaries(st.integers(0, 9), st.sampled_from(list(channels)), max_size=3)
    ).items():
        channels[name].setdefault("reserved_slots", []).append(slot)
    try:
        return feed_with(channels, **settings)
    except ValueError:
        assume(False)


def random_request(rng, min_per_channel=0):
    """Return scores and candidates. About a tenth are excluded, unless `min_per_channel` is set."""
    channel = np.repeat(range(CHANNELS), rng.integers(min_per_channel, 16, CHANNELS))
    return rng.normal(size=len(channel)), Candidates(
        channel, rng.random(len(channel)) > 0.1 * (not min_per_channel)
    )


def with_random_usage(rng, scores, candidates):
    """Give the candidates two groups, and the second group's a cost."""
    usage = (rng.random((len(scores), 3)) < 0.4).astype(np.float32)
    usage[:, 2] = usage[:, 1] * rng.uniform(0, 4, len(scores))
    candidates.usage = usage
    return scores, candidates


seeds = st.integers(0, 2**32).map(np.random.default_rng)
