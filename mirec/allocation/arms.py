"""Applies the prices and caps of one arm of an experiment, under those of its feed."""

from collections.abc import Sequence

from mirec.allocation.allocator import Allocator
from mirec.allocation.receipts import ServedPage
from mirec.arrays import Floats
from mirec.page import Candidates, Page, Quota
from mirec.settings import FeedSettings

# An arm keeps this multiple of a floor when it gives way, since its exposures are only estimated here.
_FLOOR_ROOM = 1.03


class ArmAllocator(Allocator):
    """An arm's own prices and caps. Its pages count against the whole feed's caps and budgets too.

    Where other traffic has used up the room under a feed's cap, the arm gives way, but only down to its own
    floor. Otherwise it would pay for another arm's pages with its floor.
    """

    def __init__(self, arm: FeedSettings, worker_id: str, whole_feed: Allocator) -> None:
        super().__init__(arm, worker_id)
        self._whole_feed = whole_feed
        self._floors = self._protected_floors(arm)
        # By constraint: the expected exposures by which it is below its floor in this window. They are
        # limited, so that catching up after a shortage cannot break the feed's cap.
        self._floor_credit: dict[int, float] = {}
        self._max_credit = arm.page_size

    def set_feed(self, feed: FeedSettings, now: float) -> None:
        """Switch to the arm's settings under new live bounds, which the whole feed must have already."""
        super().set_feed(feed, now)
        self._floors = self._protected_floors(feed)
        self._floor_credit = {
            constraint: self._floor_credit.get(constraint, 0) for constraint in self._floors
        }

    def limits(
        self, page_size: int, now: float, usage: Floats | None
    ) -> tuple[dict[int, Quota], dict[int, float]]:
        quotas, budgets = super().limits(page_size, now, usage)
        shared_quotas, shared_budgets = self._whole_feed.limits(page_size, now, usage)
        for constraint, shared in shared_quotas.items():
            if self._floor_credit.get(constraint, 0) <= 0:
                quotas[constraint] = _tighter(quotas[constraint], shared) if constraint in quotas else shared
        for constraint, credit in shared_budgets.items():
            budgets[constraint] = min(budgets.get(constraint, credit), credit)
        return quotas, budgets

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
        """Count a page for the arm and for the whole feed. Return the feed's, with the arm's as `in_arm`."""
        arguments = request_id, item_ids, page, candidates, now
        served = self._whole_feed.record(*arguments, may_be_retry=may_be_retry, utility=None)
        self._advance_window(now)
        counts = self._counts
        earning = counts.earning
        charged = counts.charged.copy()
        served.in_arm = super().record(*arguments, may_be_retry=may_be_retry, utility=utility)
        for constraint, floor in self._floors.items():
            change = floor * (counts.earning - earning) - (counts.charged[constraint] - charged[constraint])
            self._floor_credit[constraint] = min(
                self._floor_credit.get(constraint, 0) + change, self._max_credit
            )
        return served

    def take_back(self, page: ServedPage) -> None:
        assert page.in_arm is not None
        super().take_back(page.in_arm)
        self._whole_feed.take_back(page)

    def _protected_floors(self, arm: FeedSettings) -> dict[int, float]:
        caps = self._whole_feed.max_shares
        return {
            index: min(_FLOOR_ROOM * constraint.min_share, caps[index])
            for index, constraint in enumerate(arm.constraints)
            if constraint.min_share and 0 < caps[index] < 1
        }

    def _advance_window(self, now: float) -> None:
        if now >= self._guard.window.end:
            self._floor_credit = {}
        super()._advance_window(now)


def _tighter(own: Quota, shared: Quota) -> Quota:
    """A quota that keeps to both. Their view rates may differ, so `shared` is converted to `own`'s costs."""
    scale = sum(own.cost) / sum(shared.cost) if any(own.cost) and any(shared.cost) else 1
    return Quota(
        own.cost,
        [min(room, scale * other) for room, other in zip(own.room, shared.room, strict=True)],
        min(own.max_share, shared.max_share),
        min(own.overdraft, shared.overdraft),
        min(own.margin, shared.margin),
        min(own.max_items, shared.max_items),
    )
