"""Tracks the current window's exposures, counted and in flight, and the headroom left under each cap."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, ShareBounds, bounds_of
from exposure_controller.pricing.forecast.in_flight import combine
from exposure_controller.pricing.forecast.traffic import TrafficForecast
from exposure_controller.pricing.forecast.worker_reports import ReportDelta
from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.state import PricerState
from exposure_controller.pricing.totals import TotalsProgress, horizon_of
from mirec.allocation import window_at
from mirec.allocation.estimates import ViewEstimate
from mirec.allocation.messages import (
    CAP_SAFETY,
    WORST_DEVIATION,
    always_seen,
    catch_up_limit,
    served_ceiling,
)
from mirec.allocation.receipts import EntryId
from mirec.arrays import Floats
from mirec.settings import FeedSettings

Exposures = Mapping[int, Mapping[str, int]]

# The updates' worth of pages that workers serve beyond the counts before the next snapshot reaches them.
_UNREPORTED_UPDATES = 1.5
# The mere chance that a channel's low view rate is due to late views may not hold it under this multiple of
# its floor. The excess over 1 is room for the price to work in.
_FLOOR_ROOM = 1.05
# Prices aim at no more than this fraction of a ceiling, so that they choose the pages and not the cut-off.
_CEILING_AIM = 0.95
# A count of a few late views is skewed, so its upper limit is this many views above a normal variable's. This
# is the normal power approximation for a Poisson count.
_SKEW_VIEWS = (CAP_SAFETY**2 - 1) / 6


class Counts(NamedTuple):
    """What the partitions' consumers have stored, each at one point of its stream."""

    # By window start, then by channel.
    exposures: Exposures
    # Of the partitions that have had receipts; None where estimating failed.
    estimates: Sequence[ViewEstimate | None] = ()
    # By partition: the last stream entry counted.
    cursors: Sequence[EntryId] = ()
    # The age of the oldest unread entry, in seconds.
    lag: float = 0.0
    # Of the groups and costs: by window start, then by constraint key.
    usage: Mapping[int, Mapping[str, float]] = {}


