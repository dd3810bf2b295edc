"""An in-memory index of recent events for deduplication, at eight bytes an event.

An event's fingerprint is a 56-bit hash of its request and item ids, plus a low byte for its channel.
Fingerprints are kept in sorted arrays, so a batch is looked up by binary search with no Python loop over its
events.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from mirec.allocation.receipts import item_hashes
from mirec.arrays import Bools
from mirec.wire.events import CheckedEvent

Fingerprints = NDArray[np.uint64]

FINGERPRINT_TYPE = np.dtype("<u8")
# The channel byte of an event whose channel is not known.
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
# `pieces` yields this many fingerprints at a time.
_PIECE_SIZE = 250_000
CHANNEL_MASK = np.uint64(255)


def hashes_of(events: Sequence[CheckedEvent]) -> Fingerprints:
    """Return the events' fingerprints with a zero channel byte."""
    return unpack_hashes(
        item_hashes(map(attrgetter("request_id"), events), map(attrgetter("item_id"), events))
    )


def unpack_hashes(hashes: bytes) -> Fingerprints:
    """Return the result of `item_hashes` as fingerprints with a zero channel byte."""
    return np.frombuffer(hashes, FINGERPRINT_TYPE) & ~CHANNEL_MASK


def packed(fingerprints: Fingerprints) -> bytes:
    return fingerprints.astype(FINGERPRINT_TYPE).tobytes()


class ChannelCodes(dict[str | None, int]):
    """The byte for each channel: the feed's in order, then any others that pages or events name."""

    def __init__(self, channels: Iterable[str]) -> None:
        self.names = list(channels)
        super().__init__({None: NO_CHANNEL} | {name: code for code, name in enumerate(self.names)})

    def __missing__(self, name: str) -> int:
        if len(self.names) >= NO_CHANNEL:
            return NO_CHANNEL
        self[name] = len(self.names)
        self.names.append(name)
        return self[name]

    def recoded(self, fingerprints: bytes, channels: Sequence[str]) -> bytes:
        """Convert packed fingerprints whose bytes are indices into other `channels`."""
        if channels == self.names[: len(channels)]:
            return fingerprints
        table = bytes([self[name] for name in channels[:NO_CHANNEL]]).ljust(256, bytes([NO_CHANNEL]))
        recoded = bytearray(fingerprints)
        recoded[:: FINGERPRINT_TYPE.itemsize] = recoded[:: FINGERPRINT_TYPE.itemsize].translate(table)
        return bytes(recoded)


class Found(NamedTuple):
    """For each hash looked up: the channel byte that it was added with, or UNSEEN, and its value if any."""

    channels: NDArray[np.int64]
    values: Fingerprints


class _Run(NamedTuple):
    """Sorted fingerprints, and their values in an index that has them."""

    fingerprints: Fingerprints
    values: Fingerprints | None


class FingerprintIndex:
    """A set of fingerprints that keeps each one for `keep_ms`, and at most a sixth longer.

    Fingerprints are grouped into generations by time. Each generation is a few sorted arrays, called runs.
    """

    def __init__(self, keep_ms: int, value_shape: tuple[int, ...] = ()) -> None:
        self._value_shape = value_shape
        self._keep_ms = keep_ms
        self._generation_ms = max(keep_ms // _GENERATIONS, 1)
        # By generation, oldest first.
        self._runs: dict[int, list[_Run]] = {}

    def __len__(self) -> int:
        return sum(len(run.fingerprints) for runs in self._runs.values() for run in runs)

    def find(self, hashes: Fingerprints) -> Found:
        """Look the hashes up, newest fingerprints first. Fastest if they are sorted."""
        shape = len(hashes), *self._value_shape
        result = Found(np.full(len(hashes), UNSEEN, np.int64), np.zeros(shape, np.uint64))
        missing = np.arange(len(hashes))
        for fingerprints, values in chain.from_iterable(map(reversed, reversed(self._runs.values()))):
            if not len(hashes):
                break
            indices = _binary_search(fingerprints, hashes)
            # Where the hashes match, XOR leaves only the channel byte.
            difference = fingerprints.take(indices, mode="clip") ^ hashes
            if (found := difference <= CHANNEL_MASK).any():
                result.channels[missing[found]] = difference[found]
                if values is not None:
                    result.values[missing[found]] = values[indices[found]]
                missing = missing[~found]
                hashes = hashes[~found]
        return result

    def has(self, hashes: Fingerprints) -> Bools:
        """Whether each hash is present. Quicker than `find` where few are."""
        present = np.zeros(len(hashes), bool)
        for fingerprints, _ in chain.from_iterable(self._runs.values()):
            present |= (
                fingerprints.take(_binary_search(fingerprints, hashes), mode="clip") ^ hashes <= CHANNEL_MASK
            )
        return present

    def contains(self, hashes: Fingerprints, likely_generation: int) -> NDArray[np.bool_]:
        """Return whether each of many sorted hashes is present, searching from a generation outwards.

        Generations that are older than the one before it are not searched.
        """
        missing = np.arange(len(hashes))
        for generation in sorted(self._runs, key=lambda each: (each < likely_generation, each)):
            for run, _ in self._runs[generation] if generation >= likely_generation - 1 else ():
                sought = hashes[missing]
                missing = missing[run.take(run.searchsorted(sought), mode="clip") ^ sought > CHANNEL_MASK]
        present = np.ones(len(hashes), bool)
        present[missing] = False
        return present

    def pieces(self) -> Iterator[tuple[int, Fingerprints, Fingerprints]]:
        """Yield the contents of an index with values, oldest first: generation, fingerprints and values."""
        for generation, runs in self._runs.items():
            for fingerprints, values in runs:
                for start in range(0, len(fingerprints), _PIECE_SIZE):
                    piece = slice(start, start + _PIECE_SIZE)
                    yield generation, fingerprints[piece], cast("Fingerprints", values)[piece]

    def generation_at(self, at_ms: int) -> int:
        return at_ms // self._generation_ms

    def add(self, fingerprints: Fingerprints, generation: int, values: Fingerprints | None = None) -> None:
        """Add fingerprints to a generation.

        Give `values` in every call or in none. Starting a new generation merges each of the others into a
        single run.
        """
        if not len(fingerprints):
            return
        if generation not in self._runs:
            merged = {
                other: runs if len(runs) == 1 else [_merged(runs)] for other, runs in self._runs.items()
            }
            self._runs = dict(sorted({**merged, generation: []}.items()))
        runs = self._runs[generation]
        runs.append(_merged([_Run(fingerprints, values)]))
        while len(runs) > 1 and len(runs[-2].fingerprints) <= _RUN_SIZE_RATIO * len(runs[-1].fingerprints):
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


def _merged(runs: list[_Run]) -> _Run:
    """Merge runs, oldest first. Of equal fingerprints the newest comes first, so a search finds its value."""
    fingerprints = np.concatenate([run.fingerprints for run in reversed(runs)])
    values = [run.values for run in reversed(runs) if run.values is not None]
    # The stable sort finds sorted runs and merges them in linear time. Otherwise the default is faster.
    kind: Literal["stable"] | None = "stable" if len(runs) > 1 else None
    if not values:
        fingerprints.sort(kind=kind)
        return _Run(fingerprints, None)
    order = fingerprints.argsort(kind=kind)
    return _Run(fingerprints[order], np.concatenate(values).take(order, axis=0))
