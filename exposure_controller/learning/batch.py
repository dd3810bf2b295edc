"""Works out what a batch of lessons changes in the stored state of live learning. No I/O."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from mirec.errors import NewerFormatError
from mirec.live import VIEW, ItemEvidence, Outcome, UserEvidence, learn
from mirec.store.live.lessons import Lesson
from mirec.store.live.predictions import Prediction
from mirec.store.live.users import LiveUser, LiveUserRecord, decode_evidence, with_evidence
from mirec.wire.events import EXPOSURE


class DecodedLesson(NamedTuple):
    lesson: Lesson
    prediction: Prediction


@dataclass
class Changes:
    """What is to be written."""

    user_records: dict[LiveUser, bytes] = field(default_factory=dict)
    # By model: the items' increments, and how many events they stand for.
    increments: dict[str, tuple[ItemEvidence, int]] = field(default_factory=dict)


@dataclass
class LearningState:
    """The state that was read for some lessons. `items` goes by model."""

    users: dict[LiveUser, LiveUserRecord]
    items: Mapping[str, ItemEvidence]
    now: float
    half_life: float

    def changes(self, lessons: Sequence[DecodedLesson]) -> Changes:
        """Learn the lessons. It leaves the state as it was, so it can be repeated."""
        by_model = defaultdict(list)
        for each in lessons:
            by_model[each.prediction.model].append(each)
        changes = Changes()
        for model, own in by_model.items():
            self._learn(model, own, changes)
        return changes

    def _learn(self, model: str, lessons: Sequence[DecodedLesson], changes: Changes) -> None:
        """Add what one model's pages teach to `changes`. Actions that it does not predict are left out."""
        users: dict[LiveUser | None, UserEvidence | None] = {None: None}
        outcomes: list[Outcome] = []
        for lesson, prediction in lessons:
            if self._admit_user(prediction, lesson.served_ms, users):
                page = prediction.page(lesson.served_ms)
                actions = {EXPOSURE: VIEW} | {
                    action: index for index, action in enumerate(prediction.actions)
                }
                outcomes += [
                    Outcome(page, users[prediction.user], slot, actions[kind])
                    for slot, kind in lesson.outcomes
                    if kind in actions and slot < len(page.items)
                ]
        if not outcomes:
            return
        changes.increments[model] = (
            learn(self.items[model], outcomes, self.now, self.half_life),
            len(outcomes),
        )
        for user, evidence in users.items():
            if user and evidence:
                stored = changes.user_records.get(user, self.users[user].record)
                changes.user_records[user] = with_evidence(stored, model, evidence)

    def _admit_user(
        self, page: Prediction, served_ms: int, users: dict[LiveUser | None, UserEvidence | None]
    ) -> bool:
        """Put the page's user in `users`. Return False if the page is to teach nothing.

        That is so if its user has been erased since, or has a record that only a later release can update.
        """
        if page.user is None:
            return True
        stored = self.users[page.user]
        if stored.was_erased_since(served_ms):
            return False
        if page.user not in users:
            shape = page.channel_row_count, len(page.actions)
            try:
                evidence = decode_evidence(stored.record, page.model, *shape)
            except NewerFormatError:
                return False
            users[page.user] = evidence or UserEvidence.empty(*shape)
        return True
