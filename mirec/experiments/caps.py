"""Finds the caps that a fixed or an incumbent arm exceeds. mirec does not hold such an arm to them."""

import math
from collections.abc import Iterator, Mapping
from itertools import cycle, islice

from mirec.settings import FeedSettings
from mirec.settings.experiments import ArmSettings
from mirec.settings.feasibility import TOLERANCE
from mirec.wire.completeness import Completeness
from mirec.wire.experiments import ArmReport, OverCap

# An arm's measured shares are used once it has this many pages' worth of exposures.
_MIN_PAGES = 20
# While the feed keeps to a cap, a measured share must exceed it by this many standard deviations.
_DEVIATIONS = 3


def arms_over_caps(
    feed: FeedSettings,
    arms: Mapping[str, ArmSettings],
    reports: Mapping[str, ArmReport] | None = None,
    window: Completeness | None = None,
) -> Iterator[OverCap]:
    """feed: with its live bounds. window: the whole feed's open one."""
    for name, arm in arms.items():
        if arm.blend == "mirec":
            continue
        report = reports[name] if reports else None
        measured = report if report and report.exposures >= _MIN_PAGES * feed.page_size else None
        for channel, share in (measured.shares if measured else _slot_shares(feed, arm)).items():
            cap = feed.channels[channel].max_share
            is_broken = bool(
                window and window.channels[channel].exposures > cap * window.exposures + feed.page_size
            )
            chance = math.sqrt(cap * (1 - cap) / measured.exposures) if measured and not is_broken else 0
            if share > cap + _DEVIATIONS * chance + TOLERANCE:
                yield OverCap(
                    name, channel, share, cap, is_broken, _describe(name, channel, share, cap, is_broken)
                )
        yield from _groups_over_caps(name, window, feed.page_size) if window else ()


def _groups_over_caps(arm: str, window: Completeness, page_size: int) -> Iterator[OverCap]:
    """Such an arm's groups are not counted apart, so only a cap that the whole feed has broken is told."""
    for name, group in window.groups.items():
        if group.exposures > group.max_share * window.exposures + page_size:
            detail = (
                f"The feed gives {name} {group.share:.1%}, above its cap of {group.max_share:.1%}. "
                f"mirec does not hold arm {arm} to it, and its own pages have not made up for that."
            )
            yield OverCap(arm, name, group.share, group.max_share, True, detail)


def _slot_shares(feed: FeedSettings, arm: ArmSettings) -> dict[str, float]:
    page = list(islice(cycle(arm.slots), feed.page_size))
    return {channel: page.count(channel) / len(page) for channel in dict.fromkeys(page)}


def _describe(arm: str, channel: str, share: float, cap: float, is_broken: bool) -> str:
    cause = f"Arm {arm} gives {channel} {share:.1%}, above the feed's cap of {cap:.1%}."
    if is_broken:
        return f"{cause} The feed is over that cap in this window, and mirec's pages have not made up for it."
    return (
        f"{cause} mirec's pages show less of {channel} to make up for it, though no arm goes below its "
        "floor. That affects the lift, and may not be enough to hold the cap."
    )
