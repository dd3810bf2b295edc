"""An in-memory index of recently served slots, at sixteen bytes a slot, to match events to their pages."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from exposure_controller.joining.fingerprints import (
    CHANNEL_MASK,
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    ChannelCodes,
    FingerprintIndex,
    Fingerprints,
)
from exposure_controller.joining.outcomes import NO_ARM, PageDetails, Slots
from exposure_controller.views import ServedSlots
from mirec.allocation.receipts import OPTIONAL_COLUMNS, Receipts, arm_key
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Bools, Ints
from mirec.settings import FeedSettings

# A slot's first word holds, from the lowest bit up: whether a retry served it, its arm plus one, its
# position, and when it was served in epoch milliseconds. Its usage follows, and then its page's number.
_ARM_SHIFT = np.uint64(1)
_POSITION_SHIFT = np.uint64(5)
_TIME_SHIFT = np.uint64(21)
_ARM_MASK = np.uint64(2**4 - 1)
_MAX_POSITION = np.uint64(2**16 - 1)
_NO_DETAILS = PageDetails()


class ReceiptIndex:
    """Maps the hash of a request and an item to the slot in which the item was first served."""

    def __init__(self, feed: FeedSettings, codes: ChannelCodes, keep_ms: int) -> None:
        self._codes = codes
        self._keep_ms = keep_ms
        self._usage = UsageFormat(feed.usage_keys)
        self._arms = {arm_key(feed.experiment or "", arm): index for index, arm in enumerate(feed.arms)}
        self._has_details = bool(feed.model or feed.experiment)
        self._index = FingerprintIndex(keep_ms, (1 + self._usage.words + self._has_details,))
        # The details of the pages from number `_first_page` on, and when each run of them was added.
        self._details: list[PageDetails] = []
        self._first_page = 0
        self._added: deque[tuple[int, int]] = deque()

    def concatenated(self, batches: Sequence[Receipts]) -> Receipts:
        """Join batches of receipts into one, with this index's channel codes and format of usage."""
        usage = self._usage
        slots = [self._codes.recoded(batch.slots, batch.channels) for batch in batches]
        records = [
            usage.records_in(each.usage, each.usage_keys, sum(each.sizes)) for each in batches if usage.keys
        ]
        receipts = Receipts(
            list(self._codes.names),
            [served_ms for batch in batches for served_ms in batch.served_ms],
            [size for batch in batches for size in batch.sizes],
            b"".join(slots),
            [retry for batch in batches for retry in batch.retries],
            usage.keys,
            b"".join(each.tobytes() for each in records),
        )
        for name in OPTIONAL_COLUMNS:
            if any(getattr(batch, name) for batch in batches):
                setattr(receipts, name, [value for batch in batches for value in batch.column(name)])
        return receipts

    def add(self, receipts: Receipts, now_ms: int, *, may_repeat: bool) -> tuple[Slots, Ints]:
        """Add the slots that are new. Return them in order of hash, with their indices in `receipts`.

        In `receipts`, the other slots are given NO_CHANNEL, so that `restore` can skip them without a search,
        and a page with no new slot becomes a retry. Only a retry can have old slots, unless `may_repeat`.
        """
        fingerprints = np.frombuffer(receipts.slots, FINGERPRINT_TYPE)
        hashes, first = np.unique(fingerprints & ~CHANNEL_MASK, return_index=True)
        is_new = _has_channel(fingerprints[first])
        if may_repeat or any(receipts.retries):
            suspect = np.repeat(receipts.retries, receipts.sizes)[first] | may_repeat
            is_new[suspect] &= self._index.find(hashes[suspect]).channels == UNSEEN
        new = first[is_new]
        if len(new) < len(fingerprints):
            marked = fingerprints | CHANNEL_MASK
            marked[new] = fingerprints[new]
            receipts.slots = marked.astype(FINGERPRINT_TYPE).tobytes()
            pages = len(receipts.sizes)
            has_new = np.bincount(np.arange(pages).repeat(receipts.sizes)[new], minlength=pages) > 0
            receipts.retries = (np.array(receipts.retries) | ~has_new).tolist()
        values = self._enter(receipts, now_ms)[new]
        self._index.add(fingerprints[new], self._index.generation_at(now_ms), values)
        return self._slots(fingerprints[new], values), new

    def restore(self, receipts: Receipts, added_ms: int) -> None:
        """Add receipts that have been through `add` before."""
        fingerprints = np.frombuffer(receipts.slots, FINGERPRINT_TYPE)
        kept = _has_channel(fingerprints)
        generation = self._index.generation_at(added_ms)
        self._index.add(fingerprints[kept], generation, self._enter(receipts, added_ms)[kept])

    def all_slots(self, exposed: FingerprintIndex) -> Iterator[tuple[Slots, Bools]]:
        """Yield all slots in pieces, without their details, each with which of its slots are in `exposed`."""
        for generation, fingerprints, values in self._index.pieces():
            slots = self._slots(fingerprints, values, with_details=False)
            yield slots, exposed.contains(slots.hashes, generation)

    def match(self, hashes: Fingerprints) -> tuple[Bools, Slots]:
        """Whether each hash was found, and the slot of each that was."""
        channels, values = self._index.find(hashes)
        found = channels != UNSEEN
        return found, self._slots(hashes[found] | channels[found].astype(np.uint64), values[found])

    def expire(self, now_ms: int) -> None:
        self._index.expire(now_ms)
        oldest = self._index.generation_at(now_ms - self._keep_ms)
        expired = 0
        while self._added and self._added[0][0] < oldest:
            expired += self._added.popleft()[1]
        del self._details[:expired]
        self._first_page += expired

    def _enter(self, receipts: Receipts, now_ms: int) -> Fingerprints:
        """Keep the pages' details, and return each slot's words."""
        sizes = np.array(receipts.sizes, np.intp)
        position = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
        # A worker's clock may be ahead of Redis's.
        served_ms = np.minimum(np.array(receipts.served_ms, np.uint64), np.uint64(now_ms))
        of_page = served_ms << _TIME_SHIFT | np.array(receipts.retries, np.uint64)
        if receipts.arms:
            of_page |= (
                np.array([self._arms.get(arm, NO_ARM) + 1 for arm in receipts.arms], np.uint64) << _ARM_SHIFT
            )
        words = [
            of_page.repeat(sizes) | np.minimum(position.astype(np.uint64), _MAX_POSITION) << _POSITION_SHIFT
        ]
        if self._usage.words:
            words.append(self._usage.records_in(receipts.usage, receipts.usage_keys, len(position)))
        if self._has_details:
            first = self._first_page + len(self._details)
            words.append(np.arange(first, first + len(sizes), dtype=np.uint64).repeat(sizes))
            self._details += map(
                PageDetails, receipts.served_ms, receipts.column("units"), receipts.column("predictions")
            )
            self._added.append((self._index.generation_at(now_ms), len(sizes)))
        return np.column_stack(words)

    def _slots(self, fingerprints: Fingerprints, values: Fingerprints, *, with_details: bool = True) -> Slots:
        first = values[:, 0]
        served = ServedSlots(
            served_at=(first >> _TIME_SHIFT) / 1000,
            channel=(fingerprints & CHANNEL_MASK).astype(np.int64),
            position=(first >> _POSITION_SHIFT & _MAX_POSITION).astype(np.intp),
            retry=(first & np.uint64(1)).astype(bool),
            usage=self._usage.unpack(values[:, 1 : 1 + self._usage.words]) if self._usage.words else None,
        )
        if self._has_details and with_details:
            indices = (values[:, -1].astype(np.int64) - self._first_page).tolist()
            pages = np.fromiter(map(self._details.__getitem__, indices), object, len(indices))
        else:
            pages = np.empty(len(first), object)
            pages.fill(_NO_DETAILS)
        arms = (first >> _ARM_SHIFT & _ARM_MASK).astype(np.int64) - 1
        return Slots(fingerprints & ~CHANNEL_MASK, served, arms, pages)


def _has_channel(fingerprints: Fingerprints) -> Bools:
    return np.asarray(fingerprints & CHANNEL_MASK != NO_CHANNEL)
