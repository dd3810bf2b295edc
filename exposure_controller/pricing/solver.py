"""Finds the prices at which a sample of pages meets given bounds: the minimum of the paper's dual (eq. 6).

Newton's method, started from the last prices, usually needs two or three replays. A general-purpose
minimiser cannot use the near ties that give the curvature.
"""

from dataclasses import dataclass

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.replay import Replay, ReplayOutcome
from mirec.arrays import Floats

_LINE_SEARCH_STEPS = 8
# Where scores tie, shares move a whole page at a time and the search stalls within so many tolerances.
_NEAR_ENOUGH = 5


@dataclass(frozen=True)
class Solution:
    prices: Floats
    outcome: ReplayOutcome
    # [channels]: the share less the bound that binds it; 0 for a free channel within its bounds.
    excess: Floats


def solve(
    replay: Replay, bounds: ShareBounds, start: Floats, *, tolerance: float = 0.01, replays: int = 40
) -> Solution:
    """`tolerance` is relative to each share. Bounds that cannot be met leave a price at its limit."""
    return _Search(replay, bounds, tolerance, replays).run(start)


class _Search:
    def __init__(self, replay: Replay, bounds: ShareBounds, tolerance: float, replays: int) -> None:
        self._replay, self._bounds, self._tolerance, self._replays_left = replay, bounds, tolerance, replays
        # At this distance a channel beats, or loses to, every other whatever the utilities.
        limit = 2 * replay.sample.extent + replay.spread
        self._lowest, self._highest = -limit * (bounds.low > 0), limit * (bounds.high < 1)
        # A share cannot be finer than one item of the sample.
        self._grain = 1 / replay.sample.page_size.sum()

    def run(self, start: Floats) -> Solution:
        best = point = self._try(np.clip(start, self._lowest, self._highest))
        while self._replays_left > 0 and self._error(point) > 1:
            point = self._step(point)
            if self._error(point) < self._error(best):
                best = point
            elif self._error(best) < _NEAR_ENOUGH:
                break
        return best

    def _try(self, prices: Floats) -> Solution:
        self._replays_left -= 1
        return self._judged(prices, self._replay.at(prices))

    def _judged(self, prices: Floats, outcome: ReplayOutcome) -> Solution:
        within = np.clip(outcome.shares, *self._bounds)
        return Solution(
            prices, outcome, outcome.shares - np.where(prices == 0, within, self._bounds.binding(prices))
        )

    def _pull(self, point: Solution) -> Floats:
        """The excess, except where a price at its limit can do no more about it."""
        stuck = np.where(point.excess < 0, point.prices <= self._lowest, point.prices >= self._highest)
        return np.where(stuck & (point.prices != 0), 0, point.excess)

    def _error(self, point: Solution) -> float:
        shares = point.outcome.shares
        allowed = self._tolerance * np.minimum(shares, 0.2) + self._grain
        return float((np.abs(self._pull(point)) / allowed).max())

    def _step(self, point: Solution) -> Solution:
        prices, pull = point.prices, self._pull(point)
        side = np.sign(np.where(prices == 0, pull, prices))
        moving = (side != 0) & (pull == point.excess)
        if side.all():
            # A shift common to all prices changes no page, so shift until one is zero and hold it there.
            towards_zero = side == (-1 if point.excess.sum() > -1e-9 else 1)
            distance = np.where(towards_zero | ~towards_zero.any(), np.abs(prices), np.inf)
            anchor = int(distance.argmin())
            prices, moving[anchor] = prices - prices[anchor], False
        curvature = self._replay.sensitivity(point.outcome)
        # Where no ties are near, this keeps the step to about one spread.
        curvature = curvature + np.diag((np.abs(pull) + self._grain) / self._replay.spread)
        direction = np.zeros(len(prices))
        direction[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], pull[moving])
        return self._line_search(prices, direction, side, pull)

    def _line_search(self, origin: Floats, direction: Floats, side: Floats, pull: Floats) -> Solution:
        """Go until the dual's slope has halved. No price crosses zero, where the other bound takes over."""
        lowest, highest = np.where(side < 0, self._lowest, 0), np.where(side > 0, self._highest, 0)
        target = self._bounds.binding(side)
        first_slope = float(pull @ direction)
        near, near_slope, far, far_slope, length = 0.0, first_slope, np.inf, 0.0, 1.0
        for _ in range(_LINE_SEARCH_STEPS):
            wanted = origin + length * direction
            point = self._try(np.clip(wanted, lowest, highest))
            excess = point.outcome.shares - target
            # A price that has been stopped counts only if it went too far.
            slopes = np.where(point.prices == wanted, excess * direction, np.minimum(excess * direction, 0))
            slope = float(slopes[point.prices != origin].sum())
            if abs(slope) <= first_slope / 2 or self._error(point) <= 1 or self._replays_left <= 0:
                break
            if slope > 0:
                near, near_slope = length, slope
            else:
                far, far_slope = length, slope
            part = min(max(near_slope / (near_slope - far_slope), 0.15), 0.85)
            length = 4 * length if far == np.inf else near + part * (far - near)
        return point
