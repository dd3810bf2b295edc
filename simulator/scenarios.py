"""The bounds and traffic conditions that allocation is tested under, and the target for each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.settings import ChannelSettings, FeedSettings
from mirec.settings.values import DAY_SECONDS
from simulator.catalogue import CHANNELS, ChannelKind
from simulator.workload import Workload
from simulator.world import FIRST_DAY, World, arrival_times, sigmoid

# The default size of a run: pages and price updates in each daily window, and the number of windows.
PAGES = 43_200
UPDATES = 288
DAYS = 2
# `late_events`, in update intervals: longer than any scenario's delay, or its events would be refused.
_LATE_EVENTS_UPDATES = 15
# The probability of scrolling on to the next slot. It is the same for every user, so P(seen) depends only on
# the slot, which makes the hindsight optimum a linear programme.
_P_SCROLL = 0.89
P_SEEN = _P_SCROLL ** np.arange(10)
_CANDIDATES_PER_CHANNEL = 10
# When a channel is split, each part's appeal is this much lower than the previous part's, in log-odds.
_SPLIT_APPEAL_STEP = 0.15

# A (floor, cap) pair for each channel.
Shares = Sequence[tuple[float, float]]


class Setting(NamedTuple):
    """The bounds of products, videos, live and ads, before and after an operator changes them."""

    bounds: Shares
    changed: Shares


_PAPER_1 = ((0.55, 1), (0.20, 1), (0.15, 1), (0.10, 1))
_PAPER_2 = ((0.70, 1), (0.15, 1), (0.10, 1), (0.05, 1))
SETTINGS = {
    "paper-1": Setting(_PAPER_1, _PAPER_2),
    "paper-2": Setting(_PAPER_2, _PAPER_1),
    "caps": Setting(
        ((0, 0.35), (0, 0.30), (0, 1), (0.10, 0.15)), ((0, 0.25), (0, 0.35), (0, 1), (0.12, 0.15))
    ),
}


class Target(NamedTuple):
    """A scenario's pass mark: minimum fraction of the optimal utility, and maximum relative floor miss."""

    utility: float
    floor_miss: float


# Most scenarios.
_STRICT = Target(0.99, 0.003)
# Few pages, or identical ones, which make shares hard to control finely.
_COARSE = Target(0.98, 0.01)
# Conditions that change during a window, which only the hindsight optimum knows in advance.
_SHIFTING = Target(0.96, 0.005)


@dataclass(frozen=True)
class Scenario:
    """The conditions of one simulated run."""

    title: str
    target: Target
    # Pages in each daily window.
    pages: int = PAGES
    # The scores that the methods get are scale × utility + shift.
    scale: float = 1
    shift: float = 0
    # How late exposures are counted, in update intervals.
    delay: float = 1
    # Each channel is split into this many, which share its bounds.
    split: int = 1
    # Every request has the same user and the same candidates.
    same_candidates: bool = False
    # Every candidate has the same utility.
    tied: bool = False
    # Each channel's appeal varies with the hour.
    drift: bool = False
    # These three happen on the last day: ten times the traffic, no candidates from the second channel
    # (videos), and a switch to `Setting.changed`.
    burst: bool = False
    outage: bool = False
    bounds_change: bool = False


SCENARIOS = {
    "steady": Scenario("steady", _STRICT),
    "small": Scenario("utilities × 0.05", _STRICT, scale=0.05),
    "large": Scenario("utilities × 1,000", _STRICT, scale=1000),
    "negative": Scenario("utilities below zero", _STRICT, shift=-5),
    "late": Scenario("logs 10 updates late", _STRICT, delay=10),
    "twelve": Scenario("12 channels", _STRICT, split=3),
    "thin": Scenario("2,000 pages a window", _COARSE, pages=2000),
    "same": Scenario("same candidates", _COARSE, same_candidates=True),
    "tied": Scenario("all scores tied", _COARSE, tied=True),
    "drift": Scenario("daily drift", _SHIFTING, drift=True),
    "burst": Scenario("10× burst", _SHIFTING, burst=True),
    "outage": Scenario("videos down for 20%", _SHIFTING, outage=True),
    "change": Scenario("bounds change at noon", _SHIFTING, bounds_change=True),
}
# When the burst, the outage and the change of bounds happen, in hours of the last day.
_BURST_HOURS = (18, 19)
_OUTAGE_HOURS = (12, 16.8)
_CHANGE_HOUR = 12


