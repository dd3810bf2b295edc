"""Enforces `max_total` on one worker, which spends only what the controller has granted it.

An item is charged in full when it is served. What then goes unseen comes back in a later grant.
"""

import math
from collections.abc import Mapping, Sequence

from mirec.allocation.messages import Allowances, BudgetGrant
from mirec.allocation.receipts import ServedPage
from mirec.allocation.windows import Window
from mirec.settings import FeedSettings

# The fraction of a budget that a worker may spend before it has read anything about the window.
BUDGET_SLACK = 0.01


class BudgetGuard:
    """Keeps this worker's credit under each budget.

    A grant lasts for as long as the worker keeps finding that no newer one has been published. So it outlives
    the controller, but not a loss of Redis, during which the controller may give it to another worker.
    """

    def __init__(self, feed: FeedSettings, worker_id: str, stale_after: float) -> None:
        self._worker_id = worker_id
        self._stale_after = stale_after
        self._window = Window(0, 0)
        self._constraints = feed.constraints
        # By constraint: what is left to spend. Negative if the worker has spent more than its last grant.
        self.credit: dict[int, float] = {}
        # By key: the grants for the next window. None if nothing has been read about this one.
        self._grants: Mapping[str, BudgetGrant] | None = None
        self._expires_at = math.inf
        self._is_renewable = False

    def set_feed(self, feed: FeedSettings) -> None:
        """Adopt new bounds. Nothing more is spent of a new or a lowered budget until the next grant."""
        before = self._constraints
        self._constraints = feed.constraints
        self.credit = {
            index: self.credit.get(index, 0.0) if each.max_total >= before[index].max_total else 0.0
            for index, each in enumerate(self._constraints)
            if each.max_total < math.inf
        }

    def open_window(self, window: Window, now: float) -> None:
        self.expire(now)
        grants = self._grants if window.start == self._window.end else None
        self._window = window
        self._grants = None
        self.credit = {}
        for index, constraint in enumerate(self._constraints):
            if constraint.max_total == math.inf:
                continue
            if grants is None:
                self.credit[index] = BUDGET_SLACK * constraint.max_total
            else:
                grant = self._valid_grant(grants, index)
                self.credit[index] = grant.opening if grant else 0.0

    def grant(self, allowances: Allowances, uncounted: Sequence[ServedPage] | None, now: float) -> None:
        """Replace the credit by the grant less the `uncounted` pages, which are None for stale allowances."""
        if allowances.window_start != self._window.start:
            return
        own = allowances.grants.get(self._worker_id)
        self._is_renewable = own is not None
        self._expires_at = now + self._stale_after
        self._grants = {} if uncounted is None else (own or allowances.newcomer).budgets
        pages = [page for page in uncounted or () if page.served_at >= self._window.start]
        for index in self.credit:
            grant = self._valid_grant(self._grants, index)
            self.credit[index] = (grant.credit if grant else 0.0) - sum(page.used[index] for page in pages)

    def renew(self, now: float) -> None:
        """Note that the latest snapshot has just been read."""
        self.expire(now)
        if self._is_renewable:
            self._expires_at = now + self._stale_after

    def expire(self, now: float) -> None:
        if now > self._expires_at:
            self._expires_at = math.inf
            self._is_renewable = False
            self._grants = {}
            self.credit = {index: min(credit, 0.0) for index, credit in self.credit.items()}

    def charge(self, page: ServedPage, sign: int = 1) -> None:
        for index in self.credit:
            self.credit[index] -= sign * page.used[index]

    def _valid_grant(self, grants: Mapping[str, BudgetGrant], index: int) -> BudgetGrant | None:
        """A grant is void if the budget has been lowered since it was made."""
        constraint = self._constraints[index]
        grant = grants.get(constraint.key)
        return grant if grant and grant.max_total <= constraint.max_total else None
