"""Samples a worker's requests, so that the controller can try prices on them."""

import random
from collections import deque
from collections.abc import Sequence

import numpy as np

from mirec.allocation.messages import SampledRequest
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Bools, Floats, Ints
from mirec.page import Candidates, PricesAndQuotas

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

    def __init__(self, seed: str, usage_keys: Sequence[str] = ()) -> None:
        self._format = UsageFormat(usage_keys)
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
            kept = Candidates(candidates.channel, candidates.open, usage=candidates.usage)
            self._kept.append((utility, kept, page_size))

    def take(self, prices: Floats | None = None) -> list[SampledRequest]:
        """Return the newest samples that fit in a report, oldest first, and start a new interval.

        prices: those in force, as [constraints]. Needed if the feed has groups or costs.
        """
        taken: list[SampledRequest] = []
        size = 0
        while self._kept and len(taken) < self.wanted and size < _REPORT_BYTES:
            sample = sample_request(*self._kept.pop(), prices, self._format)
            if sample.channels:
                taken.append(sample)
                size += len(sample.channels) + len(sample.utilities) + len(sample.usage)
        self._kept.clear()
        self._offered_last_interval = self._offered
        self._offered = 0
        return taken[::-1]


def sample_request(
    utility: Floats,
    candidates: Candidates,
    page_size: int,
    prices: Floats | None = None,
    usage_format: UsageFormat | None = None,
) -> SampledRequest:
    """Reduce a request to the candidates that prices could put on its page. utility: [candidates].

    Where only channels have prices, those are each channel's best `page_size`. Excluded and non-finite
    candidates are dropped too.
    """
    usable = (candidates.open & np.isfinite(utility)).nonzero()[0]
    channel = candidates.channel.take(usable)
    order = usable.take(np.lexsort((-utility.take(usable), channel)))
    utility = np.maximum(np.minimum(utility.take(order), _MAX_UTILITY), -_MAX_UTILITY)
    kept = _is_among_first(channel, page_size)
    best = sorted(utility[kept].tolist())
    level = best[len(best) // 2] if best else 0.0
    packed = b""
    if candidates.usage is not None and prices is not None and usage_format:
        value = utility - PricesAndQuotas(prices).price_of(candidates).take(order)
        usage = candidates.usage.take(order, axis=0)
        kept[_contenders(value, channel, usage, page_size)] = True
        packed = usage_format.pack(usage[kept]).tobytes()
    utilities = (utility[kept] - level).astype("<f4").tobytes()
    return SampledRequest(page_size, level, channel[kept].astype(np.uint8).tobytes(), utilities, packed)


def _contenders(value: Floats, channel: Ints, usage: Floats, page_size: int) -> Ints:
    """Return each channel's best `page_size` at the present prices, and half a page of each group's best.

    The latter show what a lower price would gain the group. value: [candidates], utility minus price.
    """
    best_first = (-value).argsort()
    by_channel = best_first.take(channel.take(best_first).argsort(kind="stable"))
    constraint, position = (usage.take(best_first, axis=0).T > 0).nonzero()
    members = best_first.take(position[_is_among_first(constraint, (page_size + 1) // 2)])
    return np.concatenate([by_channel[_is_among_first(channel, page_size)], members])


def _is_among_first(labels: Ints, count: int) -> Bools:
    """Return which of some sorted labels are among the first `count` of their value."""
    first = np.ones(len(labels), dtype=bool)
    first[count:] = labels[count:] != labels[:-count]
    return first
