"""Remembers each action by its slot and type, so that a repeat adds only a rise in its value."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from exposure_controller.joining.fingerprints import NO_CHANNEL, UNSEEN, FingerprintIndex, Fingerprints
from mirec.wire.events import CLICK


class Mark(NamedTuple):
    """An action's largest value so far. For a stray, also its timestamp and the channel that it counts in."""

    value: float
    # 0 once the action has been joined to its page.
    stray_ms: int = 0
    channel: int = NO_CHANNEL

    @property
    def is_stray(self) -> bool:
        return self.stray_ms > 0


class ActionMarks:
    """Maps an `action_key` to its latest `Mark`, for `keep_ms`."""

    def __init__(self, keep_ms: int) -> None:
        # The words are a mark's value as a float64, and its `stray_ms` above its channel's byte.
        self._index = FingerprintIndex(keep_ms, (2,))

    def find(self, keys: Sequence[int]) -> dict[int, Mark]:
        """Return the marks of those keys that have one."""
        channels, words = self._index.find(np.array(keys, np.uint64))
        found = np.flatnonzero(channels != UNSEEN)
        values, places = words[found, 0].view(np.float64).tolist(), words[found, 1].tolist()
        return {
            keys[index]: Mark(value, *divmod(place, 256))
            for index, value, place in zip(found.tolist(), values, places, strict=True)
        }

    def add(self, marks: Mapping[int, Mark], at_ms: int) -> None:
        if marks:
            words = np.empty((len(marks), 2), np.uint64)
            words[:, 0] = np.array([mark.value for mark in marks.values()], np.float64).view(np.uint64)
            words[:, 1] = [mark.stray_ms << 8 | mark.channel for mark in marks.values()]
            self._index.add(np.array(list(marks), np.uint64), self._index.generation_at(at_ms), words)

    def add_joined_clicks(self, slots: Fingerprints, at_ms: int) -> None:
        """Add `Mark(0)` for the click on each of these slots, with no loop."""
        self._index.add(slots, self._index.generation_at(at_ms), np.zeros((len(slots), 2), np.uint64))

    def expire(self, through_ms: int) -> None:
        self._index.expire(through_ms)


def action_key(slot: int, kind: str) -> int:
    """An action's hash. That of a click is its slot's."""
    return slot if kind == CLICK else slot ^ _hash_of_type(kind)


@lru_cache(maxsize=256)
def _hash_of_type(kind: str) -> int:
    return int.from_bytes(blake2b(kind.encode(), digest_size=7).digest()) << 8
