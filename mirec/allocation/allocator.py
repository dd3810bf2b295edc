"""Applies one feed's prices, caps and budgets on one worker."""

import hashlib
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from mirec.allocation.budgets import BudgetGuard
from mirec.allocation.caps import CapGuard
from mirec.allocation.messages import Snapshot, UsagePrice, WorkerReport
from mirec.allocation.receipts import EntryId, ServedPage
from mirec.allocation.recent_pages import RecentPages
from mirec.allocation.sampling import Sampler
from mirec.allocation.served_counts import ServedCounts
from mirec.arrays import Floats
from mirec.kernels import kernels
from mirec.page import Candidates, Page, PricesAndQuotas, Quota
from mirec.settings import FeedSettings

# The spread assumed until scores have been reported. It is typical of click probabilities.
DEFAULT_SPREAD = 0.1
# A price's noise comes from an unsigned 16-bit draw: its size, and its largest value.
_DRAW_BYTES = 2
_MAX_DRAW = 2**16 - 1
# The other side counts as silent after this many update intervals, plus this many seconds.
_STALE_UPDATES = 3
_STALE_GRACE_SECONDS = 1
# A page is taken as counted once it is this many times older than a stale snapshot. A controller that is
# further behind than that gives no grants.
_KEPT_STALE_PERIODS = 3
# Stands for a group or cost that the controller's settings do not have.
_UNPRICED = UsagePrice(0.0, 0.0, 0.0)


def stale_after(feed: FeedSettings) -> float:
    """Return the age in seconds at which a snapshot or a worker's report counts as stale."""
    return _STALE_UPDATES * feed.update_interval + _STALE_GRACE_SECONDS


