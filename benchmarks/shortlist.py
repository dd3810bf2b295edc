"""python -m benchmarks.shortlist [--bundle BUNDLE] [--linear-part] [--logs LOGS] [--pages N] [--seed S]

Measures what scoring in two stages loses against scoring every candidate. By default it fills simulated pages
with the demo's bundle. With --logs it gives the NDCG of those logs' pages instead.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mirec_cli
from mirec.bundle import Bundle, RequestScorers, ScoringRequest, load_bundle
from mirec.bundle.light import linear_part
from mirec.logs.reading import read_pages
from mirec.logs.records import LoggedPage
from mirec.page import Candidates, Page, PageRules, PricesAndQuotas, Shortlist, fill_page
from mirec.settings import FeedSettings
from mirec.settings.feeds import SHORTLIST_PER_SLOT
from mirec.settings.values import DAY_SECONDS
from mirec.wire.rank import User
from models.evaluation.report import page_ndcg
from models.evaluation.scoring import PageScorer
from simulator.world import World

DEMO_BUNDLE = Path(mirec_cli.__file__).parent / "demo" / "bundle"
_RULES = {
    "max_repeats": {"author": 2, "shop": 2},
    "channels": {
        "products": {"max_run": 3, "reserved_slots": [0]},
        "videos": {},
        "live": {},
        "ads": {"earliest_slot": 1, "min_gap": 2, "max_per_page": 2},
    },
}


@dataclass(frozen=True)
class ShortlistCase:
    """A kind of request. Each page's prices are drawn around 0, with `price_noise` × its mean utility."""

    candidates: int = 300
    page_size: int = 10
    price_noise: float = 0.2
    rules: PageRules = field(default_factory=PageRules)
    weights: dict[str, float] = field(default_factory=lambda: {"click": 1.0})


CASES = {
    "no prices": ShortlistCase(price_noise=0),
    "prices": ShortlistCase(),
    "prices and rules": ShortlistCase(rules=PageRules.from_settings(FeedSettings.model_validate(_RULES))),
    "clicks, stay and purchases": ShortlistCase(weights={"click": 1.0, "stay": 0.01, "purchase": 0.1}),
    "3,000 candidates": ShortlistCase(candidates=3000),
    "pages of 1": ShortlistCase(page_size=1),
    "pages of 30": ShortlistCase(page_size=30),
}


class Losses(NamedTuple):
    """The fractions lost of the objective: Σ P(seen) × (utility − price), by the full model."""

    shortlist: float
    light_alone: float
    # The fraction of pages whose shortlist was widened.
    widened: float
    # On the pages of the calibrated light scorer alone: its utilities over the full model's.
    light_over_full: float


