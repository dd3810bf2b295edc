"""Measures the controller with twenty groups against the hindsight optimum."""

from dataclasses import replace

import numpy as np
from msgspec import Struct

from exposure_controller.pricing.bounds import ShareBounds, bounds_of, with_totals
from mirec.allocation import Window, window_at
from mirec.arrays import Floats, Ints
from mirec.settings import FeedSettings
from simulator.groups import item_features, with_groups
from simulator.hindsight import hindsight_optimum
from simulator.run import MirecMethod, run
from simulator.scenarios import P_SEEN, SCENARIOS, SETTINGS, UPDATES, build_workload
from simulator.workload import Workload
from simulator.world import World

GROUP_SCENARIOS = ("steady", "late", "drift")
TARGET_UTILITY = 0.98
TARGET_FLOOR_MISS = 0.01
TARGET_SPENT = 0.98


class GroupRow(Struct):
    """One run's worst window, the cold start included."""

    scenario: str
    setting: str
    seed: int
    # As a fraction of the hindsight optimum.
    utility: float
    # The largest shortfall against a `min_share` or a `min_total`, as a fraction of it.
    floor_miss: float
    # The least and the most that was spent of a budget, as fractions of it.
    least_spent: float
    most_spent: float
    caps_exceeded: int

    @property
    def met(self) -> bool:
        spent_well = self.least_spent >= TARGET_SPENT and self.most_spent <= 1
        holds = self.floor_miss <= TARGET_FLOOR_MISS and not self.caps_exceeded
        return self.utility >= TARGET_UTILITY and spent_well and holds


def grouped_workload(
    scenario: str, setting: str, pages: int, seed: int, *, days: int = 2, updates: int = UPDATES
) -> tuple[Workload, Floats]:
    """As `build_workload`, with the groups."""
    conditions = replace(SCENARIOS[scenario], pages=pages)
    workload, utility = build_workload(conditions, SETTINGS[setting], seed, days=days, updates=updates)
    return with_groups(workload, item_features(World(seed).catalogue, seed), pages * P_SEEN.sum()), utility


def run_with_groups(
    scenario: str, setting: str, pages: int, seed: int, *, updates: int = UPDATES
) -> GroupRow:
    workload, utility = grouped_workload(scenario, setting, pages, seed, updates=updates)
    slots = run(workload, MirecMethod(workload))
    windows = sorted({window_at(workload.feed, moment) for moment in workload.times[::10].tolist()})
    ratios, misses, least, most, exceeded = zip(
        *(_judge(workload, utility, slots, each) for each in windows), strict=True
    )
    return GroupRow(scenario, setting, seed, min(ratios), max(misses), min(least), max(most), sum(exceeded))


def used_in(workload: Workload, slots: Ints, window: Window) -> Floats:
    """Return what the items seen in a window used, as [constraints]."""
    pages = workload.between(*window)
    return np.append(workload.exposures(pages, slots[pages]), workload.used(pages, slots[pages]))


def window_bounds(feed: FeedSettings, pages: int) -> ShareBounds:
    """Return the bounds for each expected exposure of a window that has this many pages."""
    totals = np.array([(each.min_total, each.max_total) for each in feed.constraints]).T
    return with_totals(feed, bounds_of(feed), ShareBounds(*totals / (pages * P_SEEN.sum())))


def optimum_with_groups(workload: Workload, utility: Floats, pages: slice) -> float:
    bounds = window_bounds(workload.feed, pages.stop - pages.start)
    usage = workload.usage(np.arange(pages.start, pages.stop))
    return hindsight_optimum(utility[pages], workload.spans, P_SEEN, workload.feed, bounds, usage)


def _judge(
    workload: Workload, utility: Floats, slots: Ints, window: Window
) -> tuple[float, float, float, float, int]:
    """Return one window's figures, in the order of `GroupRow`."""
    pages = workload.between(*window)
    earned = np.where(slots[pages] >= 0, np.take_along_axis(utility[pages], slots[pages], axis=1), 0) @ P_SEEN
    used = used_in(workload, slots, window)
    exposures = used[: len(workload.feed.channels)].sum()
    min_share, max_share, min_total, max_total = np.array([each[2:] for each in workload.feed.constraints]).T
    floors = np.maximum(min_share * exposures, min_total)
    spent = (used / max_total)[max_total < np.inf]
    return (
        float(earned.sum()) / optimum_with_groups(workload, utility, pages),
        max(float((1 - used[floors > 0] / floors[floors > 0]).max()), 0.0),
        float(spent.min()),
        float(spent.max()),
        int((used > max_share * exposures)[max_share < 1].sum()),
    )
