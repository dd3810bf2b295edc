"""The paper's Table 3 and Figure 4: allocation with a trained model, measured by the true click rate."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import bounds_of
from mirec.arrays import Floats, Ints
from mirec.bundle import load_bundle
from mirec.page import SlotScorer
from mirec.settings import FeedSettings
from simulator.methods import DEFAULT, make_method, tune
from simulator.metrics import Evaluator
from simulator.run import run
from simulator.scenarios import DAYS, SETTINGS, feed_of
from simulator.scorers import TRUTH, BundleScorers, TrueScorer, draw_request
from simulator.workload import Workload
from simulator.world import World, arrival_times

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
        self._scorers = BundleScorers(load_bundle(bundle))
        self.times = arrival_times(rng, pages * DAYS, days=DAYS)
        self._drawn = [draw_request(self.world, rng, now) for now in self.times.tolist()]
        self.requests = [drawn.request for drawn in self._drawn]
        self.items = np.array([drawn.items for drawn in self._drawn])
        self.channel = self._drawn[0].channel
        self.depth = rng.geometric(1 - self.world.population.p_scroll[[drawn.user for drawn in self._drawn]])
        self.pointwise = np.array([self.scorer(page).pointwise for page in range(len(self.times))], float)

    def workload(self, feed: FeedSettings) -> Workload:
        """Return the requests as a workload whose exposures are counted one update late."""
        delay = feed.update_interval
        return Workload(feed, self.times, self.channel, self.pointwise, self.depth, delay, model=self.scorer)

    def with_truth(self, workload: Workload) -> Workload:
        """Return the workload with the world's own probabilities in place of the bundle's."""
        scores = np.array([TrueScorer(drawn).pointwise for drawn in self._drawn])
        return replace(workload, scores=scores, model=lambda page: TrueScorer(self._drawn[page]))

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
        return self._scorers(self._drawn[page]).full(np.arange(len(self.channel)))


def paper_feed(world: World, setting: str, pages: int) -> FeedSettings:
    """The world's feed under one of the paper's settings, for so many pages a day."""
    bounds = dict(zip(world.channels, SETTINGS[setting].bounds, strict=True))
    return feed_of(bounds, updates=24 * max(1, round(pages / _PAGES_PER_UPDATE / 24)))


def compare_with_model(bundle: Path, setting: str, pages: int, seed: int) -> list[ModelRow]:
    """Run mirec and three baselines on the same model-scored requests, and return a row for each.

    The baselines use PCR's scores, and are tuned on these same requests. mirec also uses CAR. The last row
    is the ceiling: mirec's prices with the true probabilities.
    """
    scored = ScoredRequests(bundle, pages, seed)
    workload = scored.workload(paper_feed(scored.world, setting, pages))
    evaluator = Evaluator(workload, scored.pointwise)
    last_day = workload.between(*evaluator.windows[-1])
    rows = []
    for name in ("Fixed", "β-WPO", "HCA2E", DEFAULT):
        parameters = {} if name == DEFAULT else tune(name, workload, evaluator)
        slots = run(workload, make_method(name, workload, parameters))
        rows.append(_row(setting, name, scored, workload, last_day, slots[last_day]))
    knowing = scored.with_truth(workload)
    slots = run(knowing, make_method(DEFAULT, knowing, {}))
    rows.append(_row(setting, TRUTH, scored, workload, last_day, slots[last_day]))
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
