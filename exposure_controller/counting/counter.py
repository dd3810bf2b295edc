"""Deduplicates one partition's exposures and clicks, and counts them by window. No I/O."""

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
    remap_channels,
)
from mirec.settings import FeedSettings
from mirec.store.counts import FingerprintChunk, Span, WindowCounts
from mirec.store.status import KEPT_WINDOWS, span_at
from mirec.wire.events import CLICK, EXPOSURE, FUTURE_SECONDS, CheckedEvent

# Extra time to keep fingerprints: rankers judge lateness by their own clocks, and expiry uses Redis's.
_CLOCK_SKEW_SECONDS = 15
# Exposures are also counted by position, for this many positions from the top of the page.
_COUNTED_POSITIONS = 100


@dataclass
class BatchCounts:
    """The result of counting one batch of events.

    `changed` has the full counts of each window that changed. `fingerprints` is None if no event was new.
    """

    exposures: int
    repeats: int
    changed: dict[Span, WindowCounts]
    fingerprints: FingerprintChunk | None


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
    """Counts each exposure and click once, in the window that its timestamp falls in."""

    def __init__(self, feed: FeedSettings, windows: dict[Span, WindowCounts]) -> None:
        self.windows = windows
        # How long fingerprints are kept. An event with a future timestamp can be resent for that much longer.
        self.keep_ms = round((feed.late_events + FUTURE_SECONDS + _CLOCK_SKEW_SECONDS) * 1000)
        self._feed = feed
        self._channels = list(feed.channels)
        self._codes: dict[str | None, int] = {name: code for code, name in enumerate(feed.channels)}
        self._exposed = DedupIndex(self.keep_ms)
        self._clicked = DedupIndex(self.keep_ms)
        self._span: Span = (0, 0)
        self._changed: dict[Span, WindowCounts] = {}

    def load_fingerprints(self, chunks: Sequence[tuple[int, FingerprintChunk]]) -> None:
        """Load stored fingerprints. Each chunk comes with the time of its commit, in milliseconds."""
        groups = groupby(chunks, lambda stored: (self._exposed.generation_at(stored[0]), stored[1].channels))
        for (generation, channels), group in groups:
            codes = [self._codes.get(name, NO_CHANNEL) for name in channels]
            exposures, clicks = zip(*((chunk.exposures, chunk.clicks) for _, chunk in group), strict=True)
            for dedup_index, packed in ((self._exposed, exposures), (self._clicked, clicks)):
                dedup_index.add(
                    remap_channels(np.frombuffer(b"".join(packed), FINGERPRINT_TYPE), codes), generation
                )

    def expire(self, through_ms: int) -> None:
        """Drop the fingerprints that are more than `keep_ms` older than `through_ms`.

        Pass the time up to which the stream has been read, not the present: a backlog may hold duplicates.
        """
        self._exposed.expire(through_ms)
        self._clicked.expire(through_ms)

    def count(self, events: Sequence[CheckedEvent], *, now_ms: int) -> BatchCounts:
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
        return BatchCounts(len(exposed), len(exposures) + len(clicks) - new, self._changed, chunk)

    def _count_exposures(self, events: list[CheckedEvent]) -> Fingerprints:
        """Count the exposures that are new, and return their fingerprints."""
        hashes, first_indices = _new_hashes(events, self._exposed)
        # Visit events in order of arrival. That is their order in memory, which is several times faster.
        new = map(events.__getitem__, np.sort(first_indices).tolist())
        cells = Counter([(event.timestamp_ms // 1000, event.channel, event.position) for event in new])
        for (second, channel, position), count in cells.items():
            window = self._window_to_update(second)
            name = channel or ""
            window.exposures[name] = window.exposures.get(name, 0) + count
            if position is not None and 0 <= position < _COUNTED_POSITIONS:
                slots = window.positions.setdefault(name, [])
                slots += [0] * (position + 1 - len(slots))
                slots[position] += count
        # Count the clicks that named no channel and arrived before these exposures.
        for index in first_indices[self._clicked.channels_of(hashes) == NO_CHANNEL]:
            self._add_click(events[index].timestamp_ms, events[index].channel or "")
        codes = bytes([self._codes.get(event.channel, NO_CHANNEL) for event in events])
        return hashes | np.frombuffer(codes, np.uint8)[first_indices]

    def _count_clicks(self, events: list[CheckedEvent]) -> Fingerprints:
        """Count the clicks that are new, and return their fingerprints.

        A click takes the channel of its exposure if that has been seen, and otherwise the channel it names.
        With neither, it is counted when its exposure arrives.
        """
        hashes, first_indices = _new_hashes(events, self._clicked)
        codes = []
        exposed = self._exposed.channels_of(hashes).tolist()
        for index, exposure_code in zip(first_indices.tolist(), exposed, strict=True):
            event = events[index]
            code = self._codes.get(event.channel, NO_CHANNEL) if exposure_code == UNSEEN else exposure_code
            if code != NO_CHANNEL:
                self._add_click(event.timestamp_ms, self._channels[code])
            codes.append(code)
        return hashes | np.array(codes, np.uint64)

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


def _new_hashes(events: list[CheckedEvent], seen: DedupIndex) -> tuple[Fingerprints, NDArray[np.intp]]:
    """Return the sorted hashes that are not in `seen`, and the index of each one's first event."""
    hashes, first_indices = np.unique(hashes_of(events), return_index=True)
    new = seen.channels_of(hashes) == UNSEEN
    return hashes[new], first_indices[new]
