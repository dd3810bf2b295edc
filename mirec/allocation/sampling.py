"""Samples a worker's requests, so that the controller can try prices on them."""

import random
from collections import deque

import numpy as np

from mirec.allocation.messages import SampledRequest
from mirec.arrays import Floats
from mirec.page import Candidates

# The sampled requests that the controller wants at each update, from all workers together.
SAMPLES_PER_UPDATE = 64
# The most samples held between two reports. Beyond that, the oldest are dropped.
_MAX_KEPT_SAMPLES = 2 * SAMPLES_PER_UPDATE
# No more samples are added to a report once they have reached this size.
_REPORT_BYTES = 32_000
# Utilities are clipped to ± this, so that their differences still fit in a float32.
_MAX_UTILITY = 1e30


class Sampler:
    """Keeps a random sample of about `wanted` requests between one report and the next."""

    def __init__(self, seed: str) -> None:
        self.wanted = SAMPLES_PER_UPDATE
        self._random = random.Random(seed)
        # The arguments of `sample_request`. It runs for all of them at once, while its code is in the CPU's
        # cache.
        self._kept: deque[tuple[Floats, Candidates, int]] = deque(maxlen=_MAX_KEPT_SAMPLES)
        self._offered = 0
        self._offered_last_interval = 0

    def offer(self, utility: Floats, candidates: Candidates, page_size: int) -> None:
        """Keep the request with probability wanted / n. Its arrays must not change afterwards.

        n is the number of requests so far in this report interval, or in all of the last one if that is more.
        """
        self._offered += 1
        if self._random.random() * max(self._offered, self._offered_last_interval) < self.wanted:
            self._kept.append((utility, Candidates(candidates.channel, candidates.open), page_size))

    def take(self) -> list[SampledRequest]:
        """Return the newest samples that fit in a report, oldest first, and start a new interval."""
        taken: list[SampledRequest] = []
        size = 0
        while self._kept and len(taken) < self.wanted and size < _REPORT_BYTES:
            sample = sample_request(*self._kept.pop())
            if sample.channels:
                taken.append(sample)
                size += len(sample.channels) + len(sample.utilities)
        self._kept.clear()
        self._offered_last_interval = self._offered
        self._offered = 0
        return taken[::-1]


def sample_request(utility: Floats, candidates: Candidates, page_size: int) -> SampledRequest:
    """Reduce a request to each channel's best `page_size` candidates. utility: [candidates].

    No price could put any of the others on the page. Excluded and non-finite candidates are dropped too.
    """
    usable = candidates.open & np.isfinite(utility)
    channel = candidates.channel[usable]
    utility = utility[usable]
    order = np.lexsort((-utility, channel))
    # An entry is in its channel's top `page_size` unless the entry that far back has the same channel.
    best = np.ones(len(order), dtype=bool)
    best[page_size:] = channel[page_size:] != channel[:-page_size]
    kept = np.maximum(np.minimum(utility[order[best]], _MAX_UTILITY), -_MAX_UTILITY)
    level = sorted(kept.tolist())[len(kept) // 2] if len(kept) else 0.0
    return SampledRequest(
        page_size, level, channel[best].astype(np.uint8).tobytes(), (kept - level).astype("<f4").tobytes()
    )
