"""An in-memory index of recently served slots, to match events to their pages."""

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
from exposure_controller.joining.outcomes import NO_ARM, NO_NUMBER, PageDetails, Slots
from exposure_controller.joining.page_table import PageTable
from exposure_controller.views import ServedSlots
from mirec.allocation.receipts import OPTIONAL_COLUMNS, Receipts, arm_key
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Bools, Ints
from mirec.settings import FeedSettings

# A slot's first word holds its page's number above its position, which has this many bits. Its usage follows.
_POSITION_BITS = 16
_MAX_POSITION = 2**_POSITION_BITS - 1
_NO_DETAILS = PageDetails()


class ReceiptIndex:
    """Maps the hash of a request and an item to the slot in which the item was first served."""

    def __init__(self, feed: FeedSettings, codes: ChannelCodes, keep_ms: int) -> None:
        # How many slots the partition's own stream of chunks has had, counted from the oldest one loaded.
        self.stored_slots = 0
        self._codes = codes
        self._keep_ms = keep_ms
        self._usage = UsageFormat(feed.usage_keys)
        self._arms = {arm_key(feed.experiment or "", arm): index for index, arm in enumerate(feed.arms)}
        self._has_details = bool(feed.model or feed.experiment)
        self._index = FingerprintIndex(keep_ms, (1 + self._usage.words,))
        # For each page: when it was served, whether as a retry, its arm, its first slot's number, and its
        # `PageDetails`.
        self._pages = PageTable(np.int64, bool, np.int8, np.int64, object)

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

    def add(self, receipts: Receipts, now_ms: int) -> tuple[Slots, Ints] | None:
        """Add the slots that are new. Return them in order of hash, with their indices in `receipts`.

        In `receipts`, the other slots are given NO_CHANNEL, so that `restore` can skip them without a search,
        and their pages become retries. Unless this returns None, `receipts` must then be stored.
        """
        fingerprints = np.frombuffer(receipts.slots, FINGERPRINT_TYPE)
        hashes, first = np.unique(fingerprints & ~CHANNEL_MASK, return_index=True)
        new = first[_has_channel(fingerprints[first]) & ~self._index.has(hashes)]
        if not len(new):
            return None
        if len(new) < len(fingerprints):
            marked = fingerprints | CHANNEL_MASK
            marked[new] = fingerprints[new]
            receipts.slots = marked.astype(FINGERPRINT_TYPE).tobytes()
            is_retry = np.array(receipts.retries)
            is_retry[np.arange(len(is_retry)).repeat(receipts.sizes)[~_has_channel(marked)]] = True
            receipts.retries = is_retry.tolist()
        fingerprints, words = fingerprints[new], self._enter(receipts, now_ms, is_own=True)[new]
        self._index.add(fingerprints, self._index.generation_at(now_ms), words)
        return self._slots(fingerprints, words), new

    def restore(self, receipts: Receipts, added_ms: int, *, is_own: bool) -> None:
        """Add receipts that have been through `add` before. is_own: as in `StoredSlots`."""
        fingerprints = np.frombuffer(receipts.slots, FINGERPRINT_TYPE)
        kept = _has_channel(fingerprints)
        words = self._enter(receipts, added_ms, is_own=is_own)
        self._index.add(fingerprints[kept], self._index.generation_at(added_ms), words[kept])

    def all_slots(self, exposed: FingerprintIndex) -> Iterator[tuple[Slots, Bools]]:
        """Yield all slots in pieces, each with which of its slots are in `exposed`."""
        for generation, fingerprints, words in self._index.pieces():
            slots = self._slots(fingerprints, words)
            yield slots, exposed.contains(slots.hashes, generation)

    def match(self, hashes: Fingerprints) -> tuple[Bools, Slots]:
        """Whether each hash was found, and the slot of each that was."""
        channels, words = self._index.find(hashes)
        found = channels != UNSEEN
        return found, self._slots(hashes[found] | channels[found].astype(np.uint64), words[found])

    def expire(self, now_ms: int) -> None:
        self._index.expire(now_ms)
        self._pages.expire(self._index.generation_at(now_ms - self._keep_ms))

    def _enter(self, receipts: Receipts, now_ms: int, *, is_own: bool) -> Fingerprints:
        """Put the pages in the table, and return each slot's words."""
        sizes = np.array(receipts.sizes, np.int64)
        starts = sizes.cumsum() - sizes
        # A worker's clock may be ahead of Redis's.
        served_ms = np.minimum(receipts.served_ms, now_ms)
        details = map(PageDetails, served_ms.tolist(), *map(receipts.column, ("units", "predictions")))
        pages = self._pages.append(
            len(sizes),
            self._index.generation_at(now_ms),
            served_ms,
            # Most events of another stream's pages go to other partitions. As retries, those pages do not
            # lower the view rates.
            receipts.retries if is_own else True,
            [self._arms.get(arm, NO_ARM) for arm in receipts.arms] or NO_ARM,
            self.stored_slots + starts if is_own else NO_NUMBER,
            np.fromiter(details, object, len(sizes)) if self._has_details else _NO_DETAILS,
        )
        positions = np.arange(sum(receipts.sizes)) - starts.repeat(sizes)
        self.stored_slots += len(positions) if is_own else 0
        words = np.empty((len(positions), 1 + self._usage.words), np.uint64)
        words[:, 0] = pages.repeat(sizes) << _POSITION_BITS | np.minimum(positions, _MAX_POSITION)
        if self._usage.words:
            words[:, 1:] = self._usage.records_in(receipts.usage, receipts.usage_keys, len(positions))
        return words

    def _slots(self, fingerprints: Fingerprints, words: Fingerprints) -> Slots:
        places = words[:, 0].astype(np.int64)
        served_ms, is_retry, arms, first_numbers, details = self._pages.rows(places >> _POSITION_BITS)
        positions = places & _MAX_POSITION
        served = ServedSlots(
            served_at=served_ms / 1000,
            channel=(fingerprints & CHANNEL_MASK).astype(np.int64),
            position=positions,
            retry=is_retry,
            usage=self._usage.unpack(words[:, 1:]) if self._usage.words else None,
        )
        numbers = np.where(first_numbers == NO_NUMBER, NO_NUMBER, first_numbers + positions)
        return Slots(fingerprints & ~CHANNEL_MASK, served, served_ms, arms, details, numbers)


def _has_channel(fingerprints: Fingerprints) -> Bools:
    return np.asarray(fingerprints & CHANNEL_MASK != NO_CHANNEL)
