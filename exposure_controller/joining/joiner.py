"""The joiner of one partition."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import compress, groupby

import msgspec
import numpy as np

from exposure_controller.joining.actions import ActionJoiner, Report
from exposure_controller.joining.exposures import ExposureJoiner
from exposure_controller.joining.fingerprints import (
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    ChannelCodes,
    FingerprintIndex,
    hashes_of,
    unpack_hashes,
)
from exposure_controller.joining.outcomes import Joined, Slots
from exposure_controller.joining.receipt_index import ReceiptIndex
from mirec.allocation.receipts import NO_UNIT, Receipts
from mirec.arrays import Bools
from mirec.errors import MirecError
from mirec.settings import FeedSettings
from mirec.store.counts import FingerprintChunk
from mirec.store.events import EventsRead, LateAction, decode_receipts, remembered_ms
from mirec.wire.events import CLICK, EXPOSURE, CheckedEvent


class Joiner:
    """Remembers a partition's pages and events for `remembered_ms`, and joins each event to its page once.

    Nothing waits for anything else: an event that comes before its page is kept as a stray, and becomes an
    outcome when the page comes. An action that comes after its page is forgotten is the archiver's to join.
    """

    def __init__(self, feed: FeedSettings) -> None:
        self._feed = feed
        self._keep_ms = keep_ms = remembered_ms(feed)
        self._codes = codes = ChannelCodes(feed.channels)
        self._receipts = ReceiptIndex(feed, codes, keep_ms)
        acted = FingerprintIndex(keep_ms)
        self._exposures = ExposureJoiner(self._receipts, acted, codes, keep_ms)
        self._actions = ActionJoiner(self._exposures.counted, acted, codes, keep_ms)

    @property
    def has_unplaced(self) -> bool:
        """Whether an exposure that names no channel is yet to be joined or reported."""
        return self._exposures.has_unplaced

    def restore(self, chunks: Sequence[tuple[int, FingerprintChunk]], *, repartitioned: bool = False) -> None:
        """Load stored chunks, oldest first. Each comes with the time of its commit, in milliseconds.

        repartitioned: whether they are from a time with another number of partitions. Most of their pages'
        events then go to other partitions, so they are loaded as retries, which do not affect the view rates.
        """
        generation_at = self._exposures.counted.generation_at
        for (_, channels), group in groupby(chunks, lambda each: (generation_at(each[0]), each[1].channels)):
            (*_, at_ms), stored = zip(*group, strict=True)
            self._exposures.restore(stored, channels, at_ms)
            self._actions.restore(stored, channels, at_ms)
            if batches := [chunk.receipts for chunk in stored if chunk.receipts]:
                receipts = self._receipts.concatenated(batches)
                if repartitioned:
                    receipts.retries = [True] * len(receipts.sizes)
                self._receipts.restore(receipts, at_ms)
                if receipts.seen:
                    self._exposures.restore_seen(receipts.where(receipts.seen).slots, at_ms)

    def restore_stray_clicks(self, clicks: Sequence[CheckedEvent], at_ms: int) -> None:
        self._actions.restore_strays(clicks, at_ms)

    def all_slots(self) -> Iterator[tuple[Slots, Bools]]:
        """Yield the slots that are remembered, in pieces, each with which of them have been exposed."""
        return self._receipts.all_slots(self._exposures.counted)

    def are_exposed(self, hashes: bytes) -> Bools:
        """Whether an exposure has counted, for each of these `item_hashes`."""
        return np.asarray(self._exposures.counted.find(unpack_hashes(hashes)).channels != UNSEEN)

    def expire(self, through_ms: int) -> None:
        """Forget what is more than `remembered_ms` older than `through_ms`.

        Pass the time up to which the stream has been read, not the present: a backlog may hold repeats.
        """
        for each in (self._receipts, self._exposures, self._actions):
            each.expire(through_ms)

    def join(self, read: EventsRead) -> tuple[Joined, FingerprintChunk | None]:
        """Return what is new in a read, and the chunk with which `restore` would remember it, if any."""
        joined = Joined(read.through_ms, self._codes.names, late_exposures=read.late_exposures)
        chunk = FingerprintChunk(self._codes.names, b"", b"")
        early = self._add_pages(read, joined, chunk) if read.receipts else []
        is_exposure = [event.type == EXPOSURE for event in read.events]
        arrived_ms = np.array(read.arrived_ms, np.int64)[is_exposure]
        self._exposures.join_events(
            list(compress(read.events, is_exposure)), arrived_ms, joined, chunk, read.now_ms
        )
        reports = [
            Report(event, arrived)
            for event, arrived, skip in zip(read.events, read.arrived_ms, is_exposure, strict=True)
            if not skip
        ]
        joined.pageless_clicks += sum(
            each.event.type == CLICK and not each.event.request_id for each in reports
        )
        self._join_actions(
            early + [each for each in reports if each.event.request_id], joined, chunk, read.now_ms
        )
        self._join_late_actions(read.late_actions, joined, chunk, read.now_ms)
        exposed = np.frombuffer(chunk.exposures + chunk.strays, FINGERPRINT_TYPE)
        self._actions.count_placed_clicks(
            exposed[exposed & NO_CHANNEL != NO_CHANNEL], joined, chunk, read.now_ms
        )
        is_empty = not (chunk.exposures or chunk.clicks or chunk.receipts or chunk.strays or chunk.actions)
        return joined, None if is_empty else chunk

    def _add_pages(self, read: EventsRead, joined: Joined, chunk: FingerprintChunk) -> list[Report]:
        """Index the receipts, and join the exposures that came before them. Return the actions that did."""
        receipts = self._receipts.concatenated(read.receipts)
        slots, indices = self._receipts.add(receipts, read.now_ms, may_repeat=read.has_forwarded_receipts)
        if not len(indices):
            return []
        joined.receipts = chunk.receipts = receipts
        joined.served = slots
        pages = zip(receipts.arms, receipts.units, receipts.retries, strict=False)
        joined.enrolled = [(arm, unit) for arm, unit, is_retry in pages if unit != NO_UNIT and not is_retry]
        is_seen = np.repeat(receipts.column("seen"), receipts.sizes)[indices]
        self._exposures.join_slots(slots, is_seen, joined, chunk, read.now_ms)
        return self._actions.take_waiting(slots, joined)

    def _join_actions(
        self, reports: list[Report], joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        if not reports:
            return
        found, slots = self._receipts.match(hashes_of([report.event for report in reports]))
        arrived_ms = np.array([report.arrived_ms for report in reports])
        is_held = arrived_ms[found] - 1000 * slots.served.served_at <= self._keep_ms
        found[found] = is_held
        if found.any():
            self._actions.join(list(compress(reports, found)), slots.where(is_held), joined, chunk, now_ms)
        if not found.all():
            self._actions.keep_strays(list(compress(reports, ~found)), joined, chunk, now_ms)

    def _join_late_actions(
        self, actions: Sequence[LateAction], joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        """Join the archiver's actions to the receipts that they bring, unless `_join_actions` had them."""
        reports: list[Report] = []
        batches: list[Receipts] = []
        for action in actions:
            with suppress(MirecError, msgspec.DecodeError, IndexError):
                receipts = decode_receipts(action.receipt)
                if action.arrived_ms is None or action.arrived_ms - receipts.served_ms[0] > self._keep_ms:
                    batches.append(receipts)
                    was_stray = action.arrived_ms is not None and action.earlier_value is None
                    logged = action.earlier_value, action.was_seen
                    reports.append(Report(action.event, joined.through_ms, *logged, was_stray))
                    joined.pageless_clicks -= action.arrived_ms is None and action.event.type == CLICK
        if reports:
            pages = ReceiptIndex(self._feed, self._codes, self._keep_ms)
            pages.add(pages.concatenated(batches), now_ms, may_repeat=False)
            found, slots = pages.match(hashes_of([report.event for report in reports]))
            self._actions.join(list(compress(reports, found)), slots, joined, chunk, now_ms)
