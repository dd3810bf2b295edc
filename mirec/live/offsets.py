"""The offsets of a request's candidates, from the state of live learning."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.kernels import kernels
from mirec.live.items import ItemEvidence
from mirec.live.users import UserEvidence


class LiveInputs(NamedTuple):
    """What one request needs of live learning. The evidence must have been gathered under its model."""

    items: ItemEvidence
    user: UserEvidence | None
    # Unix seconds, and seconds.
    now: float
    half_life: float
    # The bonus of a little-known item, in standard deviations of its offset.
    explore: float = 0.0


def candidate_offsets(
    live: LiveInputs, rows: Floats, first_column: int, channel_rows: Ints, signs: Floats, slopes: Floats
) -> Floats:
    """What to add to the network's raw outputs, [outputs, candidates].

    rows: the candidates' cached rows, whose `item_columns` start at `first_column`.
    signs: [actions], the sign of each action's weight, which is the direction of its bonus.
    slopes: [outputs], of the calibration, which the offsets are to come after.
    """
    items = live.items
    offsets = np.empty((len(slopes), len(rows)), np.float32)
    user = live.user
    kernels.live_offsets(
        items.tokens,
        items.evidence,
        items.times,
        items.first_seen,
        np.array([live.now, live.half_life, live.explore, user.time if user else 0], float),
        items.age_offsets(live.now, live.half_life),
        user.evidence if user else np.empty((0, 2, len(signs)), np.float32),
        signs,
        slopes,
        rows,
        first_column,
        channel_rows,
        offsets,
    )
    return offsets
