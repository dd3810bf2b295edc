"""Queues the events that a controller reads, and learns from them in batches."""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence

from exposure_controller.context import FeedContext
from exposure_controller.learning.batch import Batch, Changes
from mirec.live import ItemEvidence
from mirec.redis.connection import REDIS_ERRORS, pause
from mirec.store.live.items import ItemTable
from mirec.store.live.pages import StoredPage, read_pages, replace_progress
from mirec.store.live.users import read_users, replace_users
from mirec.structured_log import FailureLog
from mirec.wire.events import CheckedEvent

logger = logging.getLogger(__name__)

# Events are counted before they are learned, so a controller that is killed leaves some unlearned. Its
# successor therefore queues the events of this long before the stored cursor again.
REPLAY_MS = 5000
_FLUSH_SECONDS = 0.5
# A batch of this many events keeps the process's other tasks waiting for some tens of milliseconds at most.
_BATCH_EVENTS = 2000
# Counting never waits for learning. Beyond this many queued events, the oldest are not learned.
_MAX_QUEUED_EVENTS = 200_000
# An event can reach Redis before its page's record. It is tried once more, this much later.
_PAGE_WAIT_SECONDS = 2
# Controllers race for the record of a user whose pages are in several partitions. One wins each attempt.
_MAX_USER_ATTEMPTS = 8
# The copy of a model's table is dropped once none of its pages has had an event for this long.
_IDLE_TABLE_SECONDS = 600


class LiveLearner:
    """Learns from the events of all the partitions that this process consumes for one feed.

    Pages' progress is written first, so a crash between a batch's writes loses that batch, and never counts
    it twice. Pages and users are written by compare-and-set, so several controllers' learners need no lease.
    """

    def __init__(self, context: FeedContext) -> None:
        self._context = context
        self._queue: deque[CheckedEvent] = deque(maxlen=_MAX_QUEUED_EVENTS)
        # Events whose pages were not found, each with the time at which to try it again.
        self._waiting: deque[tuple[float, CheckedEvent]] = deque(maxlen=_MAX_QUEUED_EVENTS)
        # By model: its table, and when that was last used.
        self._tables: dict[str, tuple[ItemTable, float]] = {}
        self._flushing: asyncio.Task[None] | None = None
        self._failures = FailureLog(logger, "learning live", feed=context.name)
        self._overflows = FailureLog(logger, "keeping up with live learning", feed=context.name)

    def add(self, events: Sequence[CheckedEvent]) -> None:
        """Queue events. Duplicates do no harm."""
        if len(self._queue) + len(events) > _MAX_QUEUED_EVENTS:
            self._overflows.failed(OverflowError("the oldest events are counted, but not learned from"))
        self._queue.extend(events)

    async def run(self) -> None:
        while True:
            await pause(_FLUSH_SECONDS)
            self._flushing = asyncio.create_task(self.flush(time.monotonic()))
            # If it were cancelled between its writes, its events would be lost.
            await asyncio.shield(self._flushing)

    async def close(self) -> None:
        """Learn from all that is left. Call this after `run` has been cancelled."""
        if self._flushing is not None:
            await self._flushing
        await self.flush(time.monotonic() + _PAGE_WAIT_SECONDS)

    async def flush(self, now: float) -> None:
        """Learn from the queued events, and from those whose wait has ended by the monotonic time `now`."""
        self._tables = {
            model: entry for model, entry in self._tables.items() if now - entry[1] < _IDLE_TABLE_SECONDS
        }
        while True:
            waited: list[CheckedEvent] = []
            while self._waiting and self._waiting[0][0] <= now and len(waited) < _BATCH_EVENTS:
                waited.append(self._waiting.popleft()[1])
            new = [self._queue.popleft() for _ in range(min(len(self._queue), _BATCH_EVENTS - len(waited)))]
            if not (waited or new):
                return
            try:
                unknown = await self._learn(waited + new)
            except REDIS_ERRORS as error:
                self._failures.failed(error)
                self.add(waited + new)
                return
            # Whatever is wrong with this batch, it must stop neither the next one nor the counting.
            except Exception as error:
                self._failures.failed(error, traceback=True)
                return
            self._failures.succeeded()
            retry_at = time.monotonic() + _PAGE_WAIT_SECONDS
            self._waiting.extend((retry_at, event) for event in new if event.request_id in unknown)
            if len(waited) + len(new) < _BATCH_EVENTS:
                self._overflows.succeeded()
                return

    async def _learn(self, events: Iterable[CheckedEvent]) -> set[str]:
        """Learn from one batch. Return the request ids whose pages were not found."""
        context = self._context
        by_request = defaultdict(list)
        for event in events:
            by_request[event.request_id].append(event)
        pages, unknown = await read_pages(context.store, context.feed, by_request)
        items = await self._refresh_tables(pages.values())
        users = await read_users(
            context.store, {page.record.user for page in pages.values() if page.record.user}
        )
        batch = Batch(by_request, users, items, time.time(), context.feed.live_half_life)
        changes = batch.changes(pages)
        if conflicts := await replace_progress(context.store, pages, changes.progress):
            self.add([event for request_id in conflicts for event in by_request[request_id]])
            pages = {key: page for key, page in pages.items() if key not in conflicts}
            changes = batch.changes(pages)
        await self._store_evidence(batch, pages, changes)
        return set(unknown)

    async def _store_evidence(self, batch: Batch, pages: Mapping[str, StoredPage], changes: Changes) -> None:
        """Write the users' records, then the items' increments.

        A user's record limits what they teach the items. So if it has changed meanwhile, their pages are
        taken out of the increments, and learned again with the new record.
        """
        context = self._context
        for _ in range(_MAX_USER_ATTEMPTS):
            conflicts = await replace_users(
                context.store, context.settings, batch.users, changes.user_records
            )
            if conflicts:
                changes = batch.changes(
                    {key: page for key, page in pages.items() if page.record.user not in conflicts}
                )
            for model, increments in changes.increments.items():
                await self._tables[model][0].append(*increments)
            if not conflicts:
                return
            pages = {key: page for key, page in pages.items() if page.record.user in conflicts}
            batch.users |= await read_users(context.store, conflicts)
            changes = batch.changes(pages)

    async def _refresh_tables(self, pages: Iterable[StoredPage]) -> dict[str, ItemEvidence]:
        """Return the up-to-date table of each of the pages' models."""
        context = self._context
        items = {}
        for model, actions in {page.record.model: len(page.record.actions) for page in pages}.items():
            if model in self._tables:
                table = self._tables[model][0]
            else:
                table = ItemTable(context.store, model, actions, context.feed.live_half_life)
            self._tables[model] = table, time.monotonic()
            await table.refresh()
            items[model] = table.items
        return items
