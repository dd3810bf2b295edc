"""Live learning within one process, for evaluations and simulations."""

from collections import OrderedDict, deque
from collections.abc import Iterable

from mirec.live.items import ItemEvidence
from mirec.live.learning import VIEW, Outcome, PredictedPage, learn
from mirec.live.offsets import LiveInputs
from mirec.live.users import UserEvidence

# Beyond this many users, the one who has been away longest is forgotten.
_MAX_USERS = 500_000


class MemoryLearner:
    """Holds the state that a running feed keeps in Redis. Pages must come in time order.

    A page's outcomes are learned `delay` seconds after it was served.
    """

    def __init__(
        self, channel_rows: int, actions: int, *, half_life: float, delay: float, explore: float = 0.0
    ) -> None:
        self._shape = channel_rows, actions
        self._half_life = half_life
        self._delay = delay
        self._explore = explore
        self._items = ItemEvidence.empty(actions)
        self._users: OrderedDict[str, UserEvidence] = OrderedDict()
        self._pending: deque[tuple[float, list[Outcome]]] = deque()

    def inputs(self, user_id: str | None, now: float) -> LiveInputs:
        """Learn from the outcomes that are due, and return the state for a request."""
        due = []
        while self._pending and self._pending[0][0] <= now:
            due += self._pending.popleft()[1]
        if due:
            self._items.add(learn(self._items, due, now, self._half_life), self._half_life)
        user = None if user_id is None else self._users.get(user_id)
        return LiveInputs(self._items, user, now, self._half_life, self._explore)

    def report(
        self, page: PredictedPage, user_id: str | None, events: Iterable[tuple[int, int]], now: float
    ) -> None:
        """Queue the events of a page that was served at `now`, each as a slot and an action or VIEW.

        An action shows that its item was seen, and an event that is given twice counts once.
        """
        page.served_at = now
        distinct = dict.fromkeys((slot, kind) for slot, action in events for kind in (VIEW, action))
        user = None
        if user_id is not None:
            user = self._users[user_id] = self._users.get(user_id) or UserEvidence.empty(*self._shape)
            self._users.move_to_end(user_id)
            if len(self._users) > _MAX_USERS:
                self._users.popitem(last=False)
        self._pending.append((now + self._delay, [Outcome(page, user, *event) for event in distinct]))