def feed_of(bounds: Mapping[str, tuple[float, float]], *, updates: int = UPDATES) -> FeedSettings:
    """Return feed settings with these (floor, cap) bounds and `updates` price updates a day."""
    channels = {name: ChannelSettings(min_share=low, max_share=high) for name, (low, high) in bounds.items()}
    interval = DAY_SECONDS / updates
    return FeedSettings.model_validate(
        {"channels": channels, "update_interval": interval, "late_events": _LATE_EVENTS_UPDATES * interval}
    )


def build_workload(
    scenario: Scenario, setting: Setting, seed: int, *, days: int = DAYS, updates: int = UPDATES
) -> tuple[Workload, Floats]:
    """Generate a scenario's workload, and the true utilities behind its scores as [pages, candidates]."""
    rng = np.random.default_rng(seed)
    kinds = _split_kinds(scenario.split)
    last_day = FIRST_DAY + (days - 1) * DAY_SECONDS
    times = arrival_times(rng, scenario.pages * days, days=days)
    hours = (times - last_day) / 3600
    if scenario.burst:
        # Nine more requests for each one in the burst's hours.
        extra = rng.uniform(
            *_BURST_HOURS, 9 * int(((hours >= _BURST_HOURS[0]) & (hours < _BURST_HOURS[1])).sum())
        )
        times = np.sort(np.append(times, last_day + 3600 * extra))
        hours = (times - last_day) / 3600
    channel = np.repeat(np.arange(len(kinds)), _CANDIDATES_PER_CHANNEL)
    items, utility = _candidates(scenario, World(seed, kinds=kinds), rng, channel, hours)
    if scenario.outage:
        utility[np.ix_((hours >= _OUTAGE_HOURS[0]) & (hours < _OUTAGE_HOURS[1]), channel == 1)] = -np.inf
    feed, changed = (feed_of(_split_bounds(kinds, shares), updates=updates) for shares in setting)
    workload = Workload(
        feed,
        times,
        channel,
        scenario.scale * utility + scenario.shift,
        depth=rng.geometric(1 - _P_SCROLL, len(times)),
        delay=scenario.delay * feed.update_interval,
        changes=[(last_day + 3600 * _CHANGE_HOUR, changed)] if scenario.bounds_change else [],
        items=items,
    )
    return workload, utility


def _candidates(
    scenario: Scenario, world: World, rng: np.random.Generator, channel: Ints, hours: Floats
) -> tuple[Ints, Floats]:
    """Draw users and candidates, and return the items and their click probabilities as [pages, candidates].

    Effects of the slot and of neighbouring items are left out.
    """
    pages = 1 if scenario.same_candidates or scenario.tied else len(hours)
    users = rng.integers(len(world.population.ids), size=(pages, 1))
    ranks = rng.integers(np.array(world.catalogue.sizes)[channel], size=(pages, len(channel)))
    items = world.catalogue.starts[channel] + ranks
    log_odds = world.log_odds(users, items, hours[:, None] if scenario.drift else None)
    if scenario.tied:
        log_odds[:] = log_odds.mean()
    copies = len(hours) // pages
    return items.repeat(copies, axis=0), sigmoid(log_odds).repeat(copies, axis=0)


def _split_kinds(split: int) -> list[ChannelKind]:
    if split == 1:
        return list(CHANNELS)
    return [
        replace(
            kind,
            name=f"{kind.name}{part + 1}",
            prefix=f"{kind.prefix}{part}-",
            appeal=kind.appeal - _SPLIT_APPEAL_STEP * part,
        )
        for kind in CHANNELS
        for part in range(split)
    ]


def _split_bounds(kinds: Sequence[ChannelKind], shares: Shares) -> dict[str, tuple[float, float]]:
    """Divide each channel's bounds equally among its parts. An uncapped channel's parts stay uncapped."""
    split = len(kinds) // len(shares)
    split_shares = [
        (low / split, high / split if high < 1 else 1) for low, high in shares for _ in range(split)
    ]
    return {kind.name: bounds for kind, bounds in zip(kinds, split_shares, strict=True)}
