"""Enforces the caps on one worker, between the controller's snapshots and when there are none.

Each capped channel or group has an account. Every exposure in the feed credits it with `max_share`, and each
of its own exposures debits it by 1. It is served only while its account is in credit, so the cap holds
whenever the traffic stops. Each snapshot replaces the pages that the controller has counted with this
worker's part of the room that is left in the whole feed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from mirec.allocation.messages import (
    CAP_SAFETY,
    TRACKED_SLOTS,
    WORST_DEVIATION,
    Allowances,
    CapGrant,
    ViewRates,
    always_seen,
    served_ceiling,
    starting_slack,
)
from mirec.allocation.receipts import ServedPage
from mirec.allocation.served_counts import ServedCounts, SlotTotals
from mirec.allocation.windows import Window, window_at
from mirec.arrays import Floats
from mirec.page import Quota
from mirec.settings import FeedSettings

# A channel may run ahead of its ceiling on served slots by this many pages.
_CEILING_BURST_PAGES = 2


@dataclass(slots=True)
class _Account:
    """One cap's balance in the current window, in expected exposures."""

    max_share: float
    # When the window began or the cap last changed.
    opened_at: float
    # The worker's totals up to the pages that the grant covers. Later pages count on this account.
    covered: SlotTotals
    grant: CapGrant
    # The totals after `covered`, as of the last settlement; `ServedCounts` has what came since.
    charged: float = 0.0
    earning: float = 0.0


@dataclass(slots=True)
class _Ceiling:
    """A token bucket that holds a channel or group under a share of the served slots, seen or not."""

    share: float
    burst: int
    slots: float = field(init=False)

    def __post_init__(self) -> None:
        self.slots = self.burst


