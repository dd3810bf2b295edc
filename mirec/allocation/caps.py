"""Enforces the caps on one worker, between the controller's snapshots and when there are none.

Each capped channel has an account. Every exposure in the feed credits it with `max_share`, and each of the
channel's own exposures debits it by 1. The channel is served only while its account is in credit, so the cap
holds whenever the traffic stops.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from mirec.allocation.messages import CAP_SAFETY, TRACKED_SLOTS, Allowances, ViewRates, always_seen
from mirec.allocation.served_counts import ServedCounts
from mirec.allocation.windows import Window, window_at
from mirec.arrays import Floats, Ints
from mirec.page import Quota
from mirec.settings import FeedSettings

# The page of slack that lets a window start is paid back from this part of the channel's earnings.
_SLACK_REPAYMENT = 0.2
# An item is seen or not: the standard deviation of that is at most a half.
_WORST_DEVIATION = 0.5
_REPORTS_KEPT = 16


@dataclass(slots=True)
class _Account:
    """One capped channel's balance in the current window, in expected exposures."""

    max_share: float
    # What the worker had served when the window began or the cap last changed.
    opened: Ints
    # These three are as of the last settlement; `ServedCounts` has what came since.
    credit: float = 0.0
    # Expected exposures whose chance the controller has not allowed for.
    unreported: float = 0.0
    # The credit from the worker's own pages alone.
    own_credit: float = 0.0
    # This worker's part of the deviation that the controller has allowed for.
    deviation: float = 0.0
    granted: bool = False


