"""Tracks the current window's exposures, counted and in flight, and the headroom left under each cap."""

from collections.abc import Mapping

import numpy as np

from exposure_controller.pricing.bounds import bounds_of
from exposure_controller.pricing.forecast.traffic import TrafficForecast
from exposure_controller.pricing.forecast.view_rates import ViewRateEstimator
from exposure_controller.pricing.forecast.worker_reports import ReportDelta
from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.state import PricerState
from mirec.allocation import window_at
from mirec.allocation.messages import CAP_SAFETY, always_seen
from mirec.arrays import Floats
from mirec.settings import FeedSettings

Exposures = Mapping[int, Mapping[str, int]]

# From a worker's report until the snapshot after the next reaches it.
_UNREPORTED_UPDATES = 1.5


class CapBudget:
    """Combines the counts, view rates and traffic forecast into the window's `WindowProgress`.

    At each update, call `observe` and then `progress`.
    """

    def __init__(self, feed: FeedSettings, state: PricerState | None, now: float) -> None:
        self._channels = list(feed.channels)
        self.window = window_at(feed, now)
        # A controller that takes over mid-window goes on from the last one's caps and exemptions.
        kept = state.channels if state and state.window_start == self.window.start else {}
        self.caps = np.array([kept[name].max_share if name in kept else np.nan for name in self._channels])
        self.exempt = np.array([kept[name].exempt if name in kept else 0.0 for name in self._channels])
        views = state.views if state and list(state.channels) == self._channels else None
        self.view_estimator = ViewRateEstimator(feed, now, views, state.delay if state else 0)
        self.traffic = TrafficForecast(feed, state.traffic_shape if state else [])
        self._counts: dict[int, Floats] | None = None
        self._removed = 0.0
        self._seen_part = 1.0

    @property
    def weights(self) -> Floats:
        return (self.view_estimator.views or always_seen(len(self._channels))).weights()

    def observe(self, now: float, feed: FeedSettings, exposures: Exposures, delta: ReportDelta) -> Floats:
        """Take in an update's counts and reports, and return the new exposures of each channel."""
        self.view_estimator.add_served(now, delta.intervals)
        if not self.window.start <= now < self.window.end:
            self.window = window_at(feed, now)
            self.view_estimator.open_window(self.window.start)
            self.exempt = np.zeros(len(self._channels))
        seen = self._newly_seen(exposures)
        self.view_estimator.add_seen(now, seen)
        self.traffic.add(now, self.window, float(delta.served.sum()))
        if delta.served.any():
            self._seen_part = float((delta.served * self.weights).sum() / delta.served.sum())
        current = exposures.get(self.window.start, {})
        self._removed = sum(count for name, count in current.items() if name not in feed.channels)
        return seen

    def progress(self, now: float, feed: FeedSettings, workers: int) -> WindowProgress:
        counted = (self._counts or {}).get(self.window.start, np.zeros(len(self._channels)))
        in_flight, views = self.view_estimator.in_flight(), self.view_estimator.views
        committed = counted + in_flight
        caps = bounds_of(feed).high
        left = (caps * (committed.sum(axis=1, keepdims=True) + self._removed) - committed).min(axis=0)
        changed = ~np.isnan(self.caps) & (self.caps != caps)
        self.caps, self.exempt = caps, np.where(changed, np.maximum(-left, 0), self.exempt)
        per_update = self._seen_part * self.traffic.per_update
        unreported = (
            _UNREPORTED_UPDATES * per_update * np.minimum(caps, committed[0] / max(committed[0].sum(), 1))
        )
        uncertain = enumerate((in_flight[0] + unreported).tolist())
        deviation = np.sqrt([views.variance(channel, count) if views else 0 for channel, count in uncertain])
        return WindowProgress(
            counted=counted,
            committed=committed[0],
            removed=self._removed,
            headroom=left + self.exempt - CAP_SAFETY * deviation,
            deviation=deviation,
            unreported=unreported,
            exempt=self.exempt,
            # If events are stamped on arrival, the window's last pages count towards the next.
            remaining=self._seen_part * self.traffic.remaining(now + self.view_estimator.delay, self.window),
            per_update=per_update,
            workers=workers,
        )

    def _newly_seen(self, exposures: Exposures) -> Floats:
        """None at the first update, whose counts are old, nor where Redis has lost some."""
        before = self._counts
        self._counts = {
            start: np.array([counts.get(name, 0) for name in self._channels], dtype=float)
            for start, counts in exposures.items()
        }
        seen = np.zeros(len(self._channels))
        if before is not None:
            for start, counts in self._counts.items():
                seen += np.maximum(counts - before.get(start, 0), 0)
        return seen
