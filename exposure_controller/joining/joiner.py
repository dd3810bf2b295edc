"""The joiner of one partition."""

from collections.abc import Iterator, Sequence
from itertools import compress, groupby

import numpy as np

from exposure_controller.joining.actions import ActionJoiner
from exposure_controller.joining.exposures import ExposureJoiner
from exposure_controller.joining.fingerprints import (
    FINGERPRINT_TYPE,
    ChannelCodes,
    FingerprintIndex,
    hashes_of,
    unpack_hashes,
)
from exposure_controller.joining.outcomes import Joined, Slots
from exposure_controller.joining.receipt_index import ReceiptIndex
from exposure_controller.joining.stored_slots import StoredSlots, store_exposures
from exposure_controller.joining.waiting_actions import ActionReport
from mirec.allocation.receipts import NO_UNIT, Receipts
from mirec.arrays import Bools
from mirec.settings import FeedSettings
from mirec.store.counts import FingerprintChunk
from mirec.store.events import EventsRead, LateAction, remembered_ms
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

    def restore(self, chunks: Sequence[tuple[int, FingerprintChunk]], stream: StoredSlots) -> None:
        """Load a stream's next chunks, oldest first. Each comes with the milliseconds of its commit."""
        generation_at = self._exposures.counted.generation_at
        for _, group in groupby(chunks, lambda each: generation_at(each[0])):
            (*_, at_ms), stored = zip(*group, strict=True)
            self._exposures.restore(stored, stream, at_ms)
            self._actions.restore(stored, at_ms)
            if batches := [chunk.receipts for chunk in stored if chunk.receipts]:
                self._receipts.restore(self._receipts.concatenated(batches), at_ms, is_own=stream.is_own)

    def restore_stray_clicks(self, clicks: Sequence[CheckedEvent], at_ms: int) -> None:
        self._actions.restore_strays(clicks, at_ms)

    def all_slots(self) -> Iterator[tuple[Slots, Bools]]:
        """Yield the slots that are remembered, in pieces, each with which of them have been exposed."""
        return self._receipts.all_slots(self._exposures.counted)

    def are_exposed(self, hashes: bytes) -> Bools:
        """Whether an exposure has counted, for each of these `item_hashes`."""
        return self._exposures.counted.has(unpack_hashes(hashes))

    def expire(self, through_ms: int) -> None:
        """Forget what is more than `remembered_ms` older than `through_ms`.

        Pass the time up to which the stream has been read, not the present: a backlog may hold repeats.
        """
        for each in (self._receipts, self._exposures, self._actions):
            each.expire(through_ms)

    def join(self, read: EventsRead) -> tuple[Joined, FingerprintChunk | None]:
        """Return what is new in a read, and the chunk with which `restore` would remember it, if any."""
        joined = Joined(read.through_ms, read.now_ms, self._codes.names, late_exposures=read.late_exposures)
        chunk = FingerprintChunk(self._codes.names, b"", b"")
        actions = self._add_pages(read.receipts, joined, chunk) if read.receipts else []
        is_exposure = [event.type == EXPOSURE for event in read.events]
        if exposures := list(compress(read.events, is_exposure)):
            arrived_ms = np.fromiter(compress(read.arrived_ms, is_exposure), np.int64, len(exposures))
            self._exposures.join_events(exposures, arrived_ms, joined, chunk)
        self._exposures.report_unplaced(joined)
        store_exposures(joined.exposures, self._receipts.stored_slots, chunk)

        is_action = [not each for each in is_exposure] if len(exposures) < len(read.events) else []
        for event, arrived in compress(zip(read.events, read.arrived_ms, strict=True), is_action):
            if event.request_id:
                actions.append(ActionReport(event, arrived))
            else:
                joined.pageless_clicks += event.type == CLICK
        if actions:
            self._join_actions(actions, joined, chunk)
        if read.late_actions:
            self._join_late_actions(read.late_actions, joined, chunk)
        if (joined.exposures or chunk.strays) and self._actions.has_unplaced:
            exposed = [each.slots.fingerprints for each in joined.exposures]
            exposed.append(np.frombuffer(chunk.strays, FINGERPRINT_TYPE))
            self._actions.place_clicks(np.concatenate(exposed), joined, chunk)
        return joined, None if chunk == FingerprintChunk(chunk.channels, b"", b"") else chunk

    def _add_pages(
        self, batches: Sequence[Receipts], joined: Joined, chunk: FingerprintChunk
    ) -> list[ActionReport]:
        """Index the receipts, and join the exposures that came before them. Return the actions that did."""
        receipts = self._receipts.concatenated(batches)
        if (added := self._receipts.add(receipts, joined.now_ms)) is None:
            return []
        slots, indices = added
        joined.receipts = chunk.receipts = receipts
        joined.served = slots
        pages = zip(receipts.arms, receipts.units, receipts.retries, strict=False)
        joined.enrolled = [(arm, unit) for arm, unit, is_retry in pages if unit != NO_UNIT and not is_retry]
        is_seen = np.array(receipts.column("seen")).repeat(receipts.sizes)[indices]
        self._exposures.join_slots(slots, is_seen, joined)
        early = self._actions.take_waiting(slots)
        joined.early_clicks = [each.event for each in early if each.event.type == CLICK]
        return early

    def _join_actions(self, reports: list[ActionReport], joined: Joined, chunk: FingerprintChunk) -> None:
        found, slots = self._receipts.match(hashes_of([report.event for report in reports]))
        arrived_ms = np.array([report.arrived_ms for report in reports])
        # The index may hold a page for longer than it must. The archiver cannot know that, so it is not used.
        is_in_time = arrived_ms[found] - slots.served_ms <= self._keep_ms
        found[found] = is_in_time
        if found.any():
            self._join_to_slots(list(compress(reports, found)), slots.where(is_in_time), joined, chunk)
        if not found.all():
            self._actions.keep_strays(list(compress(reports, ~found)), joined, chunk)

    def _join_late_actions(
        self, actions: Sequence[tuple[LateAction, Receipts]], joined: Joined, chunk: FingerprintChunk
    ) -> None:
        """Join the archiver's actions to the receipts that they bring, unless `_join_actions` had them."""
        reports: list[ActionReport] = []
        batches: list[Receipts] = []
        for action, receipt in actions:
            is_new = action.earlier_value is None
            was_forgotten = False
            if action.arrived_ms is None:
                joined.pageless_clicks -= is_new and action.event.type == CLICK
            elif action.arrived_ms - receipt.served_ms[0] > self._keep_ms:
                was_forgotten = is_new and joined.through_ms - action.arrived_ms > self._keep_ms
            else:
                continue
            logged = action.earlier_value, action.was_seen
            reports.append(ActionReport(action.event, joined.through_ms, *logged, was_forgotten))
            batches.append(receipt)
        pages = ReceiptIndex(self._feed, self._codes, self._keep_ms)
        if reports and pages.add(pages.concatenated(batches), joined.now_ms):
            found, slots = pages.match(hashes_of([report.event for report in reports]))
            self._join_to_slots(list(compress(reports, found)), slots, joined, chunk)

    def _join_to_slots(
        self, reports: list[ActionReport], slots: Slots, joined: Joined, chunk: FingerprintChunk
    ) -> None:
        self._actions.join(reports, slots, self._exposures.are_joined(slots.hashes), joined, chunk)
