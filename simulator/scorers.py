"""Scores a simulated request: by the world's own truth, or by a bundle."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle import Bundle, RequestScorers, ScoringRequest
from mirec.live import LiveInputs
from mirec.wire.rank import RankRequest, User
from simulator.world import World, sigmoid

# The name of `TrueScorer` in reports.
TRUTH = "Truth"


class DrawnRequest(NamedTuple):
    """A request, with its user and items as indices into the world of its time."""

    world: World
    request: RankRequest
    time: float
    user: int
    # [candidates], channel after channel.
    items: Ints
    upstream_scores: Floats
    history: list[int]

    @property
    def channel(self) -> Ints:
        return self.world.catalogue.channel[self.items]

    def ids(self, slots: Ints | list[int]) -> list[str]:
        """The ids of the candidates with these indices."""
        return [self.world.catalogue.ids[item] for item in self.items[slots]]


def draw_request(world: World, rng: np.random.Generator, now: float) -> DrawnRequest:
    """Draw a request of 60 candidates, from a user with a history of 10 clicks."""
    world = world.at(now)
    request = world.request(rng, candidates=60, now=now, history=10)
    candidates = [candidate for offered in request.channels.values() for candidate in offered or ()]
    return DrawnRequest(
        world,
        request,
        now,
        world.user_of(request),
        np.array([world.item_index[str(candidate.id)] for candidate in candidates]),
        np.array([candidate.score for candidate in candidates], float),
        [world.item_index[str(item_id)] for item_id in (request.user or User()).history or ()],
    )


class TrueScorer:
    """The `SlotScorer` that knows the world's click probabilities, with the effect of the items above."""

    def __init__(self, drawn: DrawnRequest) -> None:
        self._drawn = drawn
        hour = np.array((drawn.request.context or {})["hour"])
        self._log_odds = drawn.world.log_odds(np.array(drawn.user), drawn.items, hour)
        self.pointwise = sigmoid(self._log_odds)
        self._above: list[int] = []

    def score(self, slot: int) -> tuple[Floats, Floats]:
        drawn = self._drawn
        p_seen, p_click = drawn.world.in_slot(drawn.user, drawn.items, self._log_odds, self._above)
        return p_click, np.full_like(p_click, p_seen)

    def place(self, candidate: int) -> None:
        self._above.append(self._drawn.items.item(candidate))


class BundleScorers:
    """Gives a bundle's scorers for requests, with clicks as the utility, and caches the items' rows."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self._world: World | None = None
        self._rows = np.empty((0, bundle.row_width), np.float32)

    def __call__(self, drawn: DrawnRequest, live: LiveInputs | None = None) -> RequestScorers:
        world = drawn.world
        if world is not self._world:
            self._world = world
            features = [record.features or {} for record in world.item_records()]
            self._rows = self.bundle.item_rows(world.catalogue.ids, features)
        request = ScoringRequest(
            channels=world.channels,
            sizes=np.bincount(drawn.channel).tolist(),
            rows=self._rows[drawn.items],
            scores=drawn.upstream_scores,
            history_rows=self._rows[drawn.history],
            user_id=world.population.ids[drawn.user],
            user_features=world.population.features(drawn.user),
            context=drawn.request.context or {},
            timestamp=drawn.time,
            earlier_rows=self._rows[:0],
            earlier_channels=(),
            live=live,
        )
        return RequestScorers(self.bundle, request, {"click": 1.0})