class Allocator:
    """Gives each request its prices and quotas, counts the pages served, and reports to the controller.

    No other page may be served between `prices_and_quotas` and `record`, or a cap can be overspent.
    """

    def __init__(self, feed: FeedSettings, worker_id: str) -> None:
        self.price_spread = DEFAULT_SPREAD
        self._worker_id = worker_id
        self._channels = list(feed.channels)
        self._stale_after = stale_after(feed)
        self._usage_keys = feed.usage_keys
        constraints = len(feed.constraints)
        self._counts = ServedCounts(len(self._channels), constraints)
        self._guard = CapGuard(feed, worker_id, self._counts)
        self._budgets = BudgetGuard(feed, worker_id, self._stale_after)
        self._recent = RecentPages()
        self._grants_expire_at = math.inf
        self._sampler = Sampler(worker_id, self._usage_keys)
        self._started_at: float | None = None
        self._published_at: float | None = None
        # A request's price is lowest price + noise step × draw, which spans the published price ± noise.
        self._prices = self._lowest_prices = np.zeros(constraints)
        self._noise_steps: Floats | None = None
        self._planned_shares: list[float] | None = None
        self._planned_exposures = 0.0
        self._excess_over_plan = np.zeros(constraints)
        self._demand = np.zeros(constraints)
        # Scratch space for a request's total usage.
        self._offered = np.zeros(len(self._usage_keys))

    @property
    def max_shares(self) -> list[float]:
        """Each constraint's cap in force."""
        return [constraint.max_share for constraint in self._guard.feed.constraints]

    def set_feed(self, feed: FeedSettings, now: float) -> None:
        """Switch to the feed's settings with new live bounds."""
        self._settle()
        self._guard.set_feed(feed, now)
        self._budgets.set_feed(feed)

    def receive(self, snapshot: Snapshot, now: float) -> None:
        """Adopt the controller's latest snapshot, just read. If it is stale, its allowances are ignored."""
        self._budgets.renew(now)
        if snapshot.published_at == self._published_at:
            return
        self._advance_window(now)
        # While channels are being added or removed, only the prices carry over, by name.
        same_channels = snapshot.channels == self._channels
        if same_channels:
            self._guard.set_views(snapshot.view_rates)
        allowances = snapshot.allowances if same_channels else None
        uncounted = None
        if allowances and allowances.cursors and now - snapshot.published_at <= self._stale_after:
            uncounted = self._recent.uncounted(allowances.cursors)
            self._guard.grant(allowances, uncounted)
            self._grants_expire_at = snapshot.published_at + self._stale_after
        self._settle()
        if allowances:
            self._guard.note_exposures(allowances)
        if snapshot.allowances:
            self._budgets.grant(snapshot.allowances, uncounted, now)
        self._set_prices(snapshot)
        self._published_at = snapshot.published_at
        self.price_spread = snapshot.spread
        self._sampler.wanted = snapshot.samples_wanted

    def prices_and_quotas(
        self, request_id: str, page_size: int, now: float, usage: Floats | None = None
    ) -> PricesAndQuotas:
        """Return the prices, quotas and budgets for one page. usage: as `Candidates.usage`.

            price = published price + noise × u, with u uniform in [-1, 1] for each constraint

        u is a hash of the request id alone, so a request is repeatable.
        """
        quotas, budgets = self.limits(page_size, now, usage)
        prices = self._lowest_prices
        if self._noise_steps is not None:
            draws = hashlib.shake_128(request_id.encode(errors="replace")).digest(_DRAW_BYTES * len(prices))
            prices = prices + self._noise_steps * np.frombuffer(draws, "<u2")
        return PricesAndQuotas(prices, quotas, self._degraded(now), budgets)

    def limits(
        self, page_size: int, now: float, usage: Floats | None
    ) -> tuple[dict[int, Quota], dict[int, float]]:
        """Return the quotas and the budgets that one page could reach, by constraint."""
        self._advance_window(now)
        if now > self._grants_expire_at:
            self._grants_expire_at = math.inf
            self._guard.revoke_grants()
        self._budgets.expire(now)
        self._recent.confirm_overdue(now)
        offered: list[float] = [page_size] * len(self._channels)
        if usage is not None:
            kernels.total_usage(usage, self._offered)
            offered += self._offered.tolist()
        budgets = {each: credit for each, credit in self._budgets.credit.items() if credit < offered[each]}
        return self._guard.quotas(page_size, self._recent.unconfirmed_exposures, offered), budgets

    def record(
        self,
        request_id: str,
        item_ids: Sequence[str],
        page: Page,
        candidates: Candidates,
        now: float,
        *,
        may_be_retry: bool,
        utility: Floats | None,
    ) -> ServedPage:
        """Count a page against the caps, and return it for its receipt to be stored.

        item_ids: the item in each slot. may_be_retry: False if the request id was minted for this request.
        utility: the pointwise utilities, as [candidates]; None for a fallback page, whose scores are on
        another scale and must not be sampled.
        """
        self._advance_window(now)
        channels = candidates.channel.take(page.slots).tolist()
        served = ServedPage(request_id, now, item_ids, channels, range(len(channels)), earns=bool(channels))
        if candidates.usage is not None:
            served.usage = candidates.usage.take(page.slots, axis=0)
        if may_be_retry and channels:
            self._recent.mark_if_retry(served)
        expected = self._counts.add(served)
        self._budgets.charge(served)
        if (self._guard.has_caps or self._budgets.credit) and served.charged_slots:
            self._recent.add(served, unconfirmed_exposures=expected if may_be_retry and served.earns else 0)
        if served.earns:
            self._guard.count_slots(served)
        # A retry says nothing new about the traffic, and a storm of them would crowd out the sample.
        if served.earns or not channels:
            if page.uncapped_slots is not None:
                self._counts.add_withheld(candidates, page.slots, page.uncapped_slots)
            if utility is not None:
                self._sampler.offer(utility, candidates, page.size)
        return served

    def take_back(self, page: ServedPage) -> None:
        """Undo `record` for a page that will not be served, so that it neither earns nor spends credit."""
        if page.earns:
            self._recent.forget_request(page)
        self._cancel_earnings(page)
        if page.served_at >= self._guard.window.start:
            self._counts.cancel_charges(page)
            self._budgets.charge(page, -1)
        page.charged_slots = ()
        page.used = [0.0] * len(page.used)
        page.weighted_usage = None

    def stored(self, page: ServedPage, partition: int, entry_id: EntryId, *, is_retry: bool) -> None:
        """Note that Redis has a page's receipt, and whether some worker had served its request id before."""
        page.stored_in = partition, entry_id
        if is_retry:
            self._cancel_earnings(page)
        else:
            self._recent.confirm(page)

    def report(self, now: float) -> WorkerReport:
        """Return the next report: cumulative counts, and the requests sampled since the last one."""
        self._advance_window(now)
        self._settle()
        served = self._counts.served()
        self._recent.drop_before(now - _KEPT_STALE_PERIODS * self._stale_after)
        return WorkerReport(
            self._worker_id,
            at=now,
            started_at=now if self._started_at is None else self._started_at,
            channels=self._channels,
            served=served[:, served.any(axis=0)].tolist(),
            planned_exposures=self._planned_exposures,
            excess_over_plan=self._excess_over_plan.tolist(),
            samples=self._sampler.take(self._prices),
            demand=self._demand.tolist(),
            usage_keys=self._usage_keys,
        )

    def _set_prices(self, snapshot: Snapshot) -> None:
        by_channel = dict(zip(snapshot.channels, snapshot.prices, strict=True))
        others = [snapshot.usage_prices.get(key, _UNPRICED) for key in self._usage_keys]
        self._prices = np.array(
            [by_channel.get(name, 0.0) for name in self._channels] + [each.price for each in others]
        )
        noise = np.array([snapshot.noise] * len(self._channels) + [each.noise for each in others])
        self._lowest_prices = self._prices - noise
        self._noise_steps = 2 * noise / _MAX_DRAW if noise.any() else None
        planned = snapshot.planned_shares if snapshot.channels == self._channels else None
        self._planned_shares = planned and planned + [each.planned for each in others]

    def _cancel_earnings(self, page: ServedPage) -> None:
        self._recent.confirm(page)
        if page.earns and page.served_at >= self._guard.window.start:
            self._counts.cancel_earnings(page)
        page.earns = False

    def _degraded(self, now: float) -> Literal["no_prices", "stale_prices"] | None:
        if self._published_at is None:
            return "no_prices"
        return "stale_prices" if now - self._published_at > self._stale_after else None

    def _advance_window(self, now: float) -> None:
        """Open a new window if the current one has ended, or if this is the first call."""
        if now >= self._guard.window.end:
            if self._started_at is None:
                self._started_at = now
            self._settle()
            self._guard.open_window(now)
            self._budgets.open_window(self._guard.window, now)

    def _settle(self) -> None:
        """Move the exposures expected since the last call into the reported totals and the caps' accounts.

        excess over plan += use − all exposures × planned shares
        """
        # Add back exposures that the cap blocked. Otherwise the controller lowers the price until only the
        # cap limits the channel.
        uncapped = np.add(self._counts.charged, self._counts.withheld)
        self._demand += uncapped
        if self._planned_shares is not None:
            exposures = float(uncapped[: len(self._channels)].sum())
            self._planned_exposures += exposures
            self._excess_over_plan += uncapped - exposures * np.array(self._planned_shares)
        self._guard.settle()
