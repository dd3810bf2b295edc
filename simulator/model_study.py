"""The paper's Table 3 and Figure 4: allocation with a trained model, measured by the true click rate."""

from pathlib import Path

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import bounds_of
from mirec.arrays import Floats, Ints
from mirec.bundle import ScoringRequest, load_bundle
from mirec.page import SlotScorer
from mirec.settings import FeedSettings
from mirec.wire.rank import User
from simulator.methods import DEFAULT, make_method, tune
from simulator.metrics import Evaluator
from simulator.run import run
from simulator.scenarios import DAYS, SETTINGS, feed_of
from simulator.workload import Workload
from simulator.world import World, arrival_times

_CANDIDATES_PER_REQUEST = 60
_HISTORY_LENGTH = 10
# Approximate: the number of updates is rounded to a whole number an hour.
_PAGES_PER_UPDATE = 35


class ModelRow(Struct):
    """One method's results on the last day."""

    setting: str
    method: str
    # How far each channel's share is from its floor, either way, relative to the floor.
    deviation: dict[str, float]
    click_rate: float
    # The relative gain in click rate over the fixed-slots method.
    lift: float
    # By slot: each channel's share of the slot's exposures, and the slot's click rate.
    share_by_slot: dict[str, list[float]]
    click_rate_by_slot: list[float]


class ScoredRequests:
    """Requests from the demo's world, `pages` a day, and a bundle's scores for them.

    `items` (catalogue indices) and `pointwise` (PCR's scores) are [pages, candidates].
    """

    def __init__(self, bundle: Path, pages: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.world = World()
        self._bundle = load_bundle(bundle)
        records = self.world.item_records()
        self._rows = self._bundle.item_rows(
            self.world.catalogue.ids, [record.features or {} for record in records]
        )
        self.times = arrival_times(rng, pages * DAYS, days=DAYS)
        self.requests = [
            self.world.request(rng, candidates=_CANDIDATES_PER_REQUEST, now=now, history=_HISTORY_LENGTH)
            for now in self.times
        ]
        candidates_by_page = [
            [candidate for offered in request.channels.values() for candidate in offered or ()]
            for request in self.requests
        ]
        self.items = np.array(
            [[self.world.item_index[str(candidate.id)] for candidate in page] for page in candidates_by_page]
        )
        self._upstream_scores = np.array(
            [[candidate.score for candidate in page] for page in candidates_by_page], dtype=float
        )
        self.channel = self.world.catalogue.channel[self.items[0]]
        self._users = [self.world.user_of(request) for request in self.requests]
        self.depth = rng.geometric(1 - self.world.population.p_scroll[self._users])
        self.pointwise = np.array(
            [self.scorer(page).pointwise for page in range(len(candidates_by_page))], dtype=float
        )

    def workload(self, feed: FeedSettings) -> Workload:
        """Return the requests as a workload whose exposures are counted one update late."""
        delay = feed.update_interval
        return Workload(feed, self.times, self.channel, self.pointwise, self.depth, delay, model=self.scorer)

    def true_probabilities(self, pages: slice, slots: Ints) -> Floats:
        """Return P(seen) and P(click | seen) of filled pages, stacked as [2, pages, slots]."""
        shown = np.take_along_axis(self.items[pages], slots, axis=1)
        ids = self.world.catalogue.ids
        probabilities = [
            self.world.true_probabilities(request, [ids[item] for item in items])
            for request, items in zip(self.requests[pages], shown, strict=True)
        ]
        return np.array(probabilities).transpose(1, 0, 2)

    def scorer(self, page: int) -> SlotScorer:
        """Return the bundle's scorer for one request, with clicks as the utility."""
        request = self.requests[page]
        user = self._users[page]
        history = [self.world.item_index[str(item_id)] for item_id in (request.user or User()).history or ()]
        scoring = ScoringRequest(
            channels=self.world.channels,
            sizes=np.bincount(self.channel).tolist(),
            rows=self._rows[self.items[page]],
            scores=self._upstream_scores[page],
            history_rows=self._rows[history],
            user_id=self.world.population.ids[user],
            user_features=self.world.population.features(user),
            context=request.context or {},
            timestamp=self.times.item(page),
            earlier_rows=self._rows[:0],
            earlier_channels=(),
        )
        return self._bundle.scorer(scoring, {"click": 1.0})


def compare_with_model(bundle: Path, setting: str, pages: int, seed: int) -> list[ModelRow]:
    """Run mirec and three baselines on the same model-scored requests, and return a row for each.

    The baselines use PCR's scores, and are tuned on these same requests. mirec also uses CAR.
    """
    scored = ScoredRequests(bundle, pages, seed)
    bounds = dict(zip(scored.world.channels, SETTINGS[setting].bounds, strict=True))
    feed = feed_of(bounds, updates=24 * max(1, round(pages / _PAGES_PER_UPDATE / 24)))
    workload = scored.workload(feed)
    evaluator = Evaluator(workload, scored.pointwise)
    last_day = workload.between(*evaluator.windows[-1])
    rows = []
    for name in ("Fixed", "β-WPO", "HCA2E", DEFAULT):
        parameters = {} if name == DEFAULT else tune(name, workload, evaluator)
        slots = run(workload, make_method(name, workload, parameters))
        rows.append(_row(setting, name, scored, workload, last_day, slots[last_day]))
    for row in rows:
        row.lift = row.click_rate / rows[0].click_rate - 1
    return rows


def _row(
    setting: str, name: str, scored: ScoredRequests, workload: Workload, pages: slice, slots: Ints
) -> ModelRow:
    world = scored.world
    p_seen, p_click = scored.true_probabilities(pages, slots)
    counts = workload.exposures(pages, slots)
    deviation = np.abs(counts / counts.sum() / bounds_of(workload.feed).low - 1)
    return ModelRow(
        setting,
        name,
        deviation=dict(zip(world.channels, deviation.tolist(), strict=True)),
        click_rate=float((p_seen * p_click).sum() / p_seen.sum()),
        lift=0.0,
        share_by_slot={
            channel: ((p_seen * (scored.channel[slots] == index)).sum(axis=0) / p_seen.sum(axis=0)).tolist()
            for index, channel in enumerate(world.channels)
        },
        click_rate_by_slot=((p_seen * p_click).sum(axis=0) / p_seen.sum(axis=0)).tolist(),
    )
