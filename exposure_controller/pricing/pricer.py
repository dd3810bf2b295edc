"""One feed's price update: turns exposure counts and workers' reports into the snapshot that workers read."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, ShareBounds, bounds_of, uncapped, with_totals
from exposure_controller.pricing.cap_budget import CapBudget, Counts
from exposure_controller.pricing.channel_status import ChannelStatus, channel_statuses
from exposure_controller.pricing.costs import estimate_cost
from exposure_controller.pricing.forecast.worker_reports import ActiveWorker, WorkerReports
from exposure_controller.pricing.grants import Grantor
from exposure_controller.pricing.me2a import Me2a
from exposure_controller.pricing.pacing import WindowProgress, paced_targets
from exposure_controller.pricing.planner import Planner, PricePlan
from exposure_controller.pricing.replay import NOISE, Replay, noise_scale
from exposure_controller.pricing.state import ChannelState, PricerState
from exposure_controller.pricing.totals import TotalsProgress, even_rates, paced_rates
from mirec.allocation.allocator import DEFAULT_SPREAD, stale_after
from mirec.allocation.estimates import ChannelViews
from mirec.allocation.messages import Allowances, Snapshot, UsagePrice, WorkerReport
from mirec.allocation.sampling import SAMPLES_PER_UPDATE
from mirec.arrays import Floats
from mirec.settings import FeedSettings
from mirec.wire.costs import CostEstimate

# After a restart, solving resumes once the sample has this many pages, or at this many updates with a
# sample. Until then the stored prices are kept.
_RESUME_PAGES = 150
_RESUME_UPDATES = 5


class Pricer:
    """Holds one feed's prices and estimates between updates. Pass a stored `state` to resume from it."""

    def __init__(self, feed: FeedSettings, state: PricerState | None) -> None:
        self._feed = feed
        self._stored = state
        # The part of the feed's totals that these pages are to have. Less than 1 for an experiment's arm.
        self.part_of_totals = 1.0
        # The requests to sample between updates. An experiment's arms divide the usual number.
        self.samples_per_update = SAMPLES_PER_UPDATE
        self._channels = len(feed.channels)
        stored = [state and state.of(constraint) for constraint in feed.constraints]
        self._prices: Floats = np.array([each.price if each else 0.0 for each in stored])
        self._workers = WorkerReports(feed)
        self._grantor = Grantor()
        self._planner = Planner(feed, state.spread if state else None)
        self._me2a = Me2a(self._channels, len(stored), feed.step_size) if feed.step_size else None
        self._updates_to_resume = _RESUME_UPDATES if state and state.spread else 0
        self._budget: CapBudget | None = None
        self._progress: WindowProgress | None = None
        self._totals: TotalsProgress | None = None
        self._plan: PricePlan | None = None

    @property
    def final_exposures(self) -> float:
        """The exposures that the window was forecast to close with, at the last update."""
        return self._progress.final_exposures if self._progress else 0.0

    def update(
        self, now: float, feed: FeedSettings, counts: Counts, reports: Sequence[WorkerReport]
    ) -> Snapshot:
        """Run one price update and return the snapshot to publish."""
        self._feed = feed
        budget = self._budget = self._budget or CapBudget(feed, self._stored, now)
        delta = self._workers.read(now, reports)
        seen = budget.observe(now, feed, counts, delta)
        self._planner.observe(delta)
        workers = self._workers.active(now)
        progress = self._progress = budget.progress(now, feed, max(1, len(workers)))
        replay = self._planner.replay(feed, budget.weights)
        totals = self._totals = budget.totals(
            now, feed, progress, self.part_of_totals, self._unit(replay, progress)
        )
        self._reprice(replay, progress, totals, seen)
        prices = bounds_of(feed).centred(self._prices, self._channels)
        noise = self._noise(totals)
        plan = None if self._me2a else self._plan
        planned = plan.shares if plan else np.zeros(len(prices))
        # Allowances computed from incomplete counts would hand out headroom that is already spent.
        complete = counts.lag <= stale_after(feed) and budget.knows_in_flight
        return Snapshot(
            published_at=now,
            channels=list(feed.channels),
            prices=prices[: self._channels].tolist(),
            spread=self._spread,
            noise=noise.item(0),
            # The busiest worker's part of the samples; every worker is asked for that many.
            samples_wanted=math.ceil(
                self.samples_per_update * max((worker.load for worker in workers), default=1)
            ),
            planned_shares=planned[: self._channels].tolist() if plan else None,
            view_rates=budget.rates,
            allowances=self._allowances(budget, progress, totals, counts, workers) if complete else None,
            usage_prices={
                key: UsagePrice(prices.item(index), noise.item(index), planned.item(index))
                for index, key in enumerate(feed.usage_keys, self._channels)
            },
        )

    def channel_statuses(self) -> dict[str, ChannelStatus]:
        """Return each channel's and group's status as of the last update. Before the first, all are idle."""
        if self._progress is None or self._totals is None or self._budget is None:
            prices = zip(self._feed.bounded, self._prices.tolist(), strict=False)
            return {name: ChannelStatus(price, "idle", 0.0, ChannelViews()) for name, price in prices}
        views = self._budget.views.by_channel
        return channel_statuses(self._feed, self._prices, self._progress, self._totals, self._plan, views)

    def state(self) -> PricerState:
        """Return the state to store, from which another controller can resume."""
        budget = self._budget
        if budget is None:
            return self._stored or PricerState(0, {}, None, [])
        states = list(map(ChannelState, self._prices.tolist(), budget.caps.tolist(), budget.exempt.tolist()))
        return PricerState(
            budget.window.start,
            dict(zip(self._feed.channels, states, strict=False)),
            self._planner.spread,
            budget.traffic.shape(),
            dict(zip(self._feed.usage_keys, states[self._channels :], strict=True)),
        )

    def cost_estimator(self, proposed: FeedSettings) -> Callable[[], CostEstimate]:
        """Return a function that estimates the cost of the proposed bounds.

        It shares nothing that later updates change, so it may run in a thread.
        """
        planner = self._planner
        replay = (
            planner.replay(self._feed, self._budget.weights, len(planner.sample)) if self._budget else None
        )
        return partial(
            estimate_cost,
            replay,
            self._feed,
            proposed,
            planner.long_run_bias,
            self._prices,
            self.final_exposures,
        )

    @property
    def _spread(self) -> float:
        return self._planner.spread or DEFAULT_SPREAD

    def _unit(self, replay: Replay | None, progress: WindowProgress) -> Floats:
        """Return what a typical item uses of each constraint: in the sample, or else as counted."""
        constraints = self._feed.constraints
        exposures = dict(zip(self._feed.bounded, progress.counted.tolist(), strict=False))
        counted = progress.counted / [max(exposures[each.name], 1) for each in constraints]
        unit = np.where(counted > 0, counted, 1)
        return np.where(np.isnan(replay.sample.unit), unit, replay.sample.unit) if replay else unit

    def _reprice(
        self, replay: Replay | None, progress: WindowProgress, totals: TotalsProgress, seen: Floats
    ) -> None:
        """Set new prices: by an ME2A step if that is configured, otherwise by solving on the sample."""
        feed = self._feed
        bounds = bounds_of(feed)
        rates = paced_rates(totals, progress)
        self._updates_to_resume -= replay is not None
        if self._me2a:
            self._prices = self._me2a.prices(
                self._prices, seen, with_totals(feed, bounds, rates), totals.unit
            )
            self._plan = (
                PricePlan(self._prices, replay.outcome_at(self._prices).shares, replay.supply)
                if replay
                else None
            )
        elif replay is None or (self._updates_to_resume > 0 and len(replay.sample) < _RESUME_PAGES):
            self._prices = self._fallback_prices(progress, totals)
        else:
            targets = with_totals(feed, paced_targets(bounds, progress), rates)
            self._plan = self._planner.plan(replay, targets, bounds.low, self._prices)
            absent = replay.supply == 0
            self._prices = np.where(absent, self._fallback_prices(progress, totals), self._plan.prices)

    def _fallback_prices(self, progress: WindowProgress, totals: TotalsProgress) -> Floats:
        """Return prices for use when there are no sampled candidates to solve on.

            miss price = spread × (max(share − cap, 0) / share − max(floor − share, 0) / floor)

        A constraint keeps its last non-zero price instead, provided that scores have been reported, the bound
        that the price enforces still exists, and the miss price does not have the opposite sign.
        """
        bounds = self._even_bounds(totals)
        total = progress.exposures
        shares = progress.committed / max(total, 1)
        under = np.maximum(bounds.low - shares, 0) / np.maximum(bounds.low, EPSILON)
        over = np.maximum(shares - bounds.high, 0) / np.maximum(shares, EPSILON)
        miss_prices = self._spread * (over - under) * (total > 0) / totals.unit
        has_bound = np.where(self._prices < 0, bounds.low > 0, bounds.high < uncapped(self._feed))
        keep = has_bound & (self._prices != 0) & (self._planner.spread is not None)
        return np.where(keep & (self._prices * miss_prices >= 0), self._prices, miss_prices)

    def _even_bounds(self, totals: TotalsProgress) -> ShareBounds:
        """Return the bounds with no pacing: each total as if it were spread evenly over the window."""
        return with_totals(self._feed, bounds_of(self._feed), even_rates(totals, self.final_exposures))

    def _noise(self, totals: TotalsProgress) -> Floats:
        """Return the amplitude of each price's noise: 0 if there are no bounds or no scores yet."""
        bounds = bounds_of(self._feed)
        is_bounded = (bounds.low > 0) | (bounds.high < 1) | (totals.low > 0) | (totals.high < np.inf)
        if self._planner.spread is None or not is_bounded.any():
            return np.zeros(len(is_bounded))
        return NOISE * self._spread * noise_scale(self._prices, self._channels, totals.unit)

    def _allowances(
        self,
        budget: CapBudget,
        progress: WindowProgress,
        totals: TotalsProgress,
        counts: Counts,
        workers: Sequence[ActiveWorker],
    ) -> Allowances:
        grants, newcomer = self._grantor.grants(self._feed, budget.window.start, progress, totals, workers)
        return Allowances(
            budget.window.start,
            budget.caps.tolist(),
            progress.exposures - progress.removed,
            grants,
            newcomer,
            list(counts.cursors),
            self._feed.usage_keys,
            progress.final_exposures,
        )
