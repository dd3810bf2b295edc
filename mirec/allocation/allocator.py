"""One feed's prices and caps on one worker."""

import hashlib
from collections.abc import Sequence
from typing import Literal

import numpy as np

from mirec.allocation.caps import CapGuard
from mirec.allocation.messages import Snapshot, WorkerReport
from mirec.allocation.sampling import Sampler
from mirec.allocation.served_counts import ServedCounts
from mirec.page import Candidates, Page, PricesAndQuotas, SlotScorer
from mirec.settings import FeedSettings

# Stands in until there are scores to go by; click probabilities spread about so far.
DEFAULT_SPREAD = 0.1
_MAX_DRAW = 2**16 - 1


def stale_after(feed: FeedSettings) -> float:
    """Seconds without news after which the other side counts as silent."""
    return 3 * feed.update_interval + 1


class Allocator:
    """No other page may come between `prices_and_quotas` and `record`, or a cap can be overspent."""

    def __init__(self, feed: FeedSettings, worker_id: str) -> None:
        self.price_spread = DEFAULT_SPREAD
        self._worker_id, self._channels = worker_id, list(feed.channels)
        self._stale_after = stale_after(feed)
        self._tally = ServedCounts(len(self._channels))
        self._guard = CapGuard(feed, worker_id, self._tally)
        self._sampler = Sampler(worker_id)
        self._started_at: float | None = None
        self._published_at: float | None = None
        # A price is the lowest plus a step for each unit of a 16-bit draw.
        self._lowest_prices = np.zeros(len(self._channels))
        self._noise_step = 0.0
        self._planned_shares: list[float] | None = None
        self._under_plan, self._over_plan = 0.0, np.zeros(len(self._channels))

    def set_feed(self, feed: FeedSettings) -> None:
        """Take up live bounds."""
        self._settle()
        self._guard.set_feed(feed)

    def receive(self, snapshot: Snapshot, now: float) -> None:
        if snapshot.published_at == self._published_at:
            return
        self._follow_window(now)
        # While channels are being added or removed, only the prices carry over, by name.
        same_channels = snapshot.channels == self._channels
        self._settle(snapshot if same_channels else None)
        if same_channels and snapshot.allowances and now - snapshot.published_at <= self._stale_after:
            self._guard.grant(snapshot.allowances)
        prices = dict(zip(snapshot.channels, snapshot.prices, strict=True))
        self._lowest_prices = np.array([prices.get(name, 0.0) - snapshot.noise for name in self._channels])
        self._noise_step = 2 * snapshot.noise / _MAX_DRAW
        self._planned_shares = snapshot.planned_shares if same_channels else None
        self._published_at, self.price_spread = snapshot.published_at, snapshot.spread
        self._sampler.wanted = snapshot.samples_wanted

    def prices_and_quotas(self, request_id: str, page_size: int, now: float) -> PricesAndQuotas:
        """The noise depends on the request id alone, so a request is repeatable."""
        self._follow_window(now)
        prices = self._lowest_prices
        if self._noise_step:
            draws = hashlib.shake_128(request_id.encode(errors="replace")).digest(2 * len(prices))
            prices = prices + self._noise_step * np.frombuffer(draws, "<u2")
        return PricesAndQuotas(prices, self._guard.quotas(page_size), self._degraded(now))

    def record(
        self, page: Page, scorer: SlotScorer, candidates: Candidates, now: float, *, sample: bool = True
    ) -> None:
        """Count a served page. `sample` is False for a fallback page, whose scores are on another scale."""
        self._follow_window(now)
        channels = candidates.channel.take(page.slots).tolist()
        self._tally.add(channels)
        if page.uncapped_slots is not None:
            self._tally.note_cap(channels, candidates.channel.take(page.uncapped_slots).tolist())
        if sample:
            self._sampler.offer(scorer.pointwise, candidates, page.size)

    def take_back(self, channels: Sequence[int], recorded_at: float) -> None:
        """A recorded page, by the channel in each slot, will not be served: it earns and spends nothing."""
        if self._guard.covers(recorded_at):
            self._tally.take_back(channels)

    def report(self, now: float) -> WorkerReport:
        self._follow_window(now)
        self._settle()
        served = self._tally.served()
        self._guard.reported(now, served)
        return WorkerReport(
            self._worker_id,
            at=now,
            started_at=now if self._started_at is None else self._started_at,
            channels=self._channels,
            served=served[:, served.any(axis=0)].tolist(),
            under_plan=self._under_plan,
            over_plan=self._over_plan.tolist(),
            samples=self._sampler.take(),
        )

    def _degraded(self, now: float) -> Literal["no_prices", "stale_prices"] | None:
        if self._published_at is None:
            return "no_prices"
        return "stale_prices" if now - self._published_at > self._stale_after else None

    def _follow_window(self, now: float) -> None:
        if self._guard.is_due(now):
            if self._started_at is None:
                self._started_at = now
            self._settle()
            self._guard.open_window(now)

    def _settle(self, snapshot: Snapshot | None = None) -> None:
        tally = self._tally
        if self._planned_shares is not None:
            # Were a cap's work credited to the price, the price would sink until the cap did it all.
            by_price = np.add(tally.expected, tally.withheld)
            self._under_plan += float(by_price.sum())
            self._over_plan += by_price - by_price.sum() * np.array(self._planned_shares)
        self._guard.settle(snapshot.views if snapshot else None)
