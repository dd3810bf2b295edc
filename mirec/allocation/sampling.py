"""The few requests that a worker shows the controller, so that it can try prices on them."""

import random
from collections import deque

import numpy as np

from mirec.allocation.messages import SampledRequest
from mirec.arrays import Floats
from mirec.page import Candidates

SAMPLES_PER_UPDATE = 64
_REPORT_BYTES = 32_000
# Differences of such values still fit a float32.
_MAX_UTILITY = 1e30


class Sampler:
    def __init__(self, seed: str) -> None:
        self.wanted = SAMPLES_PER_UPDATE
        self._random = random.Random(seed)
        self._kept: deque[SampledRequest] = deque(maxlen=2 * SAMPLES_PER_UPDATE)
        self._offered = 0
        self._offered_before = 0

    def offer(self, utility: Floats, candidates: Candidates, page_size: int) -> None:
        self._offered += 1
        if self._random.random() * max(self._offered, self._offered_before) < self.wanted:
            sample = sampled(utility, candidates, page_size)
            if sample.channels:
                self._kept.append(sample)

    def take(self) -> list[SampledRequest]:
        """Those kept since the last call, oldest first."""
        taken: list[SampledRequest] = []
        size = 0
        while self._kept and len(taken) < self.wanted and size < _REPORT_BYTES:
            taken.append(self._kept.pop())
            size += len(taken[-1].channels) + len(taken[-1].utilities)
        self._kept.clear()
        self._offered_before, self._offered = self._offered, 0
        return taken[::-1]


def sampled(utility: Floats, candidates: Candidates, page_size: int) -> SampledRequest:
    """No price could put more than a page's worth of one channel on the page, so the rest is dropped."""
    usable = candidates.open & np.isfinite(utility)
    channel, utility = candidates.channel[usable], utility[usable]
    order = np.lexsort((-utility, channel))
    best = np.ones(len(order), dtype=bool)
    best[page_size:] = channel[page_size:] != channel[:-page_size]
    kept = np.maximum(np.minimum(utility[order[best]], _MAX_UTILITY), -_MAX_UTILITY)
    level = sorted(kept.tolist())[len(kept) // 2] if len(kept) else 0.0
    return SampledRequest(
        page_size, level, channel[best].astype(np.uint8).tobytes(), (kept - level).astype("<f4").tobytes()
    )