class CapGuard:
    """Keeps the caps' accounts, and turns their credit into a `Quota` for each page."""

    def __init__(self, feed: FeedSettings, worker_id: str, counts: ServedCounts) -> None:
        self.feed = feed
        self._worker_id = worker_id
        self._counts = counts
        self.window = Window(0, 0)
        self._accounts: dict[int, _Account] = {}
        self._ceilings: dict[int, _Ceiling] = {}
        self._views = always_seen(len(feed.channels)) if feed.count == "served" else None
        # The window's exposures as of the last settlement, as far as this worker knows.
        self._window_exposures = 0.0

    @property
    def has_caps(self) -> bool:
        return bool(self._accounts)

    def set_feed(self, feed: FeedSettings, now: float) -> None:
        """Adopt the feed's caps. Call just after `settle`. Exposures from before a cap changed are exempt."""
        self.feed = feed
        totals = self._counts.totals()
        kept = self._accounts
        self._accounts = {
            index: kept[index]
            if index in kept and kept[index].max_share == constraint.max_share
            else _Account(constraint.max_share, now, totals, CapGrant(0.0, constraint.max_share))
            for index, constraint in enumerate(feed.constraints)
            if constraint.max_share < 1
        }
        self._reset_ceilings()

    def open_window(self, now: float) -> None:
        """Start the window that contains `now`, with empty accounts. Call just after `settle`."""
        self.window = window_at(self.feed, now)
        self._accounts = {}
        self._window_exposures = 0.0
        self.set_feed(self.feed, self.window.start)

    def set_views(self, views: ViewRates | None) -> None:
        """Use these view rates from the next `settle` on."""
        if self.feed.count == "viewed":
            self._views = views

    def settle(self) -> None:
        """Bring the accounts up to date with the served counts, and reset the running totals of those."""
        counts = self._counts
        self._window_exposures += counts.earning
        counts.reset_expected((self._views or always_seen(len(self.feed.channels))).weights())
        totals = counts.totals()
        for constraint, account in self._accounts.items():
            since = totals.minus(account.covered)
            account.charged = float(since.charged[constraint] @ counts.weights[constraint])
            account.earning = float((since.earning * counts.weights[: len(since.earning)]).sum())

    def note_exposures(self, allowances: Allowances) -> None:
        """Learn how far the window has come, so that a worker that starts late gets no slack to start it."""
        if allowances.window_start == self.window.start:
            self._window_exposures = max(self._window_exposures, allowances.exposures)

    def grant(self, allowances: Allowances, uncounted: Sequence[ServedPage]) -> None:
        """Replace each account by its grant plus the pages that the controller has not counted.

        Call `settle` next.
        """
        cap_grants = allowances.grants.get(self._worker_id, allowances.newcomer).caps
        if allowances.window_start != self.window.start:
            return
        covered: dict[float, SlotTotals] = {}
        # The controller's settings may have other groups.
        their_index = {key: index for index, key in enumerate(allowances.usage_keys, len(self.feed.channels))}
        constraints = self.feed.constraints
        for constraint, account in self._accounts.items():
            theirs = (
                constraint
                if constraint < len(self.feed.channels)
                else their_index.get(constraints[constraint].key)
            )
            if theirs not in cap_grants or allowances.max_shares[theirs] != account.max_share:
                continue
            if account.opened_at not in covered:
                pages = [page for page in uncounted if page.served_at >= account.opened_at]
                covered[account.opened_at] = self._counts.totals(without=pages)
            account.covered = covered[account.opened_at]
            account.grant = cap_grants[theirs]
            if constraint in self._ceilings:
                self._ceilings[constraint].share = account.grant.ceiling

    def revoke_grants(self) -> None:
        """Give up unspent grants that have gone stale, since the controller may have passed them on.

        A debt stays, and so does as much of a grant as has been spent.
        """
        counts = self._counts
        for constraint, account in self._accounts.items():
            grant = account.grant
            spent = account.charged + counts.charged[constraint]
            earned = grant.safe_share * (account.earning + counts.earning)
            credit = min(grant.credit, max(spent - earned, 0.0))
            by_depth = grant.by_depth and [min(room, max(credit, 0.0)) for room in grant.by_depth]
            account.grant = CapGrant(credit, grant.safe_share, by_depth=by_depth)
        self._reset_ceilings()

    def count_slots(self, page: ServedPage) -> None:
        """Count a page against the ceilings."""
        for constraint, ceiling in self._ceilings.items():
            earned = ceiling.share * len(page.channels)
            ceiling.slots = min(ceiling.slots + earned - page.used[constraint], ceiling.burst)

    def quotas(self, page_size: int, unconfirmed: float, offered: Sequence[float]) -> dict[int, Quota]:
        """Return a quota for each cap that could run out of credit on a page of this size.

        unconfirmed: the expected exposures of pages that may be retries, whose earnings are held back.
        offered: [constraints], the most that the request's candidates could use.
        """
        quotas = {}
        slack = min(page_size, self.feed.page_size)
        counts = self._counts
        totals = None
        for constraint, account in self._accounts.items():
            if not offered[constraint]:
                continue
            if account.max_share == 0:
                quotas[constraint] = Quota([1.0] * page_size, [-math.inf] * page_size, 0.0)
                continue
            grant = account.grant
            charged = account.charged + counts.charged[constraint]
            earning = account.earning + counts.earning
            start = starting_slack(slack, account.max_share * (self._window_exposures + counts.earning))
            # The margin is room that exists on paper, but that might be needed to stay under the cap.
            margin = (account.max_share - grant.safe_share) * earning + account.max_share * unconfirmed
            credit = grant.credit + start + account.max_share * earning - charged
            ceiling = self._ceilings.get(constraint)
            max_items = ceiling.slots + ceiling.share * page_size if ceiling else math.inf
            if self._views is None:
                totals = totals or counts.totals()
                quota = self._quota_for_any_views(
                    constraint, totals, credit - margin, start - margin, page_size
                )
            else:
                variance = self._views.variance(constraint, max(0.0, charged - grant.foreseen))
                margin += CAP_SAFETY * (math.sqrt(grant.deviation**2 + variance) - grant.deviation)
                if min(credit - margin, max_items) >= min(page_size, offered[constraint]):
                    continue
                quota = self._quota(constraint, credit - margin, page_size)
            quota.overdraft = slack - start
            quota.margin += margin + grant.margin
            quota.max_items = max_items
            quotas[constraint] = quota
        return quotas

    def _quota(self, constraint: int, credit: float, page_size: int) -> Quota:
        max_share = self._accounts[constraint].max_share
        cost = _by_slot(self._counts.weights[constraint], page_size).tolist()
        return Quota(cost, [credit + max_share * charged for charged in accumulate(cost)], max_share)

    def _quota_for_any_views(
        self, constraint: int, totals: SlotTotals, credit: float, extra: float, page_size: int
    ) -> Quota:
        """With view rates unknown, hold the cap on the first slot, on the first two, and so on.

        It then holds however far people scroll. `extra` is added to the credit at every depth, and `credit`
        is the most that any depth may have.
        """
        account = self._accounts[constraint]
        grant = account.grant
        since = totals.minus(account.covered)
        charged = np.maximum(since.charged[constraint].cumsum(), 0)
        deviations = np.sqrt(grant.deviation**2 + WORST_DEVIATION**2 * charged)
        margins = CAP_SAFETY * (deviations - grant.deviation)
        credits = account.max_share * since.earning.sum(axis=0).cumsum() - charged - margins + extra
        if grant.by_depth:
            credits += _by_slot(np.array(grant.by_depth), TRACKED_SLOTS)
        # An item also counts towards every longer prefix of the page.
        credits = np.minimum.accumulate(np.minimum(credits, credit)[::-1])[::-1]
        room = _by_slot(credits, page_size) + account.max_share * np.arange(1, page_size + 1)
        return Quota([1.0] * page_size, room.tolist(), account.max_share, margin=margins.item(-1))

    def _reset_ceilings(self) -> None:
        """Set each ceiling to the feed's. Where served items are counted, the cap itself is the ceiling."""
        kept = self._ceilings
        self._ceilings = {}
        for index, constraint in enumerate(self.feed.constraints):
            share = served_ceiling(constraint.min_share, constraint.max_share)
            if self.feed.count == "viewed" and index in self._accounts and share < 1:
                self._ceilings[index] = kept.get(index) or _Ceiling(
                    share, _CEILING_BURST_PAGES * self.feed.page_size
                )
                self._ceilings[index].share = share


def _by_slot(tracked: Floats, page_size: int) -> Floats:
    """Return a value for each slot. The last tracked value also stands for all later slots."""
    return tracked[:page_size] if page_size <= len(tracked) else tracked.take(range(page_size), mode="clip")
