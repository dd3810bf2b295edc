"""Simulated logs to train on: pages blended by the callers' scores, with some exploration."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import msgspec
import numpy as np

from mirec.logs.records import HISTORY_LENGTH, LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.wire.rank import RankRequest
from simulator.world import FIRST_DAY, World, arrival_times

LOGGED_DAYS = 7
_PAGE_SIZE = 10
# Standard deviation of the log of the random factors that scores are multiplied by, for exploration.
_LOG_JITTER_SD = 0.4


def simulated_pages(world: World, count: int, *, seed: int = 0, candidates: int = 40) -> Iterator[LoggedPage]:
    """Yield `count` logged pages in time order, spread over a week.

    A user who scrolls to the end of their first page asks for a second.
    """
    rng = np.random.default_rng(seed)
    recorder = _PageRecorder(world.at(FIRST_DAY))
    users = len(world.population.ids)
    previous: LoggedPage | None = None
    for now in arrival_times(rng, count, days=LOGGED_DAYS).tolist():
        user_id = previous.user_id if previous else world.population.ids[rng.integers(users)]
        if previous is None:
            recorder.use(world.at(now))
        request = recorder.world.request(rng, candidates=candidates, now=now, user_id=user_id)
        page = recorder.serve_page(rng, request, str(user_id), now, previous)
        yield page
        previous = page if previous is None and page.shown[-1].seen else None


class _PageRecorder:
    """Builds logged pages. Like a ranker, it keeps the stored features and each user's click history."""

    def __init__(self, world: World) -> None:
        self.world = world
        self._features = _item_features(world)
        self._user_features = {record.id: _as_json(record.features) for record in world.user_records()}
        self._clicks: dict[str, list[str]] = defaultdict(list)

    def use(self, world: World) -> None:
        """Go on in a later state of the world. Items that have left it stay in users' histories."""
        if world is not self.world:
            self.world = world
            self._features |= _item_features(world)

    def serve_page(
        self,
        rng: np.random.Generator,
        request: RankRequest,
        user_id: str,
        now: float,
        previous: LoggedPage | None,
    ) -> LoggedPage:
        """Fill a page, simulate the user's reactions, and add the clicks to the user's history."""
        earlier = previous.shown_ids() if previous else []
        channels = {}
        for name, offered in request.channels.items():
            ids = [str(candidate.id) for candidate in offered or ()]
            scores = [candidate.score for candidate in offered or ()]
            channels[name] = LoggedChannel(ids, self._items(ids).features, scores)
        page = LoggedPage(
            str(request.request_id),
            round(now * 1000),
            channels,
            _jittered_page(rng, channels, earlier),
            user_id=user_id,
            user_features=self._user_features[user_id],
            context=_as_json(request.context),
            history=self._items(self._clicks[user_id]),
            session_id=previous.session_id if previous else f"s-{request.request_id}",
            earlier=self._items(earlier),
            earlier_channels=[shown.channel for shown in previous.shown] if previous else [],
        )
        reactions = self.world.react(rng, request, page.shown_ids(), earlier)
        for shown, reaction in zip(page.shown, reactions, strict=True):
            shown.seen = reaction.seen
            shown.actions = reaction.actions
        clicked = [reaction.item_id for reaction in reactions if reaction.actions]
        kept = [item_id for item_id in self._clicks[user_id] if item_id not in clicked]
        self._clicks[user_id] = (kept + clicked)[-HISTORY_LENGTH:]
        return page

    def _items(self, ids: Sequence[str]) -> LoggedItems:
        return LoggedItems(list(ids), [self._features[item_id] for item_id in ids])


def _jittered_page(
    rng: np.random.Generator, channels: dict[str, LoggedChannel], earlier: list[str]
) -> list[Shown]:
    """Fill a page by upstream score, leaving out the items in `earlier`.

    Scores are jittered by channel and by item, so that every channel appears in every slot.
    """
    ranked = []
    for name, channel in channels.items():
        jitter = rng.lognormal(0, _LOG_JITTER_SD) * rng.lognormal(0, _LOG_JITTER_SD, len(channel.ids))
        jittered_scores = (np.array(channel.scores) * jitter).tolist()
        ranked += [
            (-jittered_scores[rank], name, rank)
            for rank, item in enumerate(channel.ids)
            if item not in earlier
        ]
    return [Shown(name, rank) for _, name, rank in sorted(ranked)[:_PAGE_SIZE]]


def _item_features(world: World) -> dict[str | int, msgspec.Raw]:
    return {record.id: _as_json(record.features) for record in world.item_records()}


def _as_json(features: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(features))
