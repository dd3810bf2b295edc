"""An in-memory index of recently served slots, at sixteen bytes a slot, to match events to their pages."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from exposure_controller.counting.dedup import (
    CHANNEL_MASK,
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    FingerprintIndex,
    Fingerprints,
    remap_channels,
)
from exposure_controller.views import ServedSlots
from mirec.allocation.receipts import Receipts
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Bools, Ints

# A slot's value holds, from the lowest bit up: whether a retry served it, its position, and when it was
# served in epoch milliseconds.
_POSITION_SHIFT = np.uint64(1)
_TIME_SHIFT = np.uint64(21)
_MAX_POSITION = np.uint64(2**20 - 1)


class Matches(NamedTuple):
    """The result of looking up some hashes: whether each was found, and a slot for each that was."""

    found: Bools
    slots: ServedSlots


def joined(batches: Sequence[Receipts], channels: list[str], usage: UsageFormat) -> Receipts:
    """Concatenate batches of receipts, and convert them to these channels and this format of usage."""
    codes = {name: code for code, name in enumerate(channels)}
    slots = [
        batch.slots
        if batch.channels == channels
        else remap_channels(
            np.frombuffer(batch.slots, FINGERPRINT_TYPE),
            [codes.get(name, NO_CHANNEL) for name in batch.channels],
        )
        .astype(FINGERPRINT_TYPE)
        .tobytes()
        for batch in batches
    ]
    records = [
        usage.records_in(each.usage, each.usage_keys, sum(each.sizes)) for each in batches if usage.keys
    ]
    viewers = [viewer for batch in batches for viewer in batch.viewers or [b""] * len(batch.sizes)]
    return Receipts(
        channels,
        [served_ms for batch in batches for served_ms in batch.served_ms],
        [size for batch in batches for size in batch.sizes],
        b"".join(slots),
        [retry for batch in batches for retry in batch.retries],
        usage.keys,
        b"".join(each.tobytes() for each in records),
        viewers if any(viewers) else [],
    )


class ReceiptIndex:
    """Maps the hash of a request and an item to the slot in which the item was first served."""

    def __init__(self, keep_ms: int, usage: UsageFormat) -> None:
        self._usage = usage
        # A slot's usage, if the feed has any, follows its value.
        self._index = FingerprintIndex(keep_ms, (1 + usage.words,) if usage.words else ())

    def add(self, receipts: Receipts, now_ms: int) -> tuple[Fingerprints, ServedSlots]:
        """Add the slots that are new, and return their sorted hashes with them.

        In `receipts`, the other slots are given NO_CHANNEL, so that `restore` can skip them without a search.
        """
        fingerprints = np.frombuffer(receipts.slots, FINGERPRINT_TYPE)
        hashes, first = np.unique(fingerprints & ~CHANNEL_MASK, return_index=True)
        is_new = _has_channel(fingerprints[first], receipts)
        if any(receipts.retries):
            # Only a retry can have slots that are here already.
            retried = np.repeat(receipts.retries, receipts.sizes)[first]
            is_new[retried] &= self._index.find(hashes[retried]).channels == UNSEEN
        new = first[is_new]
        if len(new) < len(fingerprints):
            marked = fingerprints | CHANNEL_MASK
            marked[new] = fingerprints[new]
            receipts.slots = marked.astype(FINGERPRINT_TYPE).tobytes()
        values = self._values(receipts, now_ms)[new]
        self._index.add(fingerprints[new], self._index.generation_at(now_ms), values)
        return hashes[is_new], self._unpacked(_channels(fingerprints[new]), values)

    def restore(self, receipts: Receipts, added_ms: int) -> None:
        """Add receipts that have been through `add` before."""
        fingerprints = np.frombuffer(receipts.slots, FINGERPRINT_TYPE)
        kept = _has_channel(fingerprints, receipts)
        generation = self._index.generation_at(added_ms)
        self._index.add(fingerprints[kept], generation, self._values(receipts, added_ms)[kept])

    def all_slots(self, exposed: FingerprintIndex) -> Iterator[tuple[ServedSlots, Bools]]:
        """Yield all slots in pieces, each with which of its slots are in `exposed`."""
        for generation, fingerprints, values in self._index.pieces():
            seen = exposed.contains(fingerprints & ~CHANNEL_MASK, generation)
            yield self._unpacked(_channels(fingerprints), values), seen

    def match(self, hashes: Fingerprints) -> Matches:
        channels, values = self._index.find(hashes)
        found = channels != UNSEEN
        return Matches(found, self._unpacked(channels[found], values[found]))

    def expire(self, now_ms: int) -> None:
        self._index.expire(now_ms)

    def _values(self, receipts: Receipts, now_ms: int) -> Fingerprints:
        values = _values(receipts, now_ms)
        if not self._usage.words:
            return values
        return np.column_stack(
            [values, self._usage.records_in(receipts.usage, receipts.usage_keys, len(values))]
        )

    def _unpacked(self, channels: Ints, values: Fingerprints) -> ServedSlots:
        if not self._usage.words:
            return _unpacked(channels, values)
        return _unpacked(channels, values[:, 0])._replace(usage=self._usage.unpack(values[:, 1:]))


def _has_channel(fingerprints: Fingerprints, receipts: Receipts) -> Bools:
    """Return which slots are of a channel that the feed has."""
    return _channels(fingerprints) < len(receipts.channels)


def _channels(fingerprints: Fingerprints) -> Ints:
    return (fingerprints & CHANNEL_MASK).astype(np.int64)


def _values(receipts: Receipts, now_ms: int) -> Fingerprints:
    """Return each slot's value for the index."""
    sizes = np.array(receipts.sizes, np.intp)
    position = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
    # A worker's clock may be ahead of Redis's.
    served_ms = np.minimum(np.array(receipts.served_ms, np.uint64), np.uint64(now_ms))
    of_page = served_ms << _TIME_SHIFT | np.array(receipts.retries, np.uint64)
    of_slot = np.minimum(position.astype(np.uint64), _MAX_POSITION) << _POSITION_SHIFT
    return np.asarray(of_page.repeat(sizes) | of_slot)


def _unpacked(channels: Ints, values: Fingerprints) -> ServedSlots:
    return ServedSlots(
        served_at=(values >> _TIME_SHIFT) / 1000,
        channel=channels,
        position=(values >> _POSITION_SHIFT & _MAX_POSITION).astype(np.intp),
        retry=(values & np.uint64(1)).astype(bool),
    )
