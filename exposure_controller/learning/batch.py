"""Works out what a batch of events changes in the stored state of live learning. No I/O."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from mirec.errors import NewerFormatError
from mirec.features.tokens import token
from mirec.live import VIEW, ItemEvidence, Outcome, PredictedPage, UserEvidence, learn
from mirec.live.learning import counted_events
from mirec.store.live.pages import PageRecord, StoredPage
from mirec.store.live.users import LiveUser, StoredUser, decode_evidence, with_evidence
from mirec.wire.events import CheckedEvent


@dataclass
class Changes:
    """What is to be written. Pages and users that have no new event are left out."""

    # By request id.
    progress: dict[str, list[int]] = field(default_factory=dict)
    user_records: dict[LiveUser, bytes] = field(default_factory=dict)
    # By model: the items' increments, and how many new events they stand for.
    increments: dict[str, tuple[ItemEvidence, int]] = field(default_factory=dict)


@dataclass
class Batch:
    """Some events by request id, and the state that was read for them. `items` goes by model."""

    events: Mapping[str, Sequence[CheckedEvent]]
    users: dict[LiveUser, StoredUser]
    items: Mapping[str, ItemEvidence]
    now: float
    half_life: float

    def changes(self, pages: Mapping[str, StoredPage]) -> Changes:
        """Learn from the events of these pages. It leaves the batch as it was, so it can be repeated."""
        by_model: dict[str, dict[str, PageRecord]] = defaultdict(dict)
        for request_id, page in pages.items():
            by_model[page.record.model][request_id] = page.record
        changes = Changes()
        for model, records in by_model.items():
            self._learn(model, records, changes)
        return changes

    def _learn(self, model: str, records: Mapping[str, PageRecord], changes: Changes) -> None:
        """Add what one model's pages teach to `changes`."""
        users: dict[LiveUser | None, UserEvidence | None] = {None: None}
        pages: dict[str, PredictedPage] = {}
        outcomes: list[Outcome] = []
        for request_id, record in records.items():
            if self._admit_user(record, users):
                page = pages[request_id] = record.predicted()
                outcomes += _outcomes(self.events[request_id], record.actions, page, users[record.user])
        increments = learn(self.items[model], outcomes, self.now, self.half_life)

        changed = {
            key: page.progress for key, page in pages.items() if page.progress != records[key].progress
        }
        if not changed:
            return
        changes.progress |= changed
        for user in {records[key].user for key in changed}:
            if user is not None and (evidence := users[user]):
                stored = changes.user_records.get(user, self.users[user].record)
                changes.user_records[user] = with_evidence(stored, model, evidence)
        events = sum(
            counted_events(flags) - counted_events(records[key].progress) for key, flags in changed.items()
        )
        changes.increments[model] = increments, events

    def _admit_user(self, page: PageRecord, users: dict[LiveUser | None, UserEvidence | None]) -> bool:
        """Put the page's user in `users`. Return False if the page is to teach nothing.

        That is so if its user has been erased since, or has a record that only a later release can update.
        """
        if page.user is None:
            return True
        stored = self.users[page.user]
        if stored.was_erased_since(page.served_ms):
            return False
        if page.user not in users:
            shape = page.channel_row_count, len(page.actions)
            try:
                evidence = decode_evidence(stored.record, page.model, *shape)
            except NewerFormatError:
                return False
            users[page.user] = evidence or UserEvidence.empty(*shape)
        return True


def _outcomes(
    events: Iterable[CheckedEvent], actions: Sequence[str], page: PredictedPage, user: UserEvidence | None
) -> list[Outcome]:
    """Match events to slots. An action that the model does not predict still shows that its item was seen."""
    slots = {item: slot for slot, item in enumerate(page.items)}
    return [
        Outcome(page, user, slot, actions.index(event.type) if event.type in actions else VIEW)
        for event in events
        if (slot := slots.get(token(event.item_id))) is not None
    ]
