"""Deduplicates one partition's exposures and clicks, matches them to pages and counts them. No I/O."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, groupby

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from exposure_controller.counting.dedup import (
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    FingerprintIndex,
    Fingerprints,
    hashes_of,
    remap_channels,
    unpack_hashes,
)
from exposure_controller.counting.receipt_index import Matches, ReceiptIndex, joined
from exposure_controller.counting.unseen_slots import UnseenSlots
from exposure_controller.counting.usage_counts import add_usage, by_second
from exposure_controller.views import ServedSlots, ViewEstimator, ViewMemory
from mirec.allocation.receipts import Receipts
from mirec.allocation.usage import UsageFormat
from mirec.arrays import Bools, Ints
from mirec.settings import FeedSettings
from mirec.store.counts import FingerprintChunk, Span, WindowCounts
from mirec.store.events import remembered_ms
from mirec.store.status import KEPT_WINDOWS, span_at
from mirec.wire.events import CLICK, EXPOSURE, FUTURE_SECONDS, CheckedEvent

# A prompt event can reach Redis before its page's receipt. It is matched if the receipt comes within this
# time. One that cannot be counted without it waits that long, and at most this many wait.
_RECEIPT_WAIT_MS = 10_000
_MAX_WAITING = 10_000
# The position of an exposure that neither names one nor has a receipt.
_NO_POSITION = -1
# Exposures are also counted by position, for this many positions from the top of the page.
_COUNTED_POSITIONS = 100


class WaitingEvent(Struct, array_like=True):
    """An exposure that names no channel, and whose page's receipt has not come yet."""

    event: CheckedEvent
    arrived_ms: int


@dataclass
class BatchCounts:
    """The result of counting one batch of events.

    `changed` has the full counts of each window that changed. `fingerprints` is None if nothing was new.
    `unmatched` are exposures that were not counted, since they name no channel and no receipt has their item.
    """

    exposures: int
    clicks: int
    repeats: int
    changed: dict[Span, WindowCounts]
    fingerprints: FingerprintChunk | None
    unmatched: list[CheckedEvent]


def drop_oldest_windows(windows: dict[Span, WindowCounts]) -> list[Span]:
    """Remove the windows that are too old to be listed, and return their spans.

    The margin above KEPT_WINDOWS is for the open window and for later ones, which future timestamps create.
    """
    surplus = len(windows) - KEPT_WINDOWS - 2 * FUTURE_SECONDS
    dropped = sorted(windows, key=lambda span: span[1])[:surplus] if surplus > 0 else []
    for span in dropped:
        del windows[span]
    return dropped


