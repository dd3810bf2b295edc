"""An in-memory index of recent events for deduplication, at eight bytes an event.

An event's fingerprint is a 56-bit hash of its request and item ids, plus a low byte for its channel.
Fingerprints are kept in sorted arrays, so a batch is looked up by binary search with no Python loop over its
events.
"""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from mirec.wire.events import CheckedEvent

Fingerprints = NDArray[np.uint64]

FINGERPRINT_TYPE = np.dtype("<u8")
# The channel byte of an event whose channel is missing or is not in the feed.
NO_CHANNEL = 255
# The result of looking up a hash that is not in the index.
UNSEEN = -1
# The retention period is split into this many generations, each of which expires as a whole. More of them
# waste less memory on expired fingerprints, but each adds a search to every lookup.
_GENERATIONS = 6
# A generation's runs are merged until each is over this many times as long as the next, so there are few.
_RUN_SIZE_RATIO = 4
# A run of fewer fingerprints than this is taken to fit in the CPU's cache.
_MAX_CACHED_RUN = 1_000_000
_CHANNEL_MASK = np.uint64(255)


def hashes_of(events: Sequence[CheckedEvent]) -> Fingerprints:
    """Return the events' fingerprints with a zero channel byte. They are stored, so never change the hash."""
    digests = [
        blake2b(f"{len(event.request_id)}:{event.request_id}{event.item_id}".encode(), digest_size=8).digest()
        for event in events
    ]
    return np.frombuffer(b"".join(digests), FINGERPRINT_TYPE) & ~_CHANNEL_MASK


def remap_channels(fingerprints: Fingerprints, codes: Sequence[int]) -> Fingerprints:
    """Return the fingerprints with channel i renumbered to `codes[i]`."""
    if list(codes) == [*range(len(codes))]:
        return fingerprints
    table = np.full(256, NO_CHANNEL, np.uint64)
    table[: len(codes)] = codes
    return fingerprints & ~_CHANNEL_MASK | table.take((fingerprints & _CHANNEL_MASK).astype(np.intp))


class DedupIndex:
    """A set of fingerprints that keeps each one for `keep_ms`, and at most a sixth longer.

    Fingerprints are grouped into generations by time. Each generation is a few sorted arrays, called runs.
    """

    def __init__(self, keep_ms: int) -> None:
        self._keep_ms = keep_ms
        self._generation_ms = max(keep_ms // _GENERATIONS, 1)
        self._runs: dict[int, list[Fingerprints]] = {}

    def __len__(self) -> int:
        return sum(len(run) for runs in self._runs.values() for run in runs)

    def channels_of(self, hashes: Fingerprints) -> NDArray[np.int64]:
        """Return the channel byte that each hash was added with, or UNSEEN. Fastest on sorted hashes."""
        channels = np.full(len(hashes), UNSEEN, np.int64)
        for runs in self._runs.values():
            for run in runs:
                # Where the hashes match, XOR leaves only the channel byte.
                difference = run.take(_binary_search(run, hashes), mode="clip") ^ hashes
                found = difference <= _CHANNEL_MASK
                channels[found] = difference[found]
        return channels

    def generation_at(self, at_ms: int) -> int:
        return at_ms // self._generation_ms

    def add(self, fingerprints: Fingerprints, generation: int) -> None:
        """Add fingerprints to a generation. Fastest if they are sorted, or are sorted arrays concatenated.

        Starting a new generation merges each of the others into a single run.
        """
        if not len(fingerprints):
            return
        if generation not in self._runs:
            self._runs = {older: [_merged(runs)] for older, runs in self._runs.items()}
        runs = self._runs.setdefault(generation, [])
        runs.append(np.sort(fingerprints, kind="stable"))
        while len(runs) > 1 and len(runs[-2]) <= _RUN_SIZE_RATIO * len(runs[-1]):
            runs[-2:] = [_merged(runs[-2:])]

    def expire(self, now_ms: int) -> None:
        oldest = self.generation_at(now_ms - self._keep_ms)
        self._runs = {generation: runs for generation, runs in self._runs.items() if generation >= oldest}


def _binary_search(run: Fingerprints, hashes: Fingerprints) -> NDArray[np.intp]:
    """Return each hash's index in `run`, which is only meaningful for a hash that is present.

    On a large run, `searchsorted` stalls on a cache miss at every step. Advancing all the searches together
    lets those misses overlap.
    """
    if len(run) < _MAX_CACHED_RUN:
        return run.searchsorted(hashes)
    indices = np.zeros(len(hashes), np.intp)
    size = len(run)
    while half := size // 2:
        indices += (run[half - 1 :].take(indices) < hashes) * half
        size -= half
    return indices


def _merged(runs: list[Fingerprints]) -> Fingerprints:
    if len(runs) == 1:
        return runs[0]
    merged = np.concatenate(runs)
    # The stable sort finds the sorted runs and merges them in linear time.
    merged.sort(kind="stable")
    return merged
