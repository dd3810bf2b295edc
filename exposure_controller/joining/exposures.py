"""Joins exposures to their slots, whichever comes first."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from exposure_controller.joining.fingerprints import (
    CHANNEL_MASK,
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    ChannelCodes,
    FingerprintIndex,
    Fingerprints,
    hashes_of,
    packed,
)
from exposure_controller.joining.outcomes import Joined, Outcomes, Slots, Strays
from exposure_controller.joining.receipt_index import ReceiptIndex
from exposure_controller.joining.stored_slots import StoredSlots, differences
from mirec.arrays import Bools, Ints
from mirec.store.counts import FingerprintChunk
from mirec.wire.events import EXPOSURE, CheckedEvent

# A stray's word holds its timestamp in milliseconds, then a bit that says if the event had none of its own,
# and in the lowest byte its position plus one, or 0 if it named none.
_TIME_SHIFT = 9
_UNDATED = 256
_POSITION_MASK = 255
# An exposure that names no channel is reported once it has waited this long. Its page may still come.
_UNPLACED_AFTER_MS = 10_000


class ExposureJoiner:
    """Remembers the exposures that have counted, and the strays.

    A stray is an exposure whose page is not known. It counts under the channel that it names, if any.
    """

    def __init__(
        self, receipts: ReceiptIndex, acted: FingerprintIndex, codes: ChannelCodes, keep_ms: int
    ) -> None:
        """acted: the slots on which an action has been joined."""
        self.counted = FingerprintIndex(keep_ms)
        self._strays = FingerprintIndex(keep_ms)
        self._receipts = receipts
        self._acted = acted
        self._codes = codes
        # The strays that name no channel, each batch with the time at which to report them.
        self._unplaced: deque[tuple[int, Fingerprints]] = deque()

    @property
    def has_unplaced(self) -> bool:
        return bool(self._unplaced)

    def restore(self, chunks: Sequence[FingerprintChunk], stream: StoredSlots, at_ms: int) -> None:
        """Load the stream's next chunks, which share a generation."""
        exposures = b"".join([stream.exposures_in(each, self._codes) for each in chunks])
        self.counted.add(np.frombuffer(exposures, FINGERPRINT_TYPE), self.counted.generation_at(at_ms))
        if chunks := [each for each in chunks if each.strays]:
            strays = b"".join([self._codes.recoded(each.strays, each.channels) for each in chunks])
            words = np.concatenate([np.cumsum(each.stray_words) for each in chunks])
            self._remember_strays(np.frombuffer(strays, FINGERPRINT_TYPE), words, at_ms)

    def expire(self, through_ms: int) -> None:
        self.counted.expire(through_ms)
        self._strays.expire(through_ms)

    def join_slots(self, slots: Slots, is_seen: Bools, joined: Joined) -> None:
        """Join new slots to the strays that came before them. is_seen: the slots that need no event."""
        counted_as = self.counted.find(slots.hashes).channels
        stray_channels, words = self._strays.find(slots.hashes)
        # The first releases kept no strays, so an exposure that they counted early is only in `counted`.
        was_counted, is_stray = counted_as != UNSEEN, stray_channels != UNSEEN
        if not (is_exposed := was_counted | is_stray | is_seen).any():
            return
        word = words.astype(np.int64)
        stray_ms = np.where(is_stray, word >> _TIME_SHIFT, slots.served_ms)
        if was_counted.any():
            columns = stray_ms, counted_as, (word & _POSITION_MASK) - 1
            joined.strays.append(Strays(EXPOSURE, -1, *(each[was_counted] for each in columns)))
        stamped_ms = np.where(is_seen | (word & _UNDATED > 0), slots.served_ms, stray_ms)[is_exposed]
        self._count(slots.where(is_exposed), stamped_ms, np.full(len(stamped_ms), joined.through_ms), joined)

    def join_events(
        self, events: list[CheckedEvent], arrived_ms: Ints, joined: Joined, chunk: FingerprintChunk
    ) -> None:
        """Join the exposures that are new, and keep those with no known page as strays."""
        reported = hashes_of(events)
        hashes, first = np.unique(reported, return_index=True)
        is_new = ~self.counted.has(hashes)
        hashes, first = hashes[is_new], first[is_new]
        joined.repeats += len(events) - len(hashes)
        found, slots = self._receipts.match(hashes)
        if len(known := first[found]):
            # Read the events in order of arrival. That is their order in memory, and several times faster.
            stamped_ms = np.array([-1 if each.is_undated else each.timestamp_ms for each in events])[known]
            stamped_ms = np.where(stamped_ms < 0, slots.served_ms, stamped_ms)
            self._count(slots, stamped_ms, arrived_ms[known], joined)
        if not found.all():
            unknown = np.flatnonzero(np.isin(reported, hashes[~found]))
            self._keep_strays([events[index] for index in unknown.tolist()], reported[unknown], joined, chunk)

    def are_joined(self, hashes: Fingerprints) -> Bools:
        """Whether each of these slots has had the outcome of its exposure."""
        has_counted = self.counted.has(hashes)
        is_stray = self._strays.has(hashes)
        if is_stray.any():
            is_stray[is_stray] = ~self._receipts.match(hashes[is_stray])[0]
        return has_counted & ~is_stray

    def report_unplaced(self, joined: Joined) -> None:
        """Count the strays with no channel that have waited in vain for their page."""
        while self._unplaced and self._unplaced[0][0] <= joined.through_ms:
            joined.unplaced += int((~self.counted.has(self._unplaced.popleft()[1])).sum())

    def _count(self, slots: Slots, stamped_ms: Ints, arrived_ms: Ints, joined: Joined) -> None:
        self.counted.add(slots.fingerprints, self.counted.generation_at(joined.now_ms))
        count = len(stamped_ms)
        types = np.empty(count, object)
        types.fill(EXPOSURE)
        is_first = ~self._acted.has(slots.hashes)
        joined.exposures.append(
            Outcomes(slots, types, stamped_ms, arrived_ms, np.ones(count, bool), np.zeros(count), is_first)
        )

    def _keep_strays(
        self, events: list[CheckedEvent], hashes: Fingerprints, joined: Joined, chunk: FingerprintChunk
    ) -> None:
        """Keep one report of each exposure: the first that names a channel, or else the first."""
        codes = np.array([self._codes[event.channel] for event in events])
        order = np.argsort(codes == NO_CHANNEL, kind="stable")
        first = np.sort(order[np.unique(hashes[order], return_index=True)[1]])
        is_repeat = (codes[first] == NO_CHANNEL) & self._strays.has(hashes[first])
        joined.repeats += int(is_repeat.sum())
        first = first[~is_repeat]
        hashes, codes, words = hashes[first], codes[first], np.array(list(map(_word_of, events)))[first]
        fingerprints = hashes | codes.astype(np.uint64)
        self._remember_strays(fingerprints, words, joined.now_ms)
        chunk.strays, chunk.stray_words = packed(fingerprints), differences(words)
        is_named = codes != NO_CHANNEL
        columns = words >> _TIME_SHIFT, codes, (words & _POSITION_MASK) - 1
        joined.strays.append(Strays(EXPOSURE, 1, *(each[is_named] for each in columns)))
        if not is_named.all():
            self._unplaced.append((joined.through_ms + _UNPLACED_AFTER_MS, hashes[~is_named]))

    def _remember_strays(self, fingerprints: Fingerprints, words: Ints, at_ms: int) -> None:
        generation = self.counted.generation_at(at_ms)
        self._strays.add(fingerprints, generation, words.astype(np.uint64))
        self.counted.add(fingerprints[fingerprints & CHANNEL_MASK != NO_CHANNEL], generation)


def _word_of(stray: CheckedEvent) -> int:
    position = (
        stray.position + 1 if stray.position is not None and 0 <= stray.position < _POSITION_MASK else 0
    )
    return stray.timestamp_ms << _TIME_SHIFT | _UNDATED * stray.is_undated | position
