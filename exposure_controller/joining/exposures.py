"""Joins exposures to their slots, whichever comes first."""

import zlib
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
)
from exposure_controller.joining.outcomes import NO_POSITION, Joined, Outcomes, Slots, Strays
from exposure_controller.joining.receipt_index import ReceiptIndex
from mirec.arrays import Bools, Ints
from mirec.store.counts import FingerprintChunk
from mirec.wire.events import EXPOSURE, CheckedEvent

# A stray's word holds its timestamp in milliseconds above its position plus one, in this many bits.
_POSITION_BITS = 8
# An exposure that names no channel is reported once it has waited this long. Its page may still come.
_UNPLACED_AFTER_MS = 10_000


class ExposureJoiner:
    """Remembers the exposures that have counted, and the strays among and beside them.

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

    def restore(self, chunks: Sequence[FingerprintChunk], channels: list[str], at_ms: int) -> None:
        """Load chunks that share these channels and a generation."""
        exposures, strays = (
            np.frombuffer(self._codes.recoded(b"".join(packed), channels), FINGERPRINT_TYPE)
            for packed in ([each.exposures for each in chunks], [each.strays for each in chunks])
        )
        words = b"".join(zlib.decompress(each.stray_words) for each in chunks if each.strays)
        self.counted.add(exposures, self.counted.generation_at(at_ms))
        self._add_strays(strays, np.frombuffer(words, FINGERPRINT_TYPE), at_ms)

    def restore_seen(self, slots: bytes, at_ms: int) -> None:
        """Load the slots of pages that needed no event to count as seen."""
        self.counted.add(np.frombuffer(slots, FINGERPRINT_TYPE), self.counted.generation_at(at_ms))

    def expire(self, through_ms: int) -> None:
        self.counted.expire(through_ms)
        self._strays.expire(through_ms)

    def join_slots(
        self, slots: Slots, is_seen: Bools, joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        """Join new slots to the strays that came before them. is_seen: the slots that need no event."""
        counted_as = self.counted.find(slots.hashes).channels
        stray = self._strays.find(slots.hashes)
        was_counted, is_stray = counted_as != UNSEEN, stray.channels != UNSEEN
        if not (exposed := was_counted | is_stray | is_seen).any():
            return
        served_ms = np.rint(slots.served.served_at * 1000).astype(np.int64)
        stray_ms, positions = np.divmod(stray.values.astype(np.int64), 2**_POSITION_BITS)
        stamped_ms = np.where(is_stray, stray_ms, served_ms)
        if was_counted.any():
            columns = stamped_ms, counted_as, positions - 1
            joined.strays.append(Strays(EXPOSURE, -1, *(each[was_counted] for each in columns)))
        fingerprints = slots.hashes | slots.served.channel.astype(np.uint64)
        self.counted.add(fingerprints[exposed & ~was_counted], self.counted.generation_at(now_ms))
        chunk.exposures += _packed(fingerprints[is_stray & ~was_counted & ~is_seen])
        arrived_ms = np.full(exposed.sum(), joined.through_ms)
        joined.exposures.append(self._outcomes(slots.where(exposed), stamped_ms[exposed], arrived_ms))

    def join_events(
        self,
        events: list[CheckedEvent],
        arrived_ms: Ints,
        joined: Joined,
        chunk: FingerprintChunk,
        now_ms: int,
    ) -> None:
        self._report_unplaced(joined)
        if not events:
            return
        # Read the events in order of arrival. That is their order in memory, which is several times faster.
        codes = np.frombuffer(bytes([self._codes[event.channel] for event in events]), np.uint8)
        stamped_ms = np.array([event.timestamp_ms for event in events], np.int64)
        is_undated = np.frombuffer(bytes([event.is_undated for event in events]), bool)
        # Of several reports of one exposure, the first that names a channel is used.
        order = np.argsort(codes == NO_CHANNEL, kind="stable")
        hashes, first = np.unique(hashes_of(events)[order], return_index=True)
        is_new = self.counted.find(hashes).channels == UNSEEN
        hashes, first = hashes[is_new], order[first[is_new]]
        joined.repeats += len(events) - len(hashes)

        found, slots = self._receipts.match(hashes)
        if len(known := first[found]):
            fingerprints = slots.hashes | slots.served.channel.astype(np.uint64)
            self.counted.add(fingerprints, self.counted.generation_at(now_ms))
            chunk.exposures += _packed(fingerprints)
            served_ms = np.rint(slots.served.served_at * 1000).astype(np.int64)
            dated_ms = np.where(is_undated[known], served_ms, stamped_ms[known])
            joined.exposures.append(self._outcomes(slots, dated_ms, arrived_ms[known]))
        if len(unknown := first[~found]):
            positions = np.array([NO_POSITION if each.position is None else each.position for each in events])
            strays = Strays(
                EXPOSURE, 1, stamped_ms[unknown], codes[unknown].astype(np.int64), positions[unknown]
            )
            self._keep_strays(hashes[~found], strays, joined, chunk, now_ms)

    def _keep_strays(
        self, hashes: Fingerprints, strays: Strays, joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        fingerprints = hashes | strays.channels.astype(np.uint64)
        positions = np.minimum(strays.positions + 1, 2**_POSITION_BITS - 1)
        words = (strays.stamped_ms << _POSITION_BITS | positions).astype(np.uint64)
        self._add_strays(fingerprints, words, now_ms)
        chunk.strays, chunk.stray_words = _packed(fingerprints), zlib.compress(_packed(words), 1)
        named = strays.channels != NO_CHANNEL
        joined.strays.append(
            Strays(EXPOSURE, 1, strays.stamped_ms[named], strays.channels[named], strays.positions[named])
        )
        if not named.all():
            self._unplaced.append((joined.through_ms + _UNPLACED_AFTER_MS, hashes[~named]))

    def _add_strays(self, fingerprints: Fingerprints, words: Fingerprints, at_ms: int) -> None:
        generation = self.counted.generation_at(at_ms)
        self._strays.add(fingerprints, generation, words)
        self.counted.add(fingerprints[fingerprints & CHANNEL_MASK != NO_CHANNEL], generation)

    def _report_unplaced(self, joined: Joined) -> None:
        while self._unplaced and self._unplaced[0][0] <= joined.through_ms:
            joined.unplaced += int((self.counted.find(self._unplaced.popleft()[1]).channels == UNSEEN).sum())

    def _outcomes(self, slots: Slots, stamped_ms: Ints, arrived_ms: Ints) -> Outcomes:
        count = len(stamped_ms)
        is_first = self._acted.find(slots.hashes).channels == UNSEEN
        types = np.empty(count, object)
        types.fill(EXPOSURE)
        return Outcomes(slots, types, stamped_ms, arrived_ms, np.ones(count, bool), np.zeros(count), is_first)


def _packed(words: Fingerprints) -> bytes:
    return words.astype(FINGERPRINT_TYPE).tobytes()
