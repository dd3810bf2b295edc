"""The paper's baseline: each slot belongs to a channel, and each channel keeps its own order."""

from collections.abc import Iterator, Sequence

import numpy as np

from mirec.page.inputs import Candidates
from mirec.page.limits import PageLimits


def fixed_slots(
    pattern: Sequence[int], candidates: Candidates, page_size: int, limits: PageLimits | None = None
) -> list[int]:
    """Return the candidate in each slot. `pattern` has a channel for each slot, and repeats down the page.

    The slot of a channel that has run out goes to the pattern's next channel that has not. A candidate that
    `limits` has no room for is passed over.
    """
    placed: set[int] = set()

    def item_of(candidate: int) -> int:
        return candidate if candidates.item is None else candidates.item.item(candidate)

    def unplaced(channel: int) -> Iterator[int]:
        for candidate in np.flatnonzero(candidates.open & (candidates.channel == channel)).tolist():
            if item_of(candidate) not in placed and not (limits and limits.exceeded_by(candidate)):
                yield candidate

    queues = {channel: unplaced(channel) for channel in set(pattern)}
    slots: list[int] = []
    for slot in range(page_size):
        channels = (pattern[(slot + step) % len(pattern)] for step in range(len(pattern)))
        candidate = next((each for channel in channels for each in queues[channel]), None)
        if candidate is None:
            break
        slots.append(candidate)
        placed.add(item_of(candidate))
        if limits:
            limits.place(candidate)
    return slots
