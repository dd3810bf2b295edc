"""Follows the slots that count towards a user's `max_views`, until it is known whether they were seen."""

from collections import defaultdict, deque
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from exposure_controller.counting.dedup import Fingerprints
from mirec.allocation.receipts import Receipts
from mirec.allocation.view_limits import slot_hashes
from mirec.arrays import Bools

# A slot is given up on this long after `late_events`, which allows for an event on its way to Redis.
_GRACE_MS = 2000
# The most pages that are dealt with at a time.
_MAX_PAGES = 2000


class _Page(NamedTuple):
    due_ms: int
    viewer: bytes
    # As in `Receipts`.
    slots: bytes


class UnseenSlots:
    """Holds pages that are in a user's record of views, in the order of their receipts."""

    def __init__(self, late_events: float) -> None:
        self._wait_ms = round(1000 * late_events) + _GRACE_MS
        self._pages: deque[_Page] = deque()

    def add(self, receipts: Receipts, now_ms: int) -> None:
        if not receipts.viewers:
            return
        ends = accumulate(8 * size for size in receipts.sizes)
        pages = zip(receipts.viewers, receipts.served_ms, receipts.sizes, ends, strict=True)
        self._pages += [
            _Page(min(served_ms, now_ms) + self._wait_ms, viewer, receipts.slots[end - 8 * size : end])
            for viewer, served_ms, size, end in pages
            if viewer
        ]

    def is_due(self, through_ms: int) -> bool:
        return bool(self._pages) and self._pages[0].due_ms <= through_ms

    def drop_due(self, through_ms: int) -> None:
        while self.is_due(through_ms):
            self._pages.popleft()

    def take_due(self, through_ms: int, is_seen: Callable[[bytes], Bools]) -> dict[bytes, Fingerprints]:
        """Remove some pages whose views can no longer come. Return their unseen `slot_hashes` by viewer."""
        pages: list[_Page] = []
        while self.is_due(through_ms) and len(pages) < _MAX_PAGES:
            pages.append(self._pages.popleft())
        slots = b"".join(page.slots for page in pages)
        viewers = [page.viewer for page in pages for _ in range(len(page.slots) // 8)]
        hashes = slot_hashes(slots)
        unseen = defaultdict(list)
        for index in np.flatnonzero(~is_seen(slots)).tolist():
            unseen[viewers[index]].append(index)
        return {viewer: hashes[indices] for viewer, indices in unseen.items()}