class CapBudget:
    """Combines the counts, view estimates and traffic forecast into the window's `WindowProgress`.

    At each update, call `observe` and then `progress` and `totals`. Arrays are [constraints].
    """

    def __init__(self, feed: FeedSettings, state: PricerState | None, now: float) -> None:
        self._channels = list(feed.channels)
        self._usage_keys = feed.usage_keys
        self._size = len(feed.constraints)
        self.window = window_at(feed, now)
        # A controller that takes over mid-window goes on from the last one's caps and exemptions.
        same_window = state if state and state.window_start == self.window.start else None
        kept = [same_window and same_window.of(constraint) for constraint in feed.constraints]
        self.caps = np.array([each.max_share if each else np.nan for each in kept])
        self.exempt = np.array([each.exempt if each else 0.0 for each in kept])
        # None until view rates have been measured.
        self.rates = always_seen(len(self._channels)) if feed.count == "served" else None
        # The longest of the channels' median delays from serving to counting, in seconds.
        self._delay = 0.0
        self.views = combine([], self._size, self.window.start)
        self.knows_in_flight = False
        self.traffic = TrafficForecast(feed, state.traffic_shape if state else [])
        self._counts: dict[int, Floats] | None = None
        self._removed = 0.0
        self._seen_part = 1.0

    @property
    def weights(self) -> Floats:
        """P(seen), as [channels, TRACKED_SLOTS]."""
        return (self.rates or always_seen(len(self._channels))).weights()

    def observe(self, now: float, feed: FeedSettings, counts: Counts, delta: ReportDelta) -> Floats:
        """Take in an update's counts and reports, and return the new use of each constraint."""
        if not self.window.start <= now < self.window.end:
            self.window = window_at(feed, now)
            self.exempt = np.zeros(self._size)
        # While channels or groups are being added or removed, some partitions may go by other settings.
        estimates = [
            each
            for each in counts.estimates
            if each and each.channels == self._channels and each.usage_keys == self._usage_keys
        ]
        self.knows_in_flight = len(estimates) == len(counts.estimates)
        self.views = combine(estimates, self._size, self.window.start)
        if estimates:
            self.rates = self.views.rates
            delays = [channel.delay for channel in self.views.by_channel[: len(self._channels)]]
            self._delay = max(filter(None, delays), default=self._delay)
        self.traffic.add(now, self.window, float(delta.served.sum()))
        if delta.served.any():
            self._seen_part = float((delta.served * self.weights).sum() / delta.served.sum())
        current = counts.exposures.get(self.window.start, {})
        self._removed = sum(count for name, count in current.items() if name not in feed.channels)
        return self._newly_seen(counts)

    def progress(self, now: float, feed: FeedSettings, workers: int) -> WindowProgress:
        """Return the window's state.

        headroom = safe share × total − committed − doubtful + exempt − CAP_SAFETY × deviation
        """
        views = self.views
        counted = (self._counts or {}).get(self.window.start, np.zeros(self._size))
        committed = counted + views.in_flight
        channels = slice(len(self._channels))
        total = committed[channels].sum() + self._removed
        bounds = bounds_of(feed)
        caps = bounds.high
        # Doubtful exposures are taken to come if that leaves less room, and otherwise not.
        left = (
            caps * total - committed + np.minimum(caps * views.doubtful[channels].sum() - views.doubtful, 0)
        )
        changed = ~np.isnan(self.caps) & (self.caps != caps)
        self.exempt = np.where(changed, np.maximum(-left, 0), self.exempt)
        self.caps = caps
        per_update = self._seen_part * self.traffic.per_update
        shares = committed / max(committed[channels].sum(), 1)
        unreported = _UNREPORTED_UPDATES * per_update * np.minimum(caps, shares)
        deviation = self._deviation(unreported)
        margin = CAP_SAFETY * deviation
        lowered, for_floor = self._lowered_caps(bounds)
        # A floor gets its room, and the margin that it is aimed above, but never the cap's own margin.
        beyond_floor = (caps - for_floor) * total - margin * (for_floor > bounds.low)
        reserve = np.minimum((caps - lowered) * total + margin, np.maximum(beyond_floor, margin))
        headroom = left + self.exempt - reserve
        by_depth = None if self.rates else self._headroom_by_depth()
        if by_depth is not None:
            headroom = np.minimum(headroom, by_depth[:, -1]) if views.served.any() else headroom
            deviation = WORST_DEVIATION * np.sqrt(views.served.sum(axis=1))
        safe_shares = np.maximum(lowered, for_floor)
        matures = np.array([channel.mature_at < self.window.end for channel in views.by_channel])
        return WindowProgress(
            channels=len(self._channels),
            counted=counted,
            committed=committed,
            removed=self._removed,
            headroom=headroom,
            headroom_by_depth=by_depth,
            overdue=views.in_flight * [channel.overdue for channel in views.by_channel],
            unmeasured=committed * [channel.tail_factor - 1 for channel in views.by_channel],
            safe_shares=safe_shares,
            closing_caps=np.where(matures, caps, safe_shares),
            limits=self._limits(feed, committed),
            deviation=deviation,
            unreported=unreported,
            exempt=self.exempt,
            # Exposures that are stamped after their page was served can count towards the next window.
            remaining=self._seen_part * self.traffic.remaining(now + views.stamp_lag, self.window),
            per_update=per_update,
            workers=workers,
        )

    def totals(
        self, now: float, feed: FeedSettings, progress: WindowProgress, part: float, unit: Floats
    ) -> TotalsProgress:
        """Return the state of the totals, of which this `part` is to be had.

            at most = committed × the most that views may yet grow by + doubtful + margin
            margin = CAP_SAFETY × deviation + _SKEW_VIEWS × unit, but at most twice the first term

        While view rates are unknown, every item that was served is taken to be seen.
        """
        views = self.views
        low, high = np.array([(each.min_total, each.max_total) for each in feed.constraints], float).T
        deviation = np.sqrt(views.total_variance)
        if self.rates:
            factors = [each.total_factor for each in views.by_channel]
            margin = CAP_SAFETY * deviation
            at_most = progress.committed * factors + margin + np.minimum(_SKEW_VIEWS * unit, margin)
        else:
            at_most = np.maximum(progress.committed, views.served.sum(axis=1))
        np.multiply(high, part, out=high, where=high < np.inf)
        at_most += np.maximum(views.doubtful, 0)
        items = self.traffic.remaining(now + views.stamp_lag, self.window, recovers=True)
        horizon = horizon_of(feed, self._seen_part * items, progress.per_update, self._delay)
        return TotalsProgress(part * low, high, at_most, deviation, unit, horizon)

    def _deviation(self, unreported: Floats) -> Floats:
        """Return the standard deviation of each channel's exposures that are in flight or `unreported`."""
        if self.rates is None:
            return np.zeros(self._size)
        variances = [self.rates.variance(channel, count) for channel, count in enumerate(unreported.tolist())]
        return np.asarray(np.sqrt(self.views.variance + variances))

    def _lowered_caps(self, bounds: ShareBounds) -> tuple[Floats, Floats]:
        """Return the shares that keep to the caps at the highest view rates possible, and those floors need.

        The second is limited by the tail of a channel's delays: where that is in doubt, its cap wins.
        """
        highest, with_tail = np.array(
            [(each.max_factor, each.tail_factor) for each in self.views.by_channel]
        ).T
        for_floor = np.minimum(_FLOOR_ROOM * bounds.low, _scaled(bounds.high, 1 / with_tail))
        return _scaled(bounds.high, 1 / highest), for_floor

    def _headroom_by_depth(self) -> Floats:
        """Return the headroom if people saw only a page's first slot, its first two, and so on."""
        down_to = self.views.served.cumsum(axis=1)
        left = self.caps[:, None] * down_to[: len(self._channels)].sum(axis=0) - down_to
        # What was served before a cap was lowered is exempt at every depth, in proportion.
        exempt = self.exempt[:, None] * down_to / np.maximum(down_to[:, -1:], 1)
        return np.asarray(left + exempt - CAP_SAFETY * WORST_DEVIATION * np.sqrt(down_to))

    def _limits(self, feed: FeedSettings, committed: Floats) -> ShareBounds:
        """Return the most that each channel may be promoted to, and the most that it may be allowed.

        Both limit its share of the served slots, and are converted to shares of exposures.
        """
        constraints = feed.constraints
        low = np.array([catch_up_limit(each.min_share) for each in constraints])
        ceilings = np.array([served_ceiling(each.min_share, each.max_share) for each in constraints])
        high = np.where((ceilings < 1) & (feed.count == "viewed"), _CEILING_AIM * ceilings, 1)
        parts = np.array([channel.seen_part or self._seen_part for channel in self.views.by_channel])
        items = committed / np.maximum(parts, EPSILON)
        channels = slice(len(self._channels))
        other_views = np.maximum(committed[channels].sum() - committed, 0)
        others = (other_views + self._seen_part) / (np.maximum(items[channels].sum() - items, 0) + 1)
        relative = np.clip(parts / np.maximum(others, EPSILON), EPSILON, 1)
        return ShareBounds(_scaled(low, relative), _scaled(high, relative))

    def _newly_seen(self, counts: Counts) -> Floats:
        """Return each constraint's new use: none at the first update, nor where Redis has lost some."""
        before = self._counts
        self._counts = {
            start: np.array(
                [exposures.get(name, 0) for name in self._channels]
                + [counts.usage.get(start, {}).get(key, 0) for key in self._usage_keys],
                dtype=float,
            )
            for start, exposures in counts.exposures.items()
        }
        seen = np.zeros(self._size)
        if before is not None:
            for start, counted in self._counts.items():
                seen += np.maximum(counted - before.get(start, 0), 0)
        return seen


def _scaled(shares: Floats, factors: Floats) -> Floats:
    """Return what each share becomes if its own channel's exposures are multiplied by its factor."""
    return np.asarray(shares * factors / (1 + shares * (factors - 1)))
