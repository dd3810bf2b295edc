"""Queues a partition's outcomes for the learner, in the commit that counts them."""

import logging

from exposure_controller.joining.outcomes import Joined, PageDetails
from exposure_controller.subscriber import Subscriber
from mirec.redis.leases import Write
from mirec.store.counts import PartitionStore
from mirec.store.live.lessons import Lesson, lesson_writes, trim_lessons
from mirec.store.live.predictions import decode_prediction
from mirec.structured_log import FailureLog
from mirec.wire.events import EXPOSURE

logger = logging.getLogger(__name__)


class LessonQueue(Subscriber):
    """Makes a lesson of each page's new outcomes. Counting never waits for them to be learned."""

    def __init__(self, store: PartitionStore) -> None:
        self._store = store
        self._has_grown = False
        self._failures = FailureLog(
            logger, "keeping up with live learning", feed=store.feed.name, partition=store.partition
        )

    def take(self, joined: Joined) -> list[Write]:
        taught: dict[PageDetails, list[tuple[int, str]]] = {}
        for outcomes in joined.outcomes:
            new = outcomes.where(outcomes.is_new)
            columns = new.slots.pages, new.slots.served.position, new.types, new.is_first
            for page, slot, kind, is_first in zip(*(each.tolist() for each in columns), strict=True):
                if not page.prediction:
                    continue
                if is_first:
                    taught.setdefault(page, []).append((slot, EXPOSURE))
                if kind != EXPOSURE and _predicts(page, kind):
                    taught.setdefault(page, []).append((slot, kind))
        self._has_grown |= bool(taught)
        lessons = [Lesson(page.prediction, page.served_ms, outcomes) for page, outcomes in taught.items()]
        return lesson_writes(self._store, lessons)

    async def after_commit(self, through_ms: int) -> None:
        if not self._has_grown:
            return
        self._has_grown = False
        if dropped := await trim_lessons(self._store):
            self._failures.failed(OverflowError(f"dropped the oldest {dropped:,} batches of lessons"))
        else:
            self._failures.succeeded()


def _predicts(page: PageDetails, action: str) -> bool:
    """Senders choose the actions' names, so only the model's own may take room in the queue."""
    prediction = decode_prediction(page.prediction)
    return prediction is not None and action in prediction.actions
