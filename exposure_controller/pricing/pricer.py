"""One feed's price update, from counts and reports to the snapshot that rankers read."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds, bounds_of
from exposure_controller.pricing.cap_budget import CapBudget, Exposures
from exposure_controller.pricing.channel_status import ChannelStatus, channel_statuses
from exposure_controller.pricing.costs import estimate_cost
from exposure_controller.pricing.forecast.worker_reports import WorkerReports
from exposure_controller.pricing.me2a import Me2a
from exposure_controller.pricing.pacing import WindowProgress, paced
from exposure_controller.pricing.planner import Planner, PricePlan
from exposure_controller.pricing.replay import NOISE, noise_needed
from exposure_controller.pricing.state import ChannelState, PricerState
from mirec.allocation.allocator import DEFAULT_SPREAD, stale_after
from mirec.allocation.messages import Allowances, Grant, Snapshot, WorkerReport
from mirec.allocation.sampling import SAMPLES_PER_UPDATE
from mirec.arrays import Floats
from mirec.settings import FeedSettings
from mirec.wire.costs import CostEstimate

# After a restart the stored prices stand until the sample has this many pages, or for this many updates.
_RESUME_PAGES, _RESUME_UPDATES = 150, 5


class Pricer:
    def __init__(self, feed: FeedSettings, state: PricerState | None) -> None:
        self._feed, self._stored = feed, state
        kept = state.channels if state else {}
        self._prices: Floats = np.array([kept[name].price if name in kept else 0.0 for name in feed.channels])
        self._workers = WorkerReports(feed)
        self._planner = Planner(len(feed.channels), state.spread if state else None)
        self._me2a = Me2a(len(feed.channels), feed.step_size) if feed.step_size else None
        self._updates_to_resume = _RESUME_UPDATES if state and state.spread else 0
        self._ledger: CapBudget | None = None
        self._standing: WindowProgress | None = None
        self._plan: PricePlan | None = None

    def update(
        self,
        now: float,
        feed: FeedSettings,
        exposures: Exposures,
        reports: Sequence[WorkerReport],
        *,
        lag: float = 0,
    ) -> Snapshot:
        """exposures: by window start, then channel. lag: the age of the oldest unread event."""
        self._feed = feed
        ledger = self._ledger = self._ledger or CapBudget(feed, self._stored, now)
        news = self._workers.read(now, reports)
        seen = ledger.enter(now, feed, exposures, news)
        self._planner.observe(news)
        grants = self._workers.grants(now)
        standing = self._standing = ledger.standing(now, feed, max(1, len(grants)))
        bounds = bounds_of(feed)
        self._reprice(bounds, standing, seen, ledger.weights)
        # Counts that are behind would hand out headroom that has been spent.
        complete = lag <= stale_after(feed) and ledger.learner.knows_in_flight(now)
        return Snapshot(
            published_at=now,
            channels=list(feed.channels),
            prices=bounds.centred(self._prices).tolist(),
            spread=self._spread,
            noise=self._noise(bounds),
            samples_wanted=math.ceil(
                SAMPLES_PER_UPDATE * max((grant.load for grant in grants.values()), default=1)
            ),
            planned_shares=self._plan.shares.tolist() if self._plan and not self._me2a else None,
            views=ledger.learner.views,
            allowances=_allowances(ledger, standing, grants) if complete else None,
        )

    def channel_statuses(self) -> dict[str, ChannelStatus]:
        if self._standing is None:
            every = [ChannelStatus(price, "idle", 0.0) for price in self._prices.tolist()]
        else:
            every = channel_statuses(self._prices, bounds_of(self._feed), self._standing, self._plan)
        return dict(zip(self._feed.channels, every, strict=True))

    def state(self) -> PricerState:
        ledger = self._ledger
        if ledger is None:
            return self._stored or PricerState(0, {}, None, None, 0.0, [])
        rows = zip(
            self._feed.channels,
            self._prices.tolist(),
            ledger.caps.tolist(),
            ledger.exempt.tolist(),
            strict=True,
        )
        return PricerState(
            ledger.window.start,
            {name: ChannelState(price, cap, exempt) for name, price, cap, exempt in rows},
            self._planner.spread,
            ledger.learner.views,
            ledger.learner.delay,
            ledger.traffic.shape(),
        )

    def cost_estimator(self, proposed: FeedSettings) -> Callable[[], CostEstimate]:
        """The callable shares nothing that later updates change, so it may run in a thread."""
        planner = self._planner
        replay = (
            planner.replay(self._feed, self._ledger.weights, len(planner.sample)) if self._ledger else None
        )
        return partial(estimate_cost, replay, self._feed, proposed, planner.lasting_bias, self._prices)

    @property
    def _spread(self) -> float:
        return self._planner.spread or DEFAULT_SPREAD

    def _reprice(self, bounds: ShareBounds, standing: WindowProgress, seen: Floats, weights: Floats) -> None:
        replay = self._planner.replay(self._feed, weights)
        self._updates_to_resume -= replay is not None
        if self._me2a:
            self._prices = self._me2a.prices(self._prices, seen, bounds)
            self._plan = (
                PricePlan(self._prices, replay.at(self._prices).shares, replay.supply) if replay else None
            )
        elif replay is None or (self._updates_to_resume > 0 and len(replay.sample) < _RESUME_PAGES):
            self._prices = self._unsampled_prices(bounds, standing)
        else:
            self._plan = self._planner.plan(replay, paced(bounds, standing), bounds.low, self._prices)
            absent = replay.supply == 0
            self._prices = np.where(absent, self._unsampled_prices(bounds, standing), self._plan.prices)

    def _unsampled_prices(self, bounds: ShareBounds, standing: WindowProgress) -> Floats:
        """With no candidates to try a price on, keep the last one, or go by how far a bound is missed."""
        total = standing.committed.sum() + standing.removed
        shares = standing.committed / max(total, 1)
        under = np.maximum(bounds.low - shares, 0) / np.maximum(bounds.low, 1e-9)
        over = np.maximum(shares - bounds.high, 0) / np.maximum(shares, 1e-9)
        by_miss = self._spread * (over - under) * (total > 0)
        has_bound = np.where(self._prices < 0, bounds.low > 0, bounds.high < 1)
        keep = has_bound & (self._prices != 0) & (self._planner.spread is not None)
        return np.where(keep & (self._prices * by_miss >= 0), self._prices, by_miss)

    def _noise(self, bounds: ShareBounds) -> float:
        if self._planner.spread is None or not (bounds.low.any() or (bounds.high < 1).any()):
            return 0.0
        return NOISE * self._spread * noise_needed(self._prices)


def _allowances(ledger: CapBudget, standing: WindowProgress, grants: dict[str, Grant]) -> Allowances:
    return Allowances(
        ledger.window.start,
        ledger.caps.tolist(),
        float(standing.committed.sum()),
        standing.headroom.tolist(),
        standing.deviation.tolist(),
        standing.unreported.tolist(),
        grants,
    )
