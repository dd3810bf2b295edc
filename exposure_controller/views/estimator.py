"""One partition's estimate of view rates, delays and uncounted exposures, from its receipts and events."""

import math

import numpy as np

from exposure_controller.views.cohorts import Cohorts, ServedSlots
from exposure_controller.views.delays import Delays
from exposure_controller.views.development import Development
from exposure_controller.views.memory import ChannelMemory, ViewMemory
from exposure_controller.views.rates import fit_rates, hold_rates, unfitted
from exposure_controller.views.trust import Trust, all_alike, judge_rates
from exposure_controller.views.usage import UsageCohorts, UsageDevelopment
from mirec.allocation import window_at
from mirec.allocation.estimates import ChannelViews, ViewEstimate, WindowEstimate
from mirec.allocation.messages import TRACKED_SLOTS, ViewRates
from mirec.arrays import Bools, Floats
from mirec.settings import FeedSettings

# A channel's rate remembers this many views, or more if this many cohorts or this multiple of its views in
# flight have more.
_MEMORY_VIEWS = 5000
_MEMORY_COHORTS = 20
_MEMORY_IN_FLIGHT = 3
# Once a lower rate has lasted for `late_events` it is real, and replaces the old one within this many views.
_RELEARN_VIEWS = 200
# An overdue cohort with less than this fraction of its views had no tracking, and says nothing of the rate.
_SILENT_FRACTION = 0.1
# Rates are published once they rest on this many views, and on this fraction of the views in flight.
_MIN_VIEWS = 100
_MIN_VIEWS_PER_IN_FLIGHT = 0.5
# Overdue views that arrive within this many cohorts' time of the first are a backlog, and say nothing of
# the channel's usual delay. That holds once in `late_events`: what lasts or recurs is the usual delay.
_BACKLOG_COHORTS = 10
# Cohorts are dropped unlearned if they would span more than this multiple of `late_events`, as they can when
# a long backlog is read between two estimates.
_MAX_SPAN = 2
# The memory of the lag of timestamps, in views.
_STAMP_LAG_VIEWS = 1000


