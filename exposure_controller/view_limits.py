"""Takes the slots that were never seen out of their users' records for `max_views`."""

import logging
from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from exposure_controller.joining.joiner import Joiner
from exposure_controller.joining.outcomes import Joined
from exposure_controller.subscriber import Subscriber
from mirec.allocation.receipts import SLOT_BYTES, Receipts
from mirec.allocation.view_limits import slot_hashes
from mirec.redis.connection import REDIS_ERRORS
from mirec.redis.leases import Write
from mirec.store.feed import FeedStore
from mirec.store.user_views import release_slots
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

# A slot is given up on this long after `late_events`, which allows for an event on its way to Redis.
_GRACE_MS = 2000
# Slots are released within this time of being due.
_RELEASED_WITHIN_MS = 5000
# The most pages that are dealt with at a time, and the most times that this is done before the next commit.
_MAX_PAGES = 2000
_MAX_ROUNDS = 5


class _HeldPage(NamedTuple):
    due_ms: int
    viewer: bytes
    # As in `Receipts`.
    slots: bytes


class UnseenSlots(Subscriber):
    """Holds the pages that are in a user's record of views, until no view of them can come any more."""

    def __init__(self, store: FeedStore, joiner: Joiner, late_events: float) -> None:
        self._store = store
        self._joiner = joiner
        self._wait_ms = round(1000 * late_events) + _GRACE_MS
        self._pages: deque[_HeldPage] = deque()
        self._failures = FailureLog(logger, "freeing unseen items from max_views", feed=store.name)

    def restore(self, receipts: Receipts, added_ms: int, *, counted_ms: int) -> None:
        """Take stored pages, but for those that the last consumer, at `counted_ms`, had dealt with."""
        self._hold(receipts, added_ms, due_after_ms=counted_ms - _RELEASED_WITHIN_MS)

    def take(self, joined: Joined) -> list[Write]:
        if joined.receipts:
            self._hold(joined.receipts, joined.through_ms, due_after_ms=0)
        return []

    async def after_commit(self, through_ms: int) -> None:
        """A failure leaves the slots counted, which only makes the limit stricter."""
        for _ in range(_MAX_ROUNDS):
            pages: list[_HeldPage] = []
            while self._pages and self._pages[0].due_ms <= through_ms and len(pages) < _MAX_PAGES:
                pages.append(self._pages.popleft())
            if not pages:
                return
            slots = b"".join(page.slots for page in pages)
            viewers = [page.viewer for page in pages for _ in range(len(page.slots) // SLOT_BYTES)]
            hashes = slot_hashes(slots)
            unseen = defaultdict(list)
            for index in np.flatnonzero(~self._joiner.are_exposed(slots)).tolist():
                unseen[viewers[index]].append(index)
            try:
                await release_slots(
                    self._store, {viewer: hashes[indices] for viewer, indices in unseen.items()}
                )
                self._failures.succeeded()
            except REDIS_ERRORS as error:
                self._failures.failed(error)

    def _hold(self, receipts: Receipts, now_ms: int, *, due_after_ms: int) -> None:
        for page in receipts.pages() if receipts.viewers else ():
            if page.viewer and (due_ms := min(page.served_ms, now_ms) + self._wait_ms) > due_after_ms:
                self._pages.append(_HeldPage(due_ms, page.viewer, page.slots))