class SimulatedPages:
    """Fills pages of the simulated world in each way, and judges them all by the full model."""

    def __init__(self, bundle: Bundle, seed: int) -> None:
        self._bundle = bundle
        self._world = world = World()
        self._rng = np.random.default_rng(seed)
        self._features = [record.features or {} for record in world.item_records()]
        self._rows = bundle.item_rows(world.catalogue.ids, self._features)

    def losses(self, case: ShortlistCase, pages: int, per_slot: int) -> Losses:
        best, shortlisted, light, widened, promised, delivered = np.sum(
            [self._compare(case, per_slot) for _ in range(pages)], axis=0
        )
        return Losses(1 - shortlisted / best, 1 - light / best, widened / pages, promised / delivered)

    def _compare(self, case: ShortlistCase, per_slot: int) -> tuple[float, ...]:
        request, candidates = self._request(case)
        scorers = RequestScorers(self._bundle, request, case.weights)
        everyone = np.arange(len(request.rows))
        columns = list(scorers.pcr_chunks(everyone))
        level = np.sort(scorers.full(everyone, columns).pointwise)[-case.page_size :].mean()
        prices = self._rng.normal(0, case.price_noise * level, len(request.sizes))
        pricing = PricesAndQuotas(prices - prices.mean())

        def judge(slots: Sequence[int]) -> tuple[float, float]:
            """Return a page's objective, and the sum of its utilities."""
            scorer = scorers.full(everyone, columns)
            objective = total = 0.0
            for slot, candidate in enumerate(slots):
                utility, seen = scorer.score(slot)
                objective += seen[candidate] * (
                    utility[candidate] - pricing.prices[candidates.channel[candidate]]
                )
                total += utility[candidate]
                scorer.place(candidate)
            return objective, total

        best, light = (
            fill_page(scorer, candidates, pricing, case.rules, page_size=case.page_size)
            for scorer in (scorers.full(everyone, columns), scorers.light_for_page())
        )
        shortlist = Shortlist(
            scorers.light(), candidates, pricing, case.rules, page_size=case.page_size, per_slot=per_slot
        )
        widened = False
        while (page := shortlist.fill(full := scorers.full(shortlist.targets), pricing)) is None:
            widened = True
        scorers.calibrate_light(full, page.slots)
        light_objective, delivered = judge(light.slots)
        return (
            judge(best.slots)[0],
            judge(page.slots)[0],
            light_objective,
            widened,
            sum(light.utility),
            delivered,
        )

    def _request(self, case: ShortlistCase) -> tuple[ScoringRequest, Candidates]:
        world = self._world
        now = self._rng.uniform(0, DAY_SECONDS)
        request = world.request(
            self._rng, candidates=case.candidates, now=now, history=int(self._rng.integers(51))
        )
        lists = [request.channels[name] or [] for name in world.channels]
        items = [world.item_index[str(candidate.id)] for offered in lists for candidate in offered]
        user = world.user_of(request)
        scoring = ScoringRequest(
            channels=world.channels,
            sizes=[len(offered) for offered in lists],
            rows=self._rows[items],
            scores=np.array([candidate.score for offered in lists for candidate in offered], float),
            history_rows=self._rows[
                [world.item_index[str(each)] for each in (request.user or User()).history or ()]
            ],
            user_id=world.population.ids[user],
            user_features=world.population.features(user),
            context=request.context or {},
            timestamp=now,
            earlier_rows=self._rows[:0],
            earlier_channels=(),
        )

        def values_of(feature: str, candidate: int) -> list[str]:
            value = self._features[items[candidate]].get(feature)
            return [] if value is None else [str(value)]

        channel = np.arange(len(lists)).repeat(scoring.sizes)
        return scoring, Candidates(channel, np.ones(len(items), bool), None, values_of)


class _LightPageScorer(PageScorer):
    """Orders logged pages by the light scorer alone."""

    def fill(self, page: LoggedPage, page_size: int, among: Sequence[int] | None = None) -> Page:
        utility, seen = RequestScorers(self._bundle, self.request(page), self._weights).light().score(0)
        best_first = (-utility * seen).argsort(kind="stable").tolist()
        return Page(page_size, [each for each in best_first if among is None or each in among][:page_size])


def _print_ndcg(bundle: Bundle, logs: Path, per_slot: int) -> None:
    weights = {"click": 1.0}
    scorers = {
        "all scored": PageScorer(bundle, weights, "all"),
        "two stages": PageScorer(bundle, weights, per_slot),
        "the light scorer alone": _LightPageScorer(bundle, weights),
    }
    for name, scorer in scorers.items():
        by_page = [page_ndcg(scorer, page, "click") for page in read_pages(logs)]
        print(f"{name}: NDCG@10 {np.mean([each for each in by_page if each is not None]):.4f}")


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--bundle", type=Path, default=DEMO_BUNDLE)
    parser.add_argument("--linear-part", action="store_true", help="ignore the bundle's trained light scorer")
    parser.add_argument("--logs", type=Path)
    parser.add_argument("--pages", type=int, default=2000, help="pages of 300 candidates in each case")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--per-slot", type=int, default=SHORTLIST_PER_SLOT)
    arguments = parser.parse_args()

    def load() -> Bundle:
        bundle = load_bundle(arguments.bundle)
        if arguments.linear_part:
            bundle.light_weights = linear_part(bundle.arrays)
        return bundle

    if arguments.logs:
        _print_ndcg(load(), arguments.logs, arguments.per_slot)
        return
    for name, case in CASES.items():
        pages = SimulatedPages(load(), arguments.seed)
        losses = pages.losses(case, arguments.pages * 300 // case.candidates, arguments.per_slot)
        print(
            f"{name:>27}: the shortlist loses {losses.shortlist:.3%}, and is widened on "
            f"{losses.widened:.1%} of pages; the light scorer alone loses {losses.light_alone:.2%}, "
            f"and scores {losses.light_over_full:.3f} × full"
        )


if __name__ == "__main__":
    main()
