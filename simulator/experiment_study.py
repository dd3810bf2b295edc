"""The paper's Table 4: an A/B test of mirec against fixed slots, beside the true lift."""

from collections import Counter
from pathlib import Path

import numpy as np
from msgspec import Struct

from mirec.experiments.assignment import Assigner
from mirec.experiments.report import build_report
from mirec.experiments.tally import Tally, Unit
from mirec.page import Candidates
from mirec.page.fixed import fixed_slots
from mirec.settings.experiments import ArmSettings, ExperimentSettings
from mirec.wire.events import EXPOSURE
from mirec.wire.rank import User
from simulator.methods import DEFAULT, make_method
from simulator.model_study import ScoredRequests, paper_feed
from simulator.run import run
from simulator.world import Reaction

_EXPERIMENT = "simulated"
_CONTROL = "fixed"
_TREATMENT = "mirec"
# These give each channel about its floor in the paper's first setting.
_SLOTS = (
    "products",
    "videos",
    "products",
    "live",
    "products",
    "ads",
    "products",
    "videos",
    "live",
    "products",
)
_METRICS = {
    "click_count": "Clicks for each user",
    "click_rate": "Click rate",
    "purchase_value": "Purchases' value for each user",
    "stay_value": "Stay time for each user",
}


class LiftRow(Struct):
    """One metric as the experiment's report gives it, and the lift that it truly has."""

    metric: str
    title: str
    fixed: float | None
    mirec: float | None
    lift: float | None
    low: float | None
    high: float | None
    true_lift: float


def compare_in_experiment(bundle: Path, pages: int, seed: int) -> list[LiftRow]:
    """Assign the users, draw their reactions to their arms' pages, and report as a running feed does.

    Each request is also filled by the other arm. The true lift is in the expected outcomes of all pages.
    """
    scored = ScoredRequests(bundle, pages, seed)
    world = scored.world
    arms = {_CONTROL: ArmSettings(blend="fixed", slots=_SLOTS), _TREATMENT: ArmSettings()}
    experiment = ExperimentSettings(control=_CONTROL, arms=arms)
    feed = paper_feed(world, "paper-1", pages).model_copy(update={"experiments": {_EXPERIMENT: experiment}})
    workload = scored.workload(feed)
    candidates = Candidates(scored.channel, np.ones(len(scored.channel), bool))
    fixed = fixed_slots([world.channels.index(name) for name in _SLOTS], candidates, feed.page_size)
    blended = run(workload, make_method(DEFAULT, workload, {}))

    assigner = Assigner(str(seed), _EXPERIMENT, experiment)
    rng = np.random.default_rng([seed, 1])
    tallies = {arm: Tally() for arm in arms}
    expected = {arm: Counter[str]() for arm in arms}
    for request, items, slots in zip(scored.requests, scored.items, blended, strict=True):
        assignment = assigner.assign(str((request.user or User()).id), None, "")
        assert assignment is not None
        assert assignment.unit is not None
        for arm, page in ((_CONTROL, items[fixed]), (_TREATMENT, items[slots[slots >= 0]])):
            ids = [world.catalogue.ids[item] for item in page]
            expected[arm].update(world.expected_outcomes(request, ids))
            if arm == assignment.arm:
                _tally_page(tallies[arm], assignment.unit, world.react(rng, request, ids))

    report = build_report(_EXPERIMENT, feed, tallies)
    rows = []
    for metric, title in _METRICS.items():
        control, result = (report.arms[arm].metrics.get(metric) for arm in (_CONTROL, _TREATMENT))
        if control and result:
            truth = _true_value(expected[_TREATMENT], metric) / _true_value(expected[_CONTROL], metric) - 1
            rows.append(
                LiftRow(
                    metric, title, control.value, result.value, result.lift, result.low, result.high, truth
                )
            )
    return rows


def _tally_page(tally: Tally, unit: Unit, reactions: list[Reaction]) -> None:
    tally.add_page(unit)
    for reaction in reactions:
        for kind, value in {EXPOSURE: None, **reaction.actions}.items() if reaction.seen else ():
            tally.of(unit.bucket).add_outcome(kind, reaction.channel, value or 0)


def _true_value(expected: Counter[str], metric: str) -> float:
    return (
        expected["click_count"] / expected["exposure_count"] if metric == "click_rate" else expected[metric]
    )
