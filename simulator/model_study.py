"""The paper's Table 3 and Figure 4: allocation with a trained model, judged by the world's truth."""

from pathlib import Path

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import bounds_of
from mirec.arrays import Floats, Ints
from mirec.bundle import ScoringRequest, load_bundle
from mirec.page import SlotScorer
from mirec.settings import FeedSettings
from mirec.wire.rank import User
from simulator.methods import DEFAULT, method, tuned
from simulator.metrics import Judge
from simulator.run import run
from simulator.scenarios import DAYS, SETTINGS, feed_of
from simulator.workload import Workload
from simulator.world import World, arrival_times

_CANDIDATES, _HISTORY = 60, 10
_PAGES_PER_UPDATE = 35


class ModelRow(Struct):
    """A method's last day."""

    setting: str
    method: str
    # How far each channel's share is from its floor, either way, relative to the floor.
    deviation: dict[str, float]
    click_rate: float
    # Over fixed slots.
    lift: float
    # By slot: each channel's part of the slot's exposures, and the slot's click rate.
    share_by_slot: dict[str, list[float]]
    click_rate_by_slot: list[float]


class Visits:
    """Requests from the demo's world, and a bundle to score them with."""

    def __init__(self, bundle: Path, pages: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.world, self._bundle = World(), load_bundle(bundle)
        records = self.world.item_records()
        self._rows = self._bundle.item_rows(
            self.world.catalogue.ids, [record.features or {} for record in records]
        )
        self.times = arrival_times(rng, pages * DAYS, days=DAYS)
        self.requests = [
            self.world.request(rng, candidates=_CANDIDATES, now=now, history=_HISTORY) for now in self.times
        ]
        offers = [
            [offer for each in request.channels.values() for offer in each or ()] for request in self.requests
        ]
        self.items = np.array([[self.world.item_index[str(offer.id)] for offer in page] for page in offers])
        self._upstream = np.array([[offer.score for offer in page] for page in offers], dtype=float)
        self.channel = self.world.catalogue.channel[self.items[0]]
        self._users = [self.world.user_of(request) for request in self.requests]
        self.depth = rng.geometric(1 - self.world.population.patience[self._users])
        self.pointwise = np.array([self.scorer(page).pointwise for page in range(len(offers))], dtype=float)

    def workload(self, feed: FeedSettings) -> Workload:
        delay = feed.update_interval
        return Workload(feed, self.times, self.channel, self.pointwise, self.depth, delay, model=self.scorer)

    def truth(self, pages: slice, slots: Ints) -> Floats:
        """P(seen), then P(click | seen), each as [pages, slots]."""
        shown, ids = np.take_along_axis(self.items[pages], slots, axis=1), self.world.catalogue.ids
        truths = [
            self.world.truth(request, [ids[item] for item in items])
            for request, items in zip(self.requests[pages], shown, strict=True)
        ]
        return np.array(truths).transpose(1, 0, 2)

    def scorer(self, page: int) -> SlotScorer:
        request, user = self.requests[page], self._users[page]
        history = [self.world.item_index[str(name)] for name in (request.user or User()).history or ()]
        scoring = ScoringRequest(
            channels=self.world.channels,
            sizes=np.bincount(self.channel).tolist(),
            rows=self._rows[self.items[page]],
            scores=self._upstream[page],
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
    """The rivals go by PCR's scores, and are tuned on these very requests. mirec also uses CAR."""
    visits = Visits(bundle, pages, seed)
    bounds = dict(zip(visits.world.channels, SETTINGS[setting].bounds, strict=True))
    feed = feed_of(bounds, updates=24 * max(1, round(pages / _PAGES_PER_UPDATE / 24)))
    workload = visits.workload(feed)
    judge = Judge(workload, visits.pointwise)
    last_day = workload.between(*judge.windows[-1])
    rows = []
    for name in ("Fixed", "β-WPO", "HCA2E", DEFAULT):
        parameters = {} if name == DEFAULT else tuned(name, workload, judge)
        slots = run(workload, method(name, workload, parameters))
        rows.append(_row(setting, name, visits, workload, last_day, slots[last_day]))
    for row in rows:
        row.lift = row.click_rate / rows[0].click_rate - 1
    return rows


def _row(setting: str, name: str, visits: Visits, workload: Workload, pages: slice, slots: Ints) -> ModelRow:
    world = visits.world
    p_seen, p_click = visits.truth(pages, slots)
    counts = workload.exposures(pages, slots)
    deviation = np.abs(counts / counts.sum() / bounds_of(workload.feed).low - 1)
    return ModelRow(
        setting,
        name,
        deviation=dict(zip(world.channels, deviation.tolist(), strict=True)),
        click_rate=float((p_seen * p_click).sum() / p_seen.sum()),
        lift=0.0,
        share_by_slot={
            channel: ((p_seen * (visits.channel[slots] == index)).sum(axis=0) / p_seen.sum(axis=0)).tolist()
            for index, channel in enumerate(world.channels)
        },
        click_rate_by_slot=((p_seen * p_click).sum(axis=0) / p_seen.sum(axis=0)).tolist(),
    )
