"""Recognises events seen lately, at eight bytes each.

A mark is a 56-bit hash of the request and item, then one byte for the channel. Marks are kept in sorted
arrays, so a batch is looked up by binary search with no Python per event.
"""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np
from numpy.typing import NDArray

from mirec.wire.events import CheckedEvent

Fingerprints = NDArray[np.uint64]

FINGERPRINT_TYPE = np.dtype("<u8")
NO_CHANNEL = 255
UNSEEN = -1
# More of these waste less memory on marks past their time, and cost a search each.
_GENERATIONS = 6
_FITS_IN_CACHE = 1_000_000
_CHANNEL_BYTE = np.uint64(255)


def hashes_of(events: Sequence[CheckedEvent]) -> Fingerprints:
    """Marks with a zero for the channel. They are stored, so this must never change."""
    digests = [
        blake2b(f"{len(event.request_id)}:{event.request_id}{event.item_id}".encode(), digest_size=8).digest()
        for event in events
    ]
    return np.frombuffer(b"".join(digests), FINGERPRINT_TYPE) & ~_CHANNEL_BYTE


def recoded(marks: Fingerprints, codes: Sequence[int]) -> Fingerprints:
    """The marks with channel i renumbered to `codes[i]`."""
    if list(codes) == [*range(len(codes))]:
        return marks
    table = np.full(256, NO_CHANNEL, np.uint64)
    table[: len(codes)] = codes
    return marks & ~_CHANNEL_BYTE | table.take((marks & _CHANNEL_BYTE).astype(np.intp))


class DedupIndex:
    """Holds each mark for `keep_ms`, and at most a sixth longer."""

    def __init__(self, keep_ms: int) -> None:
        self._keep_ms = keep_ms
        self._generation_ms = max(keep_ms // _GENERATIONS, 1)
        self._runs: dict[int, list[Fingerprints]] = {}

    def __len__(self) -> int:
        return sum(len(run) for runs in self._runs.values() for run in runs)

    def channels_of(self, hashes: Fingerprints) -> NDArray[np.int64]:
        """The channel byte that each hash was added with, or UNSEEN. Quickest on sorted hashes."""
        channels = np.full(len(hashes), UNSEEN, np.int64)
        for runs in self._runs.values():
            for run in runs:
                # Only the channel byte is left where the hashes agree.
                difference = run.take(_places(run, hashes), mode="clip") ^ hashes
                found = difference <= _CHANNEL_BYTE
                channels[found] = difference[found]
        return channels

    def generation_at(self, at_ms: int) -> int:
        return at_ms // self._generation_ms

    def add(self, marks: Fingerprints, generation: int) -> None:
        """Quickest if `marks` are sorted, or are sorted lists joined together."""
        if not len(marks):
            return
        if generation not in self._runs:
            self._runs = {older: [_merged(runs)] for older, runs in self._runs.items()}
        runs = self._runs.setdefault(generation, [])
        runs.append(np.sort(marks, kind="stable"))
        # Sizes stay a factor of four apart, so there are few runs to search.
        while len(runs) > 1 and len(runs[-2]) <= 4 * len(runs[-1]):
            runs[-2:] = [_merged(runs[-2:])]

    def expire(self, now_ms: int) -> None:
        oldest = self.generation_at(now_ms - self._keep_ms)
        self._runs = {generation: runs for generation, runs in self._runs.items() if generation >= oldest}


def _places(run: Fingerprints, hashes: Fingerprints) -> NDArray[np.intp]:
    """`searchsorted` waits for memory at every step. Stepping all searches at once overlaps the waits."""
    if len(run) < _FITS_IN_CACHE:
        return run.searchsorted(hashes)
    places, size = np.zeros(len(hashes), np.intp), len(run)
    while half := size // 2:
        places += (run[half - 1 :].take(places) < hashes) * half
        size -= half
    return places


def _merged(runs: list[Fingerprints]) -> Fingerprints:
    if len(runs) == 1:
        return runs[0]
    merged = np.concatenate(runs)
    # The stable sort finds the sorted runs and merges them in linear time.
    merged.sort(kind="stable")
    return merged
