"""Queues a partition's outcomes for the learner, in the commit that counts them."""

from exposure_controller.joining.outcomes import Joined, PageDetails
from exposure_controller.subscriber import Subscriber
from mirec.redis.leases import Write
from mirec.store.counts import PartitionStore
from mirec.store.live.predictions import Lesson, lesson_writes
from mirec.wire.events import EXPOSURE

# A batch of this many pages keeps the learner's process busy for some tens of milliseconds at most.
_PAGES_PER_BATCH = 200


class LessonQueue(Subscriber):
    def __init__(self, store: PartitionStore) -> None:
        self._store = store

    def take(self, joined: Joined) -> list[Write]:
        lessons: dict[PageDetails, Lesson] = {}
        for outcomes in joined.outcomes:
            slots = outcomes.slots
            columns = slots.pages, slots.served.position, outcomes.types, outcomes.is_new, outcomes.is_first
            for page, slot, kind, is_new, is_first in zip(*(each.tolist() for each in columns), strict=True):
                if not (page.prediction and is_new):
                    continue
                lesson = lessons.get(page) or lessons.setdefault(
                    page, Lesson(page.prediction, page.served_ms, [])
                )
                if is_first:
                    lesson.outcomes.append((slot, EXPOSURE))
                if kind != EXPOSURE:
                    lesson.outcomes.append((slot, kind))
        taught = [lesson for lesson in lessons.values() if lesson.outcomes]
        batches = [
            taught[start : start + _PAGES_PER_BATCH] for start in range(0, len(taught), _PAGES_PER_BATCH)
        ]
        return lesson_writes(self._store.feed, self._store.partition, batches) if batches else []
