"""The bounds and the conditions that allocation is tried under, and what it must achieve in each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.settings import ChannelSettings, FeedSettings
from mirec.settings.feeds import DAY_SECONDS
from simulator.catalogue import CHANNELS, ChannelKind
from simulator.workload import Workload
from simulator.world import FIRST_DAY, World, arrival_times, chance

PAGES, UPDATES, DAYS = 43_200, 288, 2
# P(seen) by slot, the same for everyone: that makes the hindsight optimum a linear programme.
_SCROLL_ON = 0.89
P_SEEN = _SCROLL_ON ** np.arange(10)
_CANDIDATES_PER_CHANNEL = 10

Shares = Sequence[tuple[float, float]]


class Setting(NamedTuple):
    """The floor and cap of products, videos, live and ads, and what an operator changes them to."""

    bounds: Shares
    changed: Shares


_FIRST = ((0.55, 1), (0.20, 1), (0.15, 1), (0.10, 1))
_SECOND = ((0.70, 1), (0.15, 1), (0.10, 1), (0.05, 1))
SETTINGS = {
    "paper-1": Setting(_FIRST, _SECOND),
    "paper-2": Setting(_SECOND, _FIRST),
    "caps": Setting(
        ((0, 0.35), (0, 0.30), (0, 1), (0.10, 0.15)), ((0, 0.25), (0, 0.35), (0, 1), (0.12, 0.15))
    ),
}


class Target(NamedTuple):
    """The least part of the optimum's utility, and the worst relative miss of a floor."""

    utility: float
    floor_miss: float


_EASY, _COARSE, _SHIFTING = Target(0.99, 0.003), Target(0.98, 0.01), Target(0.96, 0.005)


@dataclass(frozen=True)
class Scenario:
    title: str
    target: Target
    pages: int = PAGES
    # The methods are told scale × utility + shift.
    scale: float = 1
    shift: float = 0
    # In updates.
    delay: float = 1
    # Each channel is split into this many, which share its bounds.
    split: int = 1
    same_candidates: bool = False
    tied: bool = False
    drift: bool = False
    # These three befall the last day.
    burst: bool = False
    outage: bool = False
    bounds_change: bool = False


SCENARIOS = {
    "steady": Scenario("steady", _EASY),
    "small": Scenario("utilities × 0.05", _EASY, scale=0.05),
    "large": Scenario("utilities × 1,000", _EASY, scale=1000),
    "negative": Scenario("utilities below zero", _EASY, shift=-5),
    "late": Scenario("logs 10 updates late", _EASY, delay=10),
    "twelve": Scenario("12 channels", _EASY, split=3),
    "thin": Scenario("2,000 pages a window", _COARSE, pages=2000),
    "same": Scenario("same candidates", _COARSE, same_candidates=True),
    "tied": Scenario("all scores tied", _COARSE, tied=True),
    "drift": Scenario("daily drift", _SHIFTING, drift=True),
    "burst": Scenario("10× burst", _SHIFTING, burst=True),
    "outage": Scenario("videos down for 20%", _SHIFTING, outage=True),
    "change": Scenario("bounds change at noon", _SHIFTING, bounds_change=True),
}
# Hours of the last day.
_BURST, _OUTAGE, _CHANGE = (18, 19), (12, 16.8), 12


def feed_of(bounds: Mapping[str, tuple[float, float]], *, updates: int = UPDATES) -> FeedSettings:
    channels = {name: ChannelSettings(min_share=low, max_share=high) for name, (low, high) in bounds.items()}
    return FeedSettings.model_validate({"channels": channels, "update_interval": DAY_SECONDS / updates})


def build(
    scenario: Scenario, setting: Setting, seed: int, *, days: int = DAYS, updates: int = UPDATES
) -> tuple[Workload, Floats]:
    """The workload, and the true utilities behind its scores, as [pages, candidates]."""
    rng = np.random.default_rng(seed)
    kinds = _split_kinds(scenario.split)
    last_day = FIRST_DAY + (days - 1) * DAY_SECONDS
    times = arrival_times(rng, scenario.pages * days, days=days)
    hours = (times - last_day) / 3600
    if scenario.burst:
        extra = rng.uniform(*_BURST, 9 * int(((hours >= _BURST[0]) & (hours < _BURST[1])).sum()))
        times = np.sort(np.append(times, last_day + 3600 * extra))
        hours = (times - last_day) / 3600
    channel = np.repeat(np.arange(len(kinds)), _CANDIDATES_PER_CHANNEL)
    utility = _utilities(scenario, World(seed, kinds=kinds), rng, channel, hours)
    if scenario.outage:
        utility[np.ix_((hours >= _OUTAGE[0]) & (hours < _OUTAGE[1]), channel == 1)] = -np.inf
    feed, changed = (feed_of(_split_bounds(kinds, shares), updates=updates) for shares in setting)
    workload = Workload(
        feed,
        times,
        channel,
        scenario.scale * utility + scenario.shift,
        depth=rng.geometric(1 - _SCROLL_ON, len(times)),
        delay=scenario.delay * feed.update_interval,
        changes=[(last_day + 3600 * _CHANGE, changed)] if scenario.bounds_change else [],
    )
    return workload, utility


def _utilities(
    scenario: Scenario, world: World, rng: np.random.Generator, channel: Ints, hours: Floats
) -> Floats:
    """The world's click probabilities, leaving out what depends on the rest of the page."""
    pages = 1 if scenario.same_candidates or scenario.tied else len(hours)
    users = rng.integers(len(world.population.ids), size=(pages, 1))
    ranks = rng.integers(np.array(world.catalogue.sizes)[channel], size=(pages, len(channel)))
    log_odds = world.log_odds(
        users, world.catalogue.starts[channel] + ranks, hours[:, None] if scenario.drift else None
    )
    if scenario.tied:
        log_odds[:] = log_odds.mean()
    return np.repeat(chance(log_odds), len(hours) // pages, axis=0)


def _split_kinds(split: int) -> list[ChannelKind]:
    if split == 1:
        return list(CHANNELS)
    return [
        replace(
            kind,
            name=f"{kind.name}{part + 1}",
            prefix=f"{kind.prefix}{part}-",
            appeal=kind.appeal - 0.15 * part,
        )
        for kind in CHANNELS
        for part in range(split)
    ]


def _split_bounds(kinds: Sequence[ChannelKind], shares: Shares) -> dict[str, tuple[float, float]]:
    split = len(kinds) // len(shares)
    each = [(low / split, high / split if high < 1 else 1) for low, high in shares for _ in range(split)]
    return {kind.name: bounds for kind, bounds in zip(kinds, each, strict=True)}
