"""Stores an exposure in about one byte in place of eight, by pointing at its slot in an earlier receipt."""

from collections.abc import Sequence

import numpy as np

from exposure_controller.joining.fingerprints import FINGERPRINT_TYPE, ChannelCodes, packed
from exposure_controller.joining.outcomes import NO_NUMBER, Outcomes
from mirec.arrays import Ints
from mirec.store.counts import FingerprintChunk
from mirec.wire.events import FUTURE_SECONDS

# A pointer is useless once its receipt has expired, which is `remembered_ms` after the page. By then, the
# repeats of an exposure that came this soon after its page are refused as late.
_POINTER_WITHIN_MS = 1000 * FUTURE_SECONDS


def store_exposures(exposures: Sequence[Outcomes], stored_slots: int, chunk: FingerprintChunk) -> None:
    """Put joined exposures in `chunk`. stored_slots: how many its stream has had, with its own."""
    pointers = []
    for each in exposures:
        slots = each.slots
        delay_ms = np.maximum(each.stamped_ms, each.arrived_ms) - slots.served_ms
        can_point = (slots.numbers != NO_NUMBER) & (delay_ms <= _POINTER_WITHIN_MS)
        pointers.append(stored_slots - slots.numbers[can_point])
        if not can_point.all():
            chunk.exposures += packed(slots.fingerprints[~can_point])
    if pointers:
        chunk.exposed_slots = differences(np.sort(np.concatenate(pointers)))


def differences(numbers: Ints) -> list[int]:
    """Each number less the one before it. MessagePack stores a small one in a byte. `cumsum` undoes this."""
    steps: list[int] = numbers[:1].tolist() + (numbers[1:] - numbers[:-1]).tolist()
    return steps


class StoredSlots:
    """The slots of one stream of chunks, as far as a takeover has read it."""

    def __init__(self, *, is_own: bool = True) -> None:
        """is_own: whether it is the stream that the joiner will add to, not one of another `partitions`."""
        self.is_own = is_own
        self._fingerprints = bytearray()

    def exposures_in(self, chunk: FingerprintChunk, codes: ChannelCodes) -> bytes:
        """Return the fingerprints of the joined exposures in the stream's next chunk, with these `codes`."""
        if chunk.receipts:
            self._fingerprints += codes.recoded(chunk.receipts.slots, chunk.receipts.channels)
        slots = np.frombuffer(self._fingerprints, FINGERPRINT_TYPE)
        indices = len(slots) - np.array(chunk.exposed_slots, np.int64).cumsum()
        return codes.recoded(chunk.exposures, chunk.channels) + packed(slots[indices[indices >= 0]])