class EventCounter:
    """Counts each exposure and click once, in the window that its timestamp falls in.

    An exposure that leaves out its channel or position takes it from its page's receipt. Groups and costs
    always come from there. `views` is told of every slot that is served, and of every one that is seen.
    """

    def __init__(
        self,
        feed: FeedSettings,
        windows: dict[Span, WindowCounts],
        memory: ViewMemory | None = None,
        waiting: Sequence[WaitingEvent] = (),
    ) -> None:
        self.windows = windows
        self.views = ViewEstimator(feed, memory)
        self.waiting = list(waiting)
        self.unseen_slots = UnseenSlots(feed.late_events)
        self.keep_ms = remembered_ms(feed)
        self._feed = feed
        self._channels = list(feed.channels)
        self._codes: dict[str | None, int] = {name: code for code, name in enumerate(feed.channels)}
        self._exposed = FingerprintIndex(self.keep_ms)
        self._clicked = FingerprintIndex(self.keep_ms)
        self._usage = UsageFormat(feed.usage_keys)
        self._receipts = ReceiptIndex(self.keep_ms, self._usage)
        # Recent exposures that had no receipt. Each one's value is its timestamp in milliseconds, times two,
        # plus one if it named no position.
        self._early = FingerprintIndex(_RECEIPT_WAIT_MS)
        self._span: Span = (0, 0)
        self._changed: dict[Span, WindowCounts] = {}

    def load_fingerprints(
        self, chunks: Sequence[tuple[int, FingerprintChunk]], *, repartitioned: bool = False
    ) -> None:
        """Load stored chunks, oldest first. Each comes with the time of its commit, in milliseconds.

        repartitioned: whether they are from a time with another number of partitions. Most of their pages'
        events then go to other partitions, so they are loaded as retries, which do not affect the view rates.
        """
        groups = groupby(chunks, lambda stored: (self._exposed.generation_at(stored[0]), stored[1].channels))
        for (generation, channels), group in groups:
            commit_times, stored = zip(*group, strict=True)
            codes = [self._codes.get(name, NO_CHANNEL) for name in channels]
            self._exposed.add(_fingerprints_in((chunk.exposures for chunk in stored), codes), generation)
            self._clicked.add(_fingerprints_in((chunk.clicks for chunk in stored), codes), generation)
            if receipts := [chunk.receipts for chunk in stored if chunk.receipts]:
                batch = joined(receipts, self._channels, self._usage)
                if repartitioned:
                    batch.retries = [True] * len(batch.sizes)
                else:
                    self.unseen_slots.add(batch, commit_times[-1])
                self._receipts.restore(batch, commit_times[-1])

    def restore_views(self, counted_until: float) -> Iterator[None]:
        """Give `views` the loaded slots, and which were seen. It yields often, for renewing a lease.

        counted_until: the time in the stream that the last consumer had reached.
        """
        for slots, seen in self._receipts.all_slots(self._exposed):
            self.views.restore(slots, seen)
            yield
        self.views.resume_at(counted_until)

    def expire(self, through_ms: int) -> None:
        """Drop the fingerprints and receipts that are more than `keep_ms` older than `through_ms`.

        Pass the time up to which the stream has been read, not the present: a backlog may hold duplicates.
        """
        for index in (self._exposed, self._clicked, self._receipts):
            index.expire(through_ms)

    def count(
        self,
        events: Sequence[CheckedEvent],
        *,
        now_ms: int,
        through_ms: int,
        arrived_ms: Sequence[int],
        receipts: Sequence[Receipts] = (),
    ) -> BatchCounts:
        """Count a batch that has been read up to `through_ms`. `arrived_ms` has each event's arrival."""
        self._changed = {}
        generation = self._exposed.generation_at(now_ms)
        new_receipts = self._add_receipts(receipts, now_ms, through_ms)
        waited = self.waiting
        is_exposure = [event.type == EXPOSURE for event in events]
        exposures = [*(each.event for each in waited), *compress(events, is_exposure)]
        arrivals = [*(each.arrived_ms for each in waited), *compress(arrived_ms, is_exposure)]
        clicks = [] if all(is_exposure) else [event for event in events if event.type == CLICK]
        exposed, unknown = self._count_exposures(exposures, np.array(arrivals), through_ms)
        self._exposed.add(exposed, generation)
        clicked = self._count_clicks(clicks)
        self._clicked.add(clicked, generation)

        unknown_events = [WaitingEvent(exposures[index], arrivals[index]) for index in sorted(unknown)]
        too_old = sum(each.arrived_ms < through_ms - _RECEIPT_WAIT_MS for each in unknown_events)
        given_up = max(too_old, len(unknown) - _MAX_WAITING)
        self.waiting = unknown_events[given_up:]
        new = len(exposed) + len(clicked)
        packed = exposed.astype(FINGERPRINT_TYPE).tobytes(), clicked.astype(FINGERPRINT_TYPE).tobytes()
        return BatchCounts(
            exposures=len(exposed),
            clicks=len(clicked),
            repeats=len(exposures) + len(clicks) - new - len(unknown),
            changed=self._changed,
            fingerprints=FingerprintChunk(self._channels, *packed, new_receipts)
            if new or new_receipts
            else None,
            unmatched=[each.event for each in unknown_events[:given_up]],
        )

    def outcomes(self, items: bytes) -> tuple[Bools, Bools]:
        """Whether an exposure has been counted for each of these `item_hashes`, and whether a click has."""
        hashes = unpack_hashes(items)
        return self._exposed.find(hashes).channels != UNSEEN, self._clicked.find(hashes).channels != UNSEEN

    def _add_receipts(self, batches: Sequence[Receipts], now_ms: int, through_ms: int) -> Receipts | None:
        """Index the receipts and match the exposures that came first. Return them if any slot was new."""
        self._early.expire(through_ms)
        if not batches:
            return None
        receipts = joined(batches, self._channels, self._usage)
        hashes, served = self._receipts.add(receipts, now_ms)
        self.views.add_served(served)
        self.unseen_slots.add(receipts, now_ms)
        channels, values = self._early.find(hashes)
        if (seen := channels != UNSEEN).any():
            early = served.where(seen)
            stamped_ms, unplaced = np.divmod(values[seen].astype(np.int64), 2)
            self.views.add_seen(early, np.full(len(stamped_ms), through_ms / 1000), stamped_ms / 1000)
            positions = np.where(unplaced, early.position, _NO_POSITION)
            self._add_exposures(stamped_ms // 1000, channels[seen], positions, count=False)
        if served.usage is not None:
            # However long ago an event came, it is known now what it used.
            seconds = np.where(seen, values.astype(np.int64) // 2000, served.served_at.astype(np.int64))
            exposed, clicked = (
                index.find(hashes).channels != UNSEEN for index in (self._exposed, self._clicked)
            )
            self._add_usage(seconds[exposed], served.where(exposed))
            self._add_usage(seconds[clicked], served.where(clicked), clicks=True)
        return receipts if len(hashes) else None

    def _count_exposures(
        self, events: list[CheckedEvent], arrived_ms: Ints, through_ms: int
    ) -> tuple[Fingerprints, list[int]]:
        """Count the new exposures. Return their fingerprints, and the indices of any with no channel."""
        if not events:
            return np.zeros(0, np.uint64), []
        # Read the events in order of arrival. That is their order in memory, which is several times faster.
        codes = np.frombuffer(
            bytes([self._codes.get(event.channel, NO_CHANNEL) for event in events]), np.uint8
        )
        # Of several reports of one exposure, the first that names a channel is used.
        order = np.argsort(codes == NO_CHANNEL, kind="stable")
        hashes, first = _new_hashes(hashes_of(events)[order], self._exposed)
        first = order[first]
        channels = codes[first].astype(np.int64)
        stamped_ms = np.array([event.timestamp_ms for event in events], np.int64)[first]
        positions = np.array(
            [_NO_POSITION if event.position is None else event.position for event in events]
        )[first]

        found, slots = self._receipts.match(hashes)
        self.views.add_seen(slots, arrived_ms[first[found]] / 1000, stamped_ms[found] / 1000)
        self._add_usage(stamped_ms[found] // 1000, slots)
        positions[found] = np.where(positions[found] == _NO_POSITION, slots.position, positions[found])
        unknown = self._resolve_channels(events, first, channels, Matches(found, slots))
        known = np.ones(len(hashes), bool)
        known[unknown] = False
        self._add_exposures(stamped_ms[known] // 1000, channels[known], positions[known])
        fingerprints = hashes | channels.astype(np.uint64)
        early = known & ~found
        early_values = (2 * stamped_ms + (positions == _NO_POSITION)).astype(np.uint64)
        self._early.add(fingerprints[early], self._early.generation_at(through_ms), early_values[early])
        # Count the clicks that named no channel and arrived before these exposures.
        for index in np.flatnonzero(known & (self._clicked.find(hashes).channels == NO_CHANNEL)).tolist():
            if channels[index] != NO_CHANNEL:
                self._add_click(stamped_ms.item(index), self._channels[channels[index]])
        return fingerprints[known], first[unknown].tolist()

    def _resolve_channels(
        self, events: list[CheckedEvent], first: Ints, channels: Ints, matches: Matches
    ) -> list[int]:
        """Fill in the `channels` that events leave out, and return the indices of those that have no receipt.

        An exposure of a channel that the feed no longer has keeps NO_CHANNEL, and is counted here by name.
        """
        by_receipt = np.full(len(channels), NO_CHANNEL)
        by_receipt[matches.found] = matches.slots.channel
        unknown = []
        for index in np.flatnonzero(channels == NO_CHANNEL).tolist():
            event = events[first[index]]
            if event.channel is not None:
                exposures = self._window_to_update(event.timestamp_ms // 1000).exposures
                exposures[event.channel] = exposures.get(event.channel, 0) + 1
            elif by_receipt[index] == NO_CHANNEL:
                unknown.append(index)
            else:
                channels[index] = by_receipt[index]
        return unknown

    def _add_exposures(self, seconds: Ints, channels: Ints, positions: Ints, *, count: bool = True) -> None:
        """Add exposures to their windows: to the counts by position, and if `count` to the totals as well."""
        # Pack the three into one number, which is faster to count.
        positions = np.where(
            (positions >= 0) & (positions < _COUNTED_POSITIONS), positions, _COUNTED_POSITIONS
        )
        cells, counts = np.unique(seconds << 16 | channels << 8 | positions, return_counts=True)
        for cell, exposures in zip(cells.tolist(), counts.tolist(), strict=True):
            second, channel, position = cell >> 16, cell >> 8 & 255, cell & 255
            if channel == NO_CHANNEL:
                continue
            window = self._window_to_update(second)
            name = self._channels[channel]
            if count:
                window.exposures[name] = window.exposures.get(name, 0) + exposures
            if position < _COUNTED_POSITIONS:
                slots = window.positions.setdefault(name, [])
                slots += [0] * (position + 1 - len(slots))
                slots[position] += exposures

    def _count_clicks(self, events: list[CheckedEvent]) -> Fingerprints:
        """Count the clicks that are new, and return their fingerprints.

        A click takes the channel of its exposure if that has been seen, and otherwise the channel it names.
        With neither, it is counted when its exposure arrives.
        """
        hashes, first_indices = _new_hashes(hashes_of(events), self._clicked)
        codes = []
        exposed = self._exposed.find(hashes).channels.tolist()
        for index, exposure_code in zip(first_indices.tolist(), exposed, strict=True):
            event = events[index]
            code = self._codes.get(event.channel, NO_CHANNEL) if exposure_code == UNSEEN else exposure_code
            if code != NO_CHANNEL:
                self._add_click(event.timestamp_ms, self._channels[code])
            codes.append(code)
        if self._usage.keys:
            found, slots = self._receipts.match(hashes)
            seconds = np.array(
                [events[index].timestamp_ms // 1000 for index in first_indices[found]], np.int64
            )
            self._add_usage(seconds, slots, clicks=True)
        return hashes | np.array(codes, np.uint64)

    def _add_usage(self, seconds: Ints, slots: ServedSlots, *, clicks: bool = False) -> None:
        """Add what these slots used to the windows of their exposures, or of their clicks."""
        for second, usage in by_second(seconds, slots.usage) if slots.usage is not None else ():
            window = self._window_to_update(second)
            add_usage(window.usage_clicks if clicks else window.usage, self._usage.keys, usage)

    def _add_click(self, timestamp_ms: int, channel: str) -> None:
        clicks = self._window_to_update(timestamp_ms // 1000).clicks
        clicks[channel] = clicks.get(channel, 0) + 1

    def _window_to_update(self, second: int) -> WindowCounts:
        """Return the counts of the window that contains `second`, and record it as changed."""
        if not self._span[0] <= second < self._span[1]:
            self._span = span_at(self._feed, second)
        if self._span not in self._changed:
            self._changed[self._span] = self.windows.setdefault(self._span, WindowCounts())
        return self._changed[self._span]


def _new_hashes(hashes: Fingerprints, seen: FingerprintIndex) -> tuple[Fingerprints, NDArray[np.intp]]:
    """Return the distinct hashes that are not in `seen`, sorted, and the index of each one's first."""
    distinct, first_indices = np.unique(hashes, return_index=True)
    new = seen.find(distinct).channels == UNSEEN
    return distinct[new], first_indices[new]


def _fingerprints_in(packed: Iterable[bytes], codes: Sequence[int]) -> Fingerprints:
    """Unpack stored fingerprints, and renumber their channels by `codes`."""
    return remap_channels(np.frombuffer(b"".join(packed), FINGERPRINT_TYPE), codes)
