"""Takes lessons from the partitions' queues, and stores what they teach about users and items."""

import asyncio
import logging
import time
from collections.abc import Collection, Iterable, Sequence

from exposure_controller.context import FeedContext
from exposure_controller.learning.batch import DecodedLesson, LearningState
from mirec.live import ItemEvidence
from mirec.redis.connection import REDIS_ERRORS, pause
from mirec.store.counts import PartitionStore
from mirec.store.live.items import ItemTable
from mirec.store.live.lessons import Lesson, take_lessons
from mirec.store.live.predictions import decode_prediction
from mirec.store.live.users import read_users, replace_users
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

_FLUSH_SECONDS = 0.5
# Queued batches are learned together until they have this many pages.
_PAGES_AT_ONCE = 200
# Controllers race for the record of a user whose pages are in several partitions. One wins each attempt.
_MAX_USER_ATTEMPTS = 8
# The copy of a model's table is dropped once none of its pages has had an event for this long.
_IDLE_TABLE_SECONDS = 600


class LiveLearner:
    """Learns for the `partitions` that this process consumes, which may change at any time.

    A lesson leaves its queue before it is learned, so a crash loses at most the batch in hand, and never
    teaches one twice. Users are written by compare-and-set, so several controllers' learners need no lease.
    """

    def __init__(self, context: FeedContext, partitions: Collection[int]) -> None:
        self._context = context
        self._partitions = partitions
        # Lessons that have left their queue, and of which nothing is written yet.
        self._taken: list[Lesson] = []
        # By model: its table, and when that was last used.
        self._tables: dict[str, tuple[ItemTable, float]] = {}
        self._flushing: asyncio.Task[None] | None = None
        self._is_closing = False
        self._failures = FailureLog(logger, "learning live", feed=context.name)

    async def run(self) -> None:
        while True:
            await pause(_FLUSH_SECONDS)
            self._flushing = asyncio.create_task(self.flush())
            # If it were cancelled between its writes, its lessons would be lost.
            await asyncio.shield(self._flushing)

    async def close(self) -> None:
        """Finish the batch in hand. Call this after `run` has been cancelled."""
        self._is_closing = True
        if self._flushing is not None:
            await self._flushing

    async def flush(self) -> None:
        """Learn until the queues are empty, or Redis fails."""
        now = time.monotonic()
        self._tables = {
            model: each for model, each in self._tables.items() if now - each[1] < _IDLE_TABLE_SECONDS
        }
        try:
            waiting = [PartitionStore(self._context.store, each) for each in self._partitions]
            while (waiting or self._taken) and not self._is_closing:
                while waiting and len(self._taken) < _PAGES_AT_ONCE:
                    partition = waiting.pop(0)
                    if (lessons := await take_lessons(partition)) is not None:
                        self._taken += lessons
                        waiting.append(partition)
                await self._learn()
            self._failures.succeeded()
        except REDIS_ERRORS as error:
            self._failures.failed(error)
        # Whatever is wrong with this batch, it must stop neither the next one nor the counting.
        except Exception as error:
            self._taken = []
            self._failures.failed(error, traceback=True)

    async def _learn(self) -> None:
        context = self._context
        decoded = ((lesson, decode_prediction(lesson.prediction)) for lesson in self._taken)
        lessons = [DecodedLesson(lesson, prediction) for lesson, prediction in decoded if prediction]
        items = await self._refresh_tables(lessons)
        users = await read_users(
            context.store, {each.prediction.user for each in lessons if each.prediction.user}
        )
        self._taken = []
        await self._store_evidence(
            LearningState(users, items, time.time(), context.feed.live_half_life), lessons
        )

    async def _store_evidence(self, state: LearningState, lessons: Sequence[DecodedLesson]) -> None:
        """Write the users' records, then the items' increments.

        A user's record limits what they teach the items. So if it has changed meanwhile, their pages are
        taken out of the increments, and learned again with the new record.
        """
        context = self._context
        for _ in range(_MAX_USER_ATTEMPTS):
            changes = state.changes(lessons)
            conflicts = await replace_users(
                context.store, context.settings, state.users, changes.user_records
            )
            if conflicts:
                changes = state.changes([each for each in lessons if each.prediction.user not in conflicts])
            for model, increments in changes.increments.items():
                await self._tables[model][0].append(*increments)
            if not conflicts:
                return
            lessons = [each for each in lessons if each.prediction.user in conflicts]
            state.users |= await read_users(context.store, conflicts)

    async def _refresh_tables(self, lessons: Iterable[DecodedLesson]) -> dict[str, ItemEvidence]:
        """Return the up-to-date table of each of the pages' models."""
        context = self._context
        items = {}
        for model, actions in {
            each.prediction.model: len(each.prediction.actions) for each in lessons
        }.items():
            if model in self._tables:
                table = self._tables[model][0]
            else:
                table = ItemTable(context.store, model, actions, context.feed.live_half_life)
            self._tables[model] = table, time.monotonic()
            await table.refresh()
            items[model] = table.items
        return items
