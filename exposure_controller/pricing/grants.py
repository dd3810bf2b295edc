"""Divides the room under each cap among the workers, by how much each has to serve."""

from collections.abc import Sequence

import numpy as np

from exposure_controller.pricing.bounds import EPSILON
from exposure_controller.pricing.budget_grants import BudgetGrantor
from exposure_controller.pricing.forecast.worker_reports import ActiveWorker
from exposure_controller.pricing.pacing import WindowProgress
from exposure_controller.pricing.totals import TotalsProgress
from mirec.allocation.messages import CAP_SAFETY, CapGrant, Grant, served_ceiling
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# This fraction of the room is divided by traffic rather than by demand, so that any worker can begin to
# serve a channel.
_BY_TRAFFIC = 0.2


class Grantor:
    """Hands out the headroom so that no part of it can be spent twice.

    Until a snapshot reaches it, a worker may go on spending its last grant and all that it has earned since.
    Only what was left over at the last update is therefore free:

        handed out = min(headroom / 2, last headroom − last handed out)

    A debt is handed out whole.
    """

    def __init__(self) -> None:
        self._window_start = 0
        # [constraints, 1 + depths]: what was left over of the headroom, and of that at each depth.
        self._left_over: Floats = np.zeros((1, 1))
        self._budgets = BudgetGrantor()

    def grants(
        self,
        feed: FeedSettings,
        window_start: int,
        progress: WindowProgress,
        totals: TotalsProgress,
        workers: Sequence[ActiveWorker],
    ) -> tuple[dict[str, Grant], Grant]:
        """Return each worker's grant by its id, and that of a worker that is not among them."""
        constraints = feed.constraints
        handed_out = self._hand_out(window_start, progress)
        parts, traffic = _parts_by_demand(workers, len(feed.channels), len(constraints))
        by_id = {each.id: part for each, part in zip(workers, parts, strict=True)}
        budgets, newcomer_budgets = self._budgets.grants(feed, window_start, progress, totals, by_id)
        # Any worker may get the next burst, so even an idle one owes a part of a debt.
        min_debt = 1 / max(len(workers), 1)

        def cap_grants(part: Floats, ceiling_factors: Floats) -> dict[int, CapGrant]:
            credit = handed_out * np.where(handed_out > 0, part[:, None], np.maximum(part, min_debt)[:, None])
            return {
                index: CapGrant(
                    credit=credit.item(index, 0),
                    safe_share=progress.safe_shares.item(index),
                    ceiling=min(
                        served_ceiling(bounds.min_share, bounds.max_share) * ceiling_factors.item(index), 1
                    ),
                    margin=part.item(index) * _kept_back(progress, handed_out, index),
                    deviation=part.item(index) * progress.deviation.item(index),
                    foreseen=part.item(index) * progress.unreported.item(index),
                    by_depth=credit[index, 1:].tolist() or None,
                )
                for index, bounds in enumerate(constraints)
                if bounds.max_share < 1
            }

        grants = {
            worker.id: Grant(cap_grants(parts[index], parts[index] / traffic[index]), budgets[worker.id])
            for index, worker in enumerate(workers)
        }
        newcomer_caps = cap_grants(np.zeros(len(constraints)), np.ones(len(constraints)))
        return grants, Grant(newcomer_caps, newcomer_budgets)

    def _hand_out(self, window_start: int, progress: WindowProgress) -> Floats:
        """Return how much to hand out, as [constraints, 1 + depths]."""
        headroom = progress.headroom[:, None]
        if progress.headroom_by_depth is not None:
            headroom = np.hstack([headroom, progress.headroom_by_depth])
        left_over = self._left_over if window_start == self._window_start else np.zeros((1, 1))
        if left_over.shape != headroom.shape:
            left_over = left_over[:, :1]
        handed_out = np.where(headroom > 0, np.minimum(headroom / 2, left_over), headroom)
        self._window_start = window_start
        self._left_over = headroom - handed_out
        return handed_out


def _kept_back(progress: WindowProgress, handed_out: Floats, channel: int) -> float:
    """Return the room under a cap that is not handed out: the safety margin, and the headroom left over."""
    left_over = progress.headroom.item(channel) - handed_out.item(channel, 0)
    return float(CAP_SAFETY * progress.deviation.item(channel) + left_over)


def _parts_by_demand(
    workers: Sequence[ActiveWorker], channels: int, constraints: int
) -> tuple[Floats, Floats]:
    """Return each worker's part of each constraint's room, as [workers, constraints], and of the traffic."""
    demand = np.array([worker.demand for worker in workers]).reshape(len(workers), constraints)
    traffic = demand[:, :channels].sum(axis=1) + EPSILON
    traffic /= traffic.sum()
    totals = demand.sum(axis=0)
    by_demand = np.where(totals > EPSILON, demand / np.maximum(totals, EPSILON), traffic[:, None])
    parts = (1 - _BY_TRAFFIC) * by_demand + _BY_TRAFFIC * traffic[:, None]
    return parts, traffic