class ViewEstimator:
    """Takes in served slots and their views, and estimates what is still to be counted."""

    def __init__(self, feed: FeedSettings, memory: ViewMemory | None = None) -> None:
        channels = len(feed.channels)
        self._feed = feed
        self._cohorts = Cohorts(feed, memory.expired_until if memory else 0.0)
        span = _MAX_SPAN * feed.late_events
        self._usage = UsageCohorts(feed, self._cohorts, span) if feed.usage_keys else None
        self._delays = Delays(channels, self._cohorts.width, feed.late_events)
        self._fit = unfitted(channels)
        # Whether each channel has had a view since the last fit.
        self._heard = np.zeros(channels, bool)
        self._since = np.full(channels, math.inf)
        # Served and seen slots of expired cohorts, as [2, channels, TRACKED_SLOTS].
        self._archive = np.zeros((2, channels, TRACKED_SLOTS))
        self._presumed: dict[int, Floats] = {}
        self._rates_known = False
        self._stamp_lag = 0.0
        self._stamped_views = 0
        # [2, channels]: the times of serving from and until which views are overdue at present.
        self._overdue_span: Floats = np.zeros((2, channels))
        # When each channel's last backlog began to arrive.
        self._backlog_at = np.full(channels, -math.inf)
        # When `estimate` last ran, and the slots that had then reached each delay bin's edge.
        self._estimated_at: float | None = None
        self._passed: Floats = np.zeros((len(self._delays.edges), channels, TRACKED_SLOTS))
        if memory:
            self._restore(memory)

    @property
    def has_pages(self) -> bool:
        """Whether any page has left a receipt, on a feed that counts views."""
        return self._feed.count == "viewed" and not np.isinf(self._since).all()

    def add_served(self, slots: ServedSlots) -> None:
        if len(slots.channel):
            self._drop_cohorts(float(slots.served_at.max()) - _MAX_SPAN * self._feed.late_events)
            self._cohorts.add_served(slots)
            if self._usage:
                self._usage.add(slots, self._fit.by_slot)
            np.minimum.at(self._since, slots.channel, slots.served_at)

    def add_seen(self, slots: ServedSlots, arrived_at: Floats, stamped_at: Floats) -> None:
        """Record the first exposure of each of these slots: when it reached Redis, and its timestamp."""
        self._cohorts.add_seen(slots)
        self._heard[slots.channel] = True
        usual = ~slots.retry & ~self._is_backlog(slots, arrived_at)
        self._delays.add(slots.channel[usual], (arrived_at - slots.served_at)[usual])
        if views := len(stamped_at):
            self._stamped_views = min(self._stamped_views + views, max(_STAMP_LAG_VIEWS, views))
            lag = max(float(np.median(stamped_at - slots.served_at)), 0)
            self._stamp_lag += views / self._stamped_views * (lag - self._stamp_lag)

    def restore(self, slots: ServedSlots, seen: Bools) -> None:
        """Add slots from before a takeover. The stored delays include those that were `seen` already."""
        self.add_served(slots)
        self._cohorts.add_seen(slots.where(seen))

    def resume_at(self, moment: float) -> None:
        """Go on from the time that the last consumer had reached, once its slots have been restored."""
        self._estimated_at = moment
        self._passed = self._slots_passed(moment)

    def estimate(self, now: float) -> ViewEstimate | None:
        """Update the rates and delays, and return the estimate. None if no page has left a receipt.

        now: the time up to which every receipt and event has been added.
        """
        if not self.has_pages:
            return None
        now = max(now, self._estimated_at or now)
        self._advance_delays(now)
        # Cohorts are judged by the last fit, so that a shortfall cannot lower the rate that it is judged by.
        development = Development(self._cohorts, self._delays, self._fit, now)
        self._overdue_span = development.overdue_span()
        self._refit(development)
        mature = now - self._since >= self._feed.late_events
        # Waiting while a channel is silent shows nothing of its delays.
        heard_until = np.where(development.silent, self._overdue_span[0], now)
        tail = self._delays.unobserved_tail(np.maximum(heard_until - self._since, 0))
        self._rates_known |= self._has_enough_views(development)
        trust = (
            judge_rates(self._fit, tail, mature, development.dispersion_if_alike)
            if self._rates_known
            else all_alike(self._fit)
        )
        development.adopt(self._fit, trust)
        rates = self._view_rates(development, trust)
        window = window_at(self._feed, now)
        usage = self._usage.developed(development) if self._usage else None
        by_channel = self._channel_views(development, trust)
        estimate = ViewEstimate(
            list(self._feed.channels),
            rates if self._rates_known else None,
            by_channel + usage.views(by_channel) if usage else by_channel,
            {start: self._window_estimate(start, development, usage, rates) for start in window},
            self._stamp_lag,
            self._feed.usage_keys,
        )
        self._expire(now, development, window.start)
        return estimate

    def memory(self) -> ViewMemory:
        """Return what to store, so that another consumer can go on from here."""
        fit = self._fit
        channels = {
            name: ChannelMemory(
                None if math.isinf(self._since[index]) else self._since.item(index),
                self._archive[0, index].tolist(),
                self._archive[1, index].tolist(),
                self._delays.arrived[index].tolist(),
                self._delays.at_risk[index].tolist(),
                fit.rates.item(index),
                fit.views.item(index),
                fit.trials.item(index),
                {start: views.item(index) for start, views in self._presumed.items()},
            )
            for index, name in enumerate(self._feed.channels)
        }
        cohorts = self._cohorts
        return ViewMemory(
            channels,
            fit.by_slot.tolist(),
            cohorts.width,
            cohorts.expired_until,
            bool(self._rates_known),
            self._stamp_lag,
        )

    def _restore(self, memory: ViewMemory) -> None:
        self._fit = fit = self._fit._replace(by_slot=np.array(memory.by_slot))
        self._rates_known = memory.rates_known
        self._stamp_lag = memory.stamp_lag
        delays = self._delays
        for index, name in enumerate(self._feed.channels):
            if (channel := memory.channels.get(name)) is None:
                continue
            self._since[index] = math.inf if channel.since is None else channel.since
            self._archive[:, index] = channel.served, channel.seen
            fit.rates[index] = channel.rate
            fit.views[index] = channel.views
            fit.trials[index] = channel.trials
            # Other settings give other bins, and delays are then measured anew.
            if memory.cohort_seconds == self._cohorts.width:
                bins = min(len(channel.arrived), delays.arrived.shape[1])
                delays.arrived[index, :bins] = channel.arrived[:bins]
                delays.at_risk[index, :bins] = channel.at_risk[:bins]
            for start, views in channel.presumed.items():
                self._presumed.setdefault(start, np.zeros(len(fit.rates)))[index] = views

    def _is_backlog(self, slots: ServedSlots, arrived_at: Floats) -> Bools:
        since, until = self._overdue_span[:, slots.channel]
        overdue: Bools = (since <= slots.served_at) & (slots.served_at < until)
        if not overdue.any():
            return overdue
        begins = overdue & (arrived_at > self._backlog_at[slots.channel] + self._feed.late_events)
        self._backlog_at[slots.channel[begins]] = arrived_at[begins]
        ends_at: Floats = self._backlog_at[slots.channel] + _BACKLOG_COHORTS * self._cohorts.width
        return overdue & (arrived_at < ends_at)

    def _advance_delays(self, now: float) -> None:
        passed = self._slots_passed(now)
        newly_passed = np.maximum((passed - self._passed) @ self._fit.by_slot, 0)
        self._delays.advance(now - (self._estimated_at or now), newly_passed.T)
        self._passed = passed
        self._estimated_at = now

    def _slots_passed(self, now: float) -> Floats:
        """Return the slots at least as old as each delay bin's edge, as [edges, channels, TRACKED_SLOTS]."""
        cohorts = self._cohorts
        passed = np.zeros_like(self._passed)
        if len(cohorts):
            starts = cohorts.starts
            moments = now - self._delays.edges
            cohort = np.maximum(starts.searchsorted(moments, side="right") - 1, 0)
            # The newest cohort has been filling only since its start.
            lengths = np.clip(now - starts[cohort], 1e-3, cohorts.width)
            unreached = 1 - np.clip((moments - starts[cohort]) / lengths, 0, 1)
            served = cohorts.served
            reached = served.cumsum(axis=0)[cohort] - unreached[:, None, None] * served[cohort]
            passed[:, :, : served.shape[2]] = reached
        return passed

    def _refit(self, development: Development) -> None:
        """Fit the rates to the archive and the cohorts, weighted by how recent and complete they are."""
        cohorts = self._cohorts
        memory = np.maximum(
            _MEMORY_VIEWS,
            np.maximum(
                development.expected[-_MEMORY_COHORTS:].sum(axis=0),
                _MEMORY_IN_FLIGHT * (development.expected * (1 - development.arrived)).sum(axis=0),
            ),
        )
        weights, archive_weight = development.fitting_weights(memory)
        served, seen = self._archive * archive_weight[:, None]
        positions = cohorts.served.shape[2]
        served[:, :positions] += _weighted_sum(weights * development.arrived, cohorts.served)
        seen[:, :positions] += _weighted_sum(weights, cohorts.seen)
        self._fit = hold_rates(fit_rates(served, seen, self._fit), self._fit, self._heard)
        self._heard[:] = False

    def _has_enough_views(self, development: Development) -> bool:
        """Whether the rates are precise enough to need no larger margin than assuming nothing does."""
        by_slot = self._fit.by_slot[: self._cohorts.served.shape[2]]
        expected = self._fit.pooled_rate * (self._cohorts.served @ by_slot)
        # A channel with no views at all would otherwise hold up the others for as long as it is silent.
        in_flight = (expected * (1 - development.arrived))[:, self._fit.views > 0].sum()
        return bool(self._fit.views.sum() >= max(_MIN_VIEWS, _MIN_VIEWS_PER_IN_FLIGHT * in_flight))

    def _view_rates(self, development: Development, trust: Trust) -> ViewRates:
        return ViewRates(
            trust.rates.tolist(),
            development.dispersion.tolist(),
            trust.evidence.tolist(),
            self._fit.by_slot.tolist(),
        )

    def _channel_views(self, development: Development, trust: Trust) -> list[ChannelViews]:
        seen_parts = development.seen_parts()
        return [
            ChannelViews(
                seen_part=seen_parts[index] if self._rates_known else None,
                delay=delay,
                overdue=bool(development.silent[index]),
                max_factor=trust.max_factor.item(index),
                mature_at=float(self._since[index] + self._feed.late_events),
                tail_factor=trust.tail_factor.item(index),
                total_factor=trust.total_factor.item(index),
            )
            for index, delay in enumerate(self._delays.medians())
        ]

    def _window_estimate(
        self, start: int, development: Development, usage: UsageDevelopment | None, rates: ViewRates
    ) -> WindowEstimate:
        """Sum the estimate over the cohorts whose exposures are stamped from `start` on."""
        cohorts = self._cohorts
        part = np.clip((cohorts.starts + cohorts.width - start + self._stamp_lag) / cohorts.width, 0, 1)
        expired = self._presumed.get(start, np.zeros(len(rates.rates)))
        presumed = expired * development.silent
        missing = expired - presumed
        evidence = np.array(rates.evidence)
        estimate = WindowEstimate(
            (np.maximum(part @ development.in_flight, 0) + presumed).tolist(),
            development.variance(part, rates).tolist(),
            (part @ development.doubtful + missing).tolist(),
            None if self._rates_known else np.tensordot(part, cohorts.served, 1).tolist(),
            development.channel_total_variance(part, evidence).tolist(),
        )
        if usage:
            variance = usage.variance(part, evidence).tolist()
            estimate.in_flight += usage.in_flight(part, presumed).tolist()
            estimate.doubtful += usage.doubtful(part, missing).tolist()
            estimate.variance += variance
            estimate.total_variance += variance
            if estimate.served:
                estimate.served += usage.served(part, cohorts.served.shape[2]).tolist()
        return estimate

    def _expire(self, now: float, development: Development, window_start: int) -> None:
        """Move the cohorts older than `late_events` into the archive, or into the presumed views."""
        cohorts = self._cohorts
        count = cohorts.count_before(now - self._feed.late_events)
        self._presumed = {start: views for start, views in self._presumed.items() if start >= window_start}
        if count:
            expected = development.expected[:count]
            seen = development.seen[:count]
            overdue = development.overdue[:count]
            # Single cohorts are too small to tell a low rate from no tracking, so all overdue ones are asked.
            all_seen = (development.seen * development.overdue).sum(axis=0)
            all_due = (development.expected * development.overdue).sum(axis=0)
            untracked = (
                overdue & (all_seen < _SILENT_FRACTION * all_due) & (seen <= _SILENT_FRACTION * expected)
            )
            memory = np.where(overdue & development.silent, _RELEARN_VIEWS, _MEMORY_VIEWS)
            self._archive *= np.exp(-(~untracked * expected / memory).sum(axis=0))[:, None]
            positions = cohorts.served.shape[2]
            self._archive[0, :, :positions] += _weighted_sum(1.0 * ~untracked, cohorts.served[:count])
            self._archive[1, :, :positions] += _weighted_sum(1.0 * ~untracked, cohorts.seen[:count])
            in_window = cohorts.starts[:count] >= window_start
            if (presumed := in_window @ (untracked * (expected - seen))).any():
                self._presumed[window_start] = self._presumed.get(window_start, 0) + presumed
        self._drop_cohorts(now - self._feed.late_events)

    def _drop_cohorts(self, before: float) -> None:
        cohorts = self._cohorts
        if count := cohorts.count_before(before):
            self._passed[:, :, : cohorts.served.shape[2]] -= cohorts.served[:count].sum(axis=0)
        cohorts.expire(before)


def _weighted_sum(weights: Floats, counts: Floats) -> Floats:
    """Sum [cohorts, channels, positions] over the cohorts, with weights as [cohorts, channels]."""
    return np.asarray(np.matmul(weights.T[:, None, :], counts.transpose(1, 0, 2))[:, 0])
