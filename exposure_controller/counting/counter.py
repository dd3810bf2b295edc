"""Counts one partition's exposures and clicks, each once, in the window of its timestamp. No I/O."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from exposure_controller.counting.dedup import (
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    DedupIndex,
    Fingerprints,
    hashes_of,
    recoded,
)
from mirec.settings import FeedSettings
from mirec.store.counts import FingerprintChunk, Span, WindowCounts
from mirec.store.status import KEPT_WINDOWS, span_at
from mirec.wire.events import CLICK, EXPOSURE, FUTURE_SECONDS, CheckedEvent

# Rankers judge lateness by their own clocks, and marks expire by Redis's.
_CLOCK_SKEW_SECONDS = 15
_POSITIONS_TALLIED = 100


@dataclass
class Counted:
    """What one batch added. `marks` is None if it held nothing new."""

    exposures: int
    repeats: int
    changed: dict[Span, WindowCounts]
    marks: FingerprintChunk | None


def drop_oldest(tallies: dict[Span, WindowCounts]) -> list[Span]:
    """Remove the windows that can no longer be listed. The margin is for the open one and later ones."""
    surplus = len(tallies) - KEPT_WINDOWS - 2 * FUTURE_SECONDS
    dropped = sorted(tallies, key=lambda span: span[1])[:surplus] if surplus > 0 else []
    for span in dropped:
        del tallies[span]
    return dropped


class EventCounter:
    def __init__(self, feed: FeedSettings, tallies: dict[Span, WindowCounts]) -> None:
        self.tallies = tallies
        # An event stamped ahead of its arrival can be sent again for that much longer.
        self.keep_ms = round((feed.late_events + FUTURE_SECONDS + _CLOCK_SKEW_SECONDS) * 1000)
        self._feed = feed
        self._channels = list(feed.channels)
        self._codes: dict[str | None, int] = {name: code for code, name in enumerate(feed.channels)}
        self._exposed, self._clicked = DedupIndex(self.keep_ms), DedupIndex(self.keep_ms)
        self._span: Span = (0, 0)
        self._changed: dict[Span, WindowCounts] = {}

    def remember(self, chunks: Sequence[tuple[int, FingerprintChunk]]) -> None:
        """Take back stored marks, each chunk with the time of its commit."""
        alike = groupby(chunks, lambda stored: (self._exposed.generation_at(stored[0]), stored[1].channels))
        for (generation, channels), group in alike:
            codes = [self._codes.get(name, NO_CHANNEL) for name in channels]
            exposures, clicks = zip(*((chunk.exposures, chunk.clicks) for _, chunk in group), strict=True)
            for marks, packed in ((self._exposed, exposures), (self._clicked, clicks)):
                marks.add(recoded(np.frombuffer(b"".join(packed), FINGERPRINT_TYPE), codes), generation)

    def expire(self, through_ms: int) -> None:
        """`through_ms` is how far the stream has been read, not the time: a backlog may hold repeats."""
        self._exposed.expire(through_ms)
        self._clicked.expire(through_ms)

    def count(self, events: Sequence[CheckedEvent], *, now_ms: int) -> Counted:
        self._changed = {}
        generation = self._exposed.generation_at(now_ms)
        exposures = [event for event in events if event.type == EXPOSURE]
        clicks = [event for event in events if event.type == CLICK]
        exposed = self._count_exposures(exposures)
        self._exposed.add(exposed, generation)
        clicked = self._count_clicks(clicks)
        self._clicked.add(clicked, generation)
        new = len(exposed) + len(clicked)
        packed = exposed.astype(FINGERPRINT_TYPE).tobytes(), clicked.astype(FINGERPRINT_TYPE).tobytes()
        chunk = FingerprintChunk(self._channels, *packed) if new else None
        return Counted(len(exposed), len(exposures) + len(clicks) - new, self._changed, chunk)

    def _count_exposures(self, events: list[CheckedEvent]) -> Fingerprints:
        hashes, firsts = _unseen(events, self._exposed)
        # In the order of arrival, which is their order in memory and several times quicker to walk.
        new = map(events.__getitem__, np.sort(firsts).tolist())
        cells = Counter([(event.timestamp_ms // 1000, event.channel, event.position) for event in new])
        for (second, channel, position), count in cells.items():
            tally, name = self._tally_at(second), channel or ""
            tally.exposures[name] = tally.exposures.get(name, 0) + count
            if position is not None and 0 <= position < _POSITIONS_TALLIED:
                slots = tally.positions.setdefault(name, [])
                slots += [0] * (position + 1 - len(slots))
                slots[position] += count
        # A click that named no channel and came before its exposure has waited for this.
        for index in firsts[self._clicked.channels_of(hashes) == NO_CHANNEL]:
            self._add_click(events[index].timestamp_ms, events[index].channel or "")
        codes = bytes([self._codes.get(event.channel, NO_CHANNEL) for event in events])
        return hashes | np.frombuffer(codes, np.uint8)[firsts]

    def _count_clicks(self, events: list[CheckedEvent]) -> Fingerprints:
        hashes, firsts = _unseen(events, self._clicked)
        codes = []
        exposed = self._exposed.channels_of(hashes).tolist()
        for index, exposed_as in zip(firsts.tolist(), exposed, strict=True):
            event = events[index]
            code = self._codes.get(event.channel, NO_CHANNEL) if exposed_as == UNSEEN else exposed_as
            if code != NO_CHANNEL:
                self._add_click(event.timestamp_ms, self._channels[code])
            codes.append(code)
        return hashes | np.array(codes, np.uint64)

    def _add_click(self, timestamp_ms: int, channel: str) -> None:
        clicks = self._tally_at(timestamp_ms // 1000).clicks
        clicks[channel] = clicks.get(channel, 0) + 1

    def _tally_at(self, second: int) -> WindowCounts:
        if not self._span[0] <= second < self._span[1]:
            self._span = span_at(self._feed, second)
        if self._span not in self._changed:
            self._changed[self._span] = self.tallies.setdefault(self._span, WindowCounts())
        return self._changed[self._span]


def _unseen(events: list[CheckedEvent], seen: DedupIndex) -> tuple[Fingerprints, NDArray[np.intp]]:
    """The sorted hashes that are not in `seen`, and where in `events` each first stands."""
    hashes, firsts = np.unique(hashes_of(events), return_index=True)
    new = seen.channels_of(hashes) == UNSEEN
    return hashes[new], firsts[new]
