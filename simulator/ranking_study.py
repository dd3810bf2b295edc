"""Ranking with no bounds: each ranker's true clicks, beside those of the ranker that knows the truth."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from msgspec import Struct

from mirec.bundle import RequestScorers, load_bundle
from mirec.bundle.car import CarScorer
from mirec.live import VIEW, MemoryLearner
from mirec.page import Candidates, PageRules, PricesAndQuotas, Shortlist, SlotScorer, fill_page
from mirec.page.scorers import ContextFreeScorer
from mirec.settings.feeds import LIVE_HALF_LIFE, SHORTLIST_PER_SLOT
from mirec.settings.values import DAY_SECONDS
from simulator.changing_world import ChangingWorld
from simulator.logs import LOGGED_DAYS
from simulator.scorers import TRUTH, BundleScorers, DrawnRequest, TrueScorer, draw_request
from simulator.world import FIRST_DAY, World, arrival_times

WORLDS = {"demo": World, "changing": ChangingWorld}
UPSTREAM = "Upstream scores"
PCR = "PCR"
FROZEN = "PCR + CAR"
LIVE = "Learning live"
EXPLORING = "Live and exploring"
RANKERS = UPSTREAM, PCR, FROZEN, LIVE, EXPLORING, TRUTH
# The days after those of the training logs. Live learning starts empty, and the first day is not measured.
_DAYS = 3
_PAGE_SIZE = 10
# Seconds from a page until its events have been learned.
_EVENT_DELAY = 60
# The value of `explore` that its description suggests.
_EXPLORE = 0.5
_NO_RULES = PageRules()

Ranker = Callable[[DrawnRequest], list[int]]


class RankingRow(Struct):
    """One world and seed."""

    world: str
    seed: int
    # By ranker: the clicks that a page is truly expected to get.
    clicks: dict[str, float]


def compare_rankers(bundle: Path, world: str, pages: int, seed: int) -> RankingRow:
    """Give every ranker the same requests, `pages` a day."""
    scorers = BundleScorers(load_bundle(bundle))
    frozen: dict[str, Ranker] = {
        UPSTREAM: lambda drawn: _filled(ContextFreeScorer(drawn.upstream_scores), drawn),
        PCR: lambda drawn: _filled(
            ContextFreeScorer(scorers(drawn).full(np.arange(len(drawn.items))).pointwise), drawn
        ),
        FROZEN: lambda drawn: _served(scorers(drawn), drawn)[0],
        TRUTH: lambda drawn: _filled(TrueScorer(drawn), drawn),
    }
    learning = {LIVE: _live_ranker(scorers, 0, seed), EXPLORING: _live_ranker(scorers, _EXPLORE, seed)}
    rng = np.random.default_rng([seed, 0])
    state = WORLDS[world]()
    clicks: dict[str, list[float]] = {name: [] for name in RANKERS}
    for now in (arrival_times(rng, pages * _DAYS, days=_DAYS) + LOGGED_DAYS * DAY_SECONDS).tolist():
        drawn = draw_request(state, rng, now)
        served = {name: ranker(drawn) for name, ranker in learning.items()}
        if now >= FIRST_DAY + (LOGGED_DAYS + 1) * DAY_SECONDS:
            served |= {name: ranker(drawn) for name, ranker in frozen.items()}
            for name, slots in served.items():
                p_seen, p_click = drawn.world.true_probabilities(drawn.request, drawn.ids(slots))
                clicks[name].append(float(p_seen @ p_click))
    return RankingRow(world, seed, {name: float(np.mean(values)) for name, values in clicks.items()})


def _live_ranker(scorers: BundleScorers, explore: float, seed: int) -> Ranker:
    """A ranker that learns from the users' drawn reactions to its own pages."""
    actions = scorers.bundle.actions
    learner = MemoryLearner(
        scorers.bundle.channel_rows,
        len(actions),
        half_life=LIVE_HALF_LIFE,
        delay=_EVENT_DELAY,
        explore=explore,
    )
    rng = np.random.default_rng([seed, 1])

    def rank(drawn: DrawnRequest) -> list[int]:
        user_id = drawn.world.population.ids[drawn.user]
        request = scorers(drawn, learner.inputs(user_id, drawn.time))
        slots, full = _served(request, drawn)
        events = [
            (reaction.position, action)
            for reaction in drawn.world.react(rng, drawn.request, drawn.ids(slots))
            if reaction.seen
            for action in (VIEW, *(index for index, name in enumerate(actions) if name in reaction.actions))
        ]
        learner.report(request.predicted_page(full, slots), user_id, events, drawn.time)
        return slots

    return rank


def _served(scorers: RequestScorers, drawn: DrawnRequest) -> tuple[list[int], CarScorer]:
    """The page that the service would give, from a shortlist, and the scorer that filled it."""
    candidates, pricing = _unbounded(drawn)
    shortlist = Shortlist(
        scorers.light(), candidates, pricing, _NO_RULES, page_size=_PAGE_SIZE, per_slot=SHORTLIST_PER_SLOT
    )
    while True:
        full = scorers.full(shortlist.targets)
        if page := shortlist.fill(full, pricing):
            return page.slots, full


def _filled(scorer: SlotScorer, drawn: DrawnRequest) -> list[int]:
    return fill_page(scorer, *_unbounded(drawn), _NO_RULES, page_size=_PAGE_SIZE).slots


def _unbounded(drawn: DrawnRequest) -> tuple[Candidates, PricesAndQuotas]:
    candidates = Candidates(drawn.channel, np.ones(len(drawn.items), bool))
    return candidates, PricesAndQuotas(np.zeros(len(drawn.world.channels)))