class CapGuard:
    """Keeps the capped channels' accounts, and turns their credit into a `Quota` for each page."""

    def __init__(self, feed: FeedSettings, worker_id: str, counts: ServedCounts) -> None:
        self._feed, self._worker_id, self._counts = feed, worker_id, counts
        self._window = Window(0, 0)
        self._accounts: dict[int, _Account] = {}
        self._reports: deque[tuple[float, Ints]] = deque(maxlen=_REPORTS_KEPT)
        self._views = always_seen(len(feed.channels)) if feed.count == "served" else None
        self._window_exposures = 0.0

    def set_feed(self, feed: FeedSettings) -> None:
        """Call just after `settle`. Exposures from before a cap changed are exempt from it."""
        self._feed = feed
        served, kept = self._counts.served(), self._accounts
        self._accounts = {
            index: kept[index]
            if index in kept and kept[index].max_share == channel.max_share
            else _Account(channel.max_share, served)
            for index, channel in enumerate(feed.channels.values())
            if channel.max_share < 1
        }

    def is_due(self, now: float) -> bool:
        return now >= self._window.end

    def covers(self, moment: float) -> bool:
        return self._window.start <= moment < self._window.end

    def open_window(self, now: float) -> None:
        """Call just after `settle`."""
        self._window = window_at(self._feed, now)
        self._accounts, self._window_exposures = {}, 0.0
        self._reports.clear()
        self.set_feed(self._feed)

    def reported(self, at: float, served: Ints) -> None:
        self._reports.append((at, served))

    def settle(self, views: ViewRates | None = None) -> None:
        """Move the served counts into the accounts and reset them, under new view rates if there are any."""
        counts = self._counts
        for channel, account in self._accounts.items():
            earned = account.max_share * counts.total - counts.expected[channel]
            account.credit += earned
            account.own_credit += earned
            account.unreported += counts.expected[channel]
        self._window_exposures += counts.total
        if views is None or self._feed.count == "served":
            counts.reset_expected(counts.weights)
            return
        counts.reset_expected(views.weights())
        if self._views is None:
            for channel, account in self._accounts.items():
                account.credit, account.unreported = self._since(account.opened, channel)
        self._views = views

    def grant(self, allowances: Allowances) -> None:
        """Call just after `settle`. The controller's count of all workers replaces this one's own."""
        if allowances.window_start != self._window.start:
            return
        self._window_exposures = max(self._window_exposures, allowances.exposures)
        grant = allowances.grants.get(self._worker_id)
        reported = dict(self._reports).get(grant.report_at) if grant else None
        load = grant.load if grant and reported is not None else 0.0
        workers = max(1, len(allowances.grants))
        for channel, account in self._accounts.items():
            if allowances.max_shares[channel] != account.max_share or (reported is None and account.granted):
                continue
            earned, account.unreported = self._since(
                account.opened if reported is None else reported, channel
            )
            account.unreported -= load * allowances.unreported[channel]
            headroom = allowances.headroom[channel]
            if headroom > 0:
                # Two snapshots can hand out the same headroom before a report tells of its use, so each
                # gives half of what the workers' slack would not cover.
                part = load * min(headroom, (headroom + workers * self._feed.page_size) / 2)
            else:
                # Any worker may get the next burst, so even an idle one owes a part of a debt.
                part = headroom * max(load, 1 / workers)
            # Events can outrun a report, so credit earned since then may be in the headroom already.
            account.credit = part + (earned if reported is None else min(earned, 0))
            account.deviation = load * allowances.deviation[channel]
            account.granted = reported is not None

    def quotas(self, page_size: int) -> dict[int, Quota]:
        """For the channels that could run out of credit on such a page."""
        quotas = {}
        slack = min(page_size, self._feed.page_size)
        counts = self._counts
        for channel, account in self._accounts.items():
            earned = account.max_share * counts.total - counts.expected[channel]
            credit = account.credit + earned
            if self._feed.count == "served":
                # The worker's own count is exact, and so is the sum of the workers'.
                credit = min(credit, account.own_credit + earned)
            allowance = account.max_share * (self._window_exposures + counts.total)
            start = max(0.0, slack - _SLACK_REPAYMENT * allowance)
            if account.max_share == 0:
                quotas[channel] = Quota([1.0] * page_size, [-math.inf] * page_size, 0.0)
            elif self._views is None:
                quotas[channel] = self._quota_for_any_views(channel, credit, start, slack, page_size)
            else:
                variance = self._views.variance(
                    channel, max(0.0, account.unreported + counts.expected[channel])
                )
                margin = CAP_SAFETY * (math.sqrt(account.deviation**2 + variance) - account.deviation)
                if credit + start - margin < page_size:
                    quota = self._quota(channel, credit + start - margin, page_size)
                    quota.overdraft, quota.margin = slack - start, margin + CAP_SAFETY * account.deviation
                    quotas[channel] = quota
        return quotas

    def _quota(self, channel: int, credit: float, page_size: int) -> Quota:
        max_share = self._accounts[channel].max_share
        cost = _by_slot(self._counts.weights[channel], page_size)
        return Quota(cost.tolist(), (credit + max_share * cost.cumsum()).tolist(), max_share)

    def _quota_for_any_views(
        self, channel: int, credit: float, start: float, slack: int, page_size: int
    ) -> Quota:
        """With view rates unknown, hold the cap on the first slot, on the first two, and so on.

        It then holds however far people scroll.
        """
        account = self._accounts[channel]
        down_to = (self._counts.served() - account.opened).cumsum(axis=1)
        margins = CAP_SAFETY * _WORST_DEVIATION * np.sqrt(down_to[channel])
        credits = np.minimum(account.max_share * down_to.sum(axis=0) - down_to[channel] - margins, credit)
        # An item also counts towards every longer prefix of the page.
        credits = np.minimum.accumulate(credits[::-1])[::-1]
        room = _by_slot(credits, page_size) + start + account.max_share * np.arange(1, page_size + 1)
        return Quota([1.0] * page_size, room.tolist(), account.max_share, slack - start, margins.item(-1))

    def _since(self, served: Ints, channel: int) -> tuple[float, float]:
        """The channel's net earnings, and its expected exposures, since the worker had served so much."""
        account = self._accounts[channel]
        expected = ((self._counts.served() - np.maximum(served, account.opened)) * self._counts.weights).sum(
            axis=1
        )
        return float(account.max_share * expected.sum() - expected[channel]), float(expected[channel])


def _by_slot(tracked: Floats, page_size: int) -> Floats:
    return tracked[:page_size] if page_size <= TRACKED_SLOTS else tracked.take(range(page_size), mode="clip")
