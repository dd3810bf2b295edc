"""One feed's price update: turns exposure counts and workers' reports into the snapshot that workers read."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, ShareBounds, bounds_of
from exposure_controller.pricing.cap_budget import CapBudget, Counts
from exposure_controller.pricing.channel_status import ChannelStatus, channel_statuses
from exposure_controller.pricing.costs import estimate_cost
from exposure_controller.pricing.forecast.worker_reports import ActiveWorker, WorkerReports
from exposure_controller.pricing.grants import Grantor
from exposure_controller.pricing.me2a import Me2a
from exposure_controller.pricing.pacing import WindowProgress, paced_targets
from exposure_controller.pricing.planner import Planner, PricePlan
from exposure_controller.pricing.replay import NOISE, noise_scale
from exposure_controller.pricing.state import ChannelState, PricerState
from mirec.allocation.allocator import DEFAULT_SPREAD, stale_after
from mirec.allocation.estimates import ChannelViews
from mirec.allocation.messages import Allowances, Snapshot, WorkerReport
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
        stored = state.channels if state else {}
        self._prices: Floats = np.array(
            [stored[name].price if name in stored else 0.0 for name in feed.channels]
        )
        self._workers = WorkerReports(feed)
        self._grantor = Grantor()
        self._planner = Planner(len(feed.channels), state.spread if state else None)
        self._me2a = Me2a(len(feed.channels), feed.step_size) if feed.step_size else None
        self._updates_to_resume = _RESUME_UPDATES if state and state.spread else 0
        self._budget: CapBudget | None = None
        self._progress: WindowProgress | None = None
        self._plan: PricePlan | None = None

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
        bounds = bounds_of(feed)
        self._reprice(bounds, progress, seen, budget.weights)
        # Allowances computed from incomplete counts would hand out headroom that is already spent.
        complete = counts.lag <= stale_after(feed) and budget.knows_in_flight
        return Snapshot(
            published_at=now,
            channels=list(feed.channels),
            prices=bounds.centred(self._prices).tolist(),
            spread=self._spread,
            noise=self._noise(bounds),
            # The busiest worker's part of the samples; every worker is asked for that many.
            samples_wanted=math.ceil(
                SAMPLES_PER_UPDATE * max((worker.load for worker in workers), default=1)
            ),
            planned_shares=self._plan.shares.tolist() if self._plan and not self._me2a else None,
            views=budget.rates,
            allowances=self._allowances(budget, progress, counts, workers) if complete else None,
        )

    def channel_statuses(self) -> dict[str, ChannelStatus]:
        """Return each channel's status as of the last update. Before the first, all are idle."""
        if self._progress is None or self._budget is None:
            statuses = [ChannelStatus(price, "idle", 0.0, ChannelViews()) for price in self._prices.tolist()]
        else:
            statuses = channel_statuses(
                self._prices, bounds_of(self._feed), self._progress, self._plan, self._budget.views.by_channel
            )
        return dict(zip(self._feed.channels, statuses, strict=True))

    def state(self) -> PricerState:
        """Return the state to store, from which another controller can resume."""
        budget = self._budget
        if budget is None:
            return self._stored or PricerState(0, {}, None, None, 0.0, [])
        rows = zip(
            self._feed.channels,
            self._prices.tolist(),
            budget.caps.tolist(),
            budget.exempt.tolist(),
            strict=True,
        )
        return PricerState(
            budget.window.start,
            {name: ChannelState(price, cap, exempt) for name, price, cap, exempt in rows},
            self._planner.spread,
            budget.rates,
            budget.delay,
            budget.traffic.shape(),
        )

    def cost_estimator(self, proposed: FeedSettings) -> Callable[[], CostEstimate]:
        """Return a function that estimates the cost of the proposed bounds.

        It shares nothing that later updates change, so it may run in a thread.
        """
        planner = self._planner
        replay = (
            planner.replay(self._feed, self._budget.weights, len(planner.sample)) if self._budget else None
        )
        return partial(estimate_cost, replay, self._feed, proposed, planner.long_run_bias, self._prices)

    @property
    def _spread(self) -> float:
        return self._planner.spread or DEFAULT_SPREAD

    def _reprice(self, bounds: ShareBounds, progress: WindowProgress, seen: Floats, weights: Floats) -> None:
        """Set new prices: by an ME2A step if that is configured, otherwise by solving on the sample."""
        replay = self._planner.replay(self._feed, weights)
        self._updates_to_resume -= replay is not None
        if self._me2a:
            self._prices = self._me2a.prices(self._prices, seen, bounds)
            self._plan = (
                PricePlan(self._prices, replay.outcome_at(self._prices).shares, replay.supply)
                if replay
                else None
            )
        elif replay is None or (self._updates_to_resume > 0 and len(replay.sample) < _RESUME_PAGES):
            self._prices = self._fallback_prices(bounds, progress)
        else:
            self._plan = self._planner.plan(replay, paced_targets(bounds, progress), bounds.low, self._prices)
            absent = replay.supply == 0
            self._prices = np.where(absent, self._fallback_prices(bounds, progress), self._plan.prices)

    def _fallback_prices(self, bounds: ShareBounds, progress: WindowProgress) -> Floats:
        """Return prices for use when there are no sampled candidates to solve on.

            miss price = spread × (max(share − cap, 0) / share − max(floor − share, 0) / floor)

        A channel keeps its last non-zero price instead, provided that scores have been reported, the bound
        that the price enforces still exists, and the miss price does not have the opposite sign.
        """
        total = progress.committed.sum() + progress.removed
        shares = progress.committed / max(total, 1)
        under = np.maximum(bounds.low - shares, 0) / np.maximum(bounds.low, EPSILON)
        over = np.maximum(shares - bounds.high, 0) / np.maximum(shares, EPSILON)
        miss_prices = self._spread * (over - under) * (total > 0)
        has_bound = np.where(self._prices < 0, bounds.low > 0, bounds.high < 1)
        keep = has_bound & (self._prices != 0) & (self._planner.spread is not None)
        return np.where(keep & (self._prices * miss_prices >= 0), self._prices, miss_prices)

    def _noise(self, bounds: ShareBounds) -> float:
        """Return the amplitude of the per-request price noise: 0 if there are no bounds or no scores yet."""
        if self._planner.spread is None or not (bounds.low.any() or (bounds.high < 1).any()):
            return 0.0
        return NOISE * self._spread * noise_scale(self._prices)

    def _allowances(
        self, budget: CapBudget, progress: WindowProgress, counts: Counts, workers: Sequence[ActiveWorker]
    ) -> Allowances:
        grants, newcomer_caps = self._grantor.grants(self._feed, budget.window.start, progress, workers)
        return Allowances(
            budget.window.start,
            budget.caps.tolist(),
            float(progress.committed.sum()),
            progress.headroom.tolist(),
            progress.deviation.tolist(),
            progress.unreported.tolist(),
            grants,
            list(counts.cursors),
            newcomer_caps,
        )
