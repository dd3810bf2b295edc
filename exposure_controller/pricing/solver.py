"""Finds the prices at which a sample of pages meets given bounds, by minimising the paper's dual (eq. 6).

The dual's gradient is binding bounds − shares, and its Hessian is `Replay.sensitivity`. Newton's method,
started from the last prices, usually needs two or three replays. A general-purpose minimiser could not use
the near ties from which the Hessian is estimated.
"""

from dataclasses import dataclass

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.replay import Replay, ReplayOutcome
from mirec.arrays import Floats

# By default, a share may miss its target by this fraction of itself, and a solve stops at this many replays.
_DEFAULT_TOLERANCE = 0.01
_DEFAULT_MAX_REPLAYS = 40
# The tolerance is relative up to this share. Larger shares get the same absolute tolerance as this one.
_MAX_TOLERANCE_SHARE = 0.2
# The search stops at a step that brings no improvement, if the best error is below this many tolerances.
# Where scores tie, shares move a whole page at a time, so it may be unable to get closer.
_STALLED_ERROR = 5
# The rounding error allowed for when testing whether the binding bounds sum to more than 1.
_SUM_TOLERANCE = 1e-9
# A price's size is limited to this many times the range of the utilities, plus the spread.
_PRICE_LIMIT_RANGES = 2
# A cost's price may be this many times higher still, so that it can hold back items far below the mean.
_CHEAP_ITEM_FACTOR = 100
# A step moves a price by about one spread. Towards zero, it also takes off half of what is beyond this many
# spreads, so prices that a conflict of bounds has driven to their limits are back soon after it ends.
_USUAL_PRICE_SPREADS = 12

# The most replays that one line search may use.
_LINE_SEARCH_STEPS = 8
# A line search ends once the dual's slope has fallen to this fraction of its starting size.
_SLOPE_REDUCTION = 0.5
# The step length is multiplied by this until it passes the minimum.
_STEP_GROWTH = 4
# After that, each new length lies between these fractions of the bracket, so that the bracket shrinks.
_MIN_BRACKET_FRACTION = 0.15
_MAX_BRACKET_FRACTION = 0.85


@dataclass(frozen=True)
class Solution:
    """A set of prices, the replay at those prices, and how far its shares miss their bounds."""

    prices: Floats
    outcome: ReplayOutcome
    # [constraints]: the share minus its binding bound; 0 for an unpriced one within its bounds.
    excess: Floats


def solve(
    replay: Replay,
    bounds: ShareBounds,
    start: Floats,
    *,
    tolerance: float = _DEFAULT_TOLERANCE,
    replays: int = _DEFAULT_MAX_REPLAYS,
) -> Solution:
    """Search from the prices `start`, and return the best solution found within `replays` replays.

    `tolerance` is relative to each share. A bound that cannot be met leaves its price at the limit.
    """
    return _NewtonSearch(replay, bounds, tolerance, replays).run(start)


class _NewtonSearch:
    """One run of a damped Newton's method with a line search, with each price kept within limits."""

    def __init__(self, replay: Replay, bounds: ShareBounds, tolerance: float, replays: int) -> None:
        self._replay = replay
        self._bounds = bounds
        self._tolerance = tolerance
        self._replays_left = replays
        # Prices this far apart decide the order of two channels at any utilities.
        limit = (_PRICE_LIMIT_RANGES * replay.sample.utility_range + replay.spread) / replay.unit
        # Only a floor can have a negative price, and only a cap a positive one. A cap's can outweigh those of
        # all the floors that an item may have at once, so that caps win.
        self._lowest = -limit * (bounds.low > 0)
        has_floor = bounds.low > 0
        floors = 1 + has_floor[replay.channels :].sum() + (len(limit) > replay.channels)
        factor = np.where(replay.uncapped > 1, _CHEAP_ITEM_FACTOR, 1) * floors
        self._highest = limit * factor * (bounds.high < replay.uncapped)
        # The share that one item of the sample represents. No share can be set more finely.
        self._resolution = replay.unit / replay.sample.page_size.sum()

    def run(self, start: Floats) -> Solution:
        best = point = self._evaluate(np.clip(start, self._lowest, self._highest))
        while self._replays_left > 0 and self._error(point) > 1:
            point = self._step(point)
            if self._error(point) < self._error(best):
                best = point
            elif self._error(best) < _STALLED_ERROR:
                break
            elif self._error(point) == self._error(best):
                # A share does not move until its price is nearly right, but the step has lowered the dual.
                best = point
        return best

    def _evaluate(self, prices: Floats) -> Solution:
        self._replays_left -= 1
        return self._solution(prices, self._replay.outcome_at(prices))

    def _solution(self, prices: Floats, outcome: ReplayOutcome) -> Solution:
        within = np.clip(outcome.shares, *self._bounds)
        return Solution(
            prices, outcome, outcome.shares - np.where(prices == 0, within, self._bounds.binding(prices))
        )

    def _residual(self, point: Solution) -> Floats:
        """Return the excess, with 0 where a price is at its limit and cannot reduce it further."""
        stuck = np.where(point.excess < 0, point.prices <= self._lowest, point.prices >= self._highest)
        return np.where(stuck & (point.prices != 0), 0, point.excess)

    def _error(self, point: Solution) -> float:
        """Return the worst residual as a multiple of what is allowed. At most 1 means converged.

        allowed = tolerance × min(share, _MAX_TOLERANCE_SHARE) + resolution
        """
        shares = point.outcome.shares
        allowed = (
            self._tolerance * np.minimum(shares, _MAX_TOLERANCE_SHARE * self._replay.unit) + self._resolution
        )
        return float((np.abs(self._residual(point)) / allowed).max())

    def _step(self, point: Solution) -> Solution:
        """Take one Newton step on the prices that are free to move. H is the replay's sensitivity.

        direction = (H + diag((|residual| + resolution) / reach))⁻¹ × residual
        """
        prices = point.prices
        residual = self._residual(point)
        # -1 where the floor binds, 1 where the cap binds, and 0 where neither does.
        side = np.sign(np.where(prices == 0, residual, prices))
        moving = (side != 0) & (residual == point.excess)
        channels = slice(self._replay.channels)
        if side[channels].all():
            # A shift common to the channels' prices changes no page, so H is singular. Shift them until one
            # is zero, and fix that one: upwards if the binding bounds sum to at most 1, otherwise downwards.
            towards_zero = side[channels] == (-1 if point.excess[channels].sum() > -_SUM_TOLERANCE else 1)
            distance = np.where(towards_zero | ~towards_zero.any(), np.abs(prices[channels]), np.inf)
            anchor = int(distance.argmin())
            prices = prices.copy()
            prices[channels] -= prices[anchor]
            moving[anchor] = False
        # Where there are no near ties, this damping limits the step to about `reach`.
        spread = self._replay.spread / self._replay.unit
        beyond = np.maximum(np.abs(prices) - _USUAL_PRICE_SPREADS * spread, 0)
        reach = spread + beyond / 2 * (prices * residual < 0)
        damping = (np.abs(residual) + self._resolution) / reach
        curvature = self._replay.sensitivity(point.outcome) + np.diag(damping)
        direction = np.zeros(len(prices))
        direction[moving] = np.linalg.solve(curvature[np.ix_(moving, moving)], residual[moving])
        return self._line_search(prices, direction, side, residual)

    def _line_search(self, origin: Floats, direction: Floats, side: Floats, residual: Floats) -> Solution:
        """Move along `direction` until the dual's slope has flattened, and return the last point tried.

        The slope is (shares − binding bounds) · direction, which is positive while the dual is falling. The
        step grows until it passes the minimum, and is then refined by false position. No price crosses zero,
        because the other bound applies there.
        """
        lowest = np.where(side < 0, self._lowest, 0)
        highest = np.where(side > 0, self._highest, 0)
        target = self._bounds.binding(side)
        first_slope = float(residual @ direction)
        # The step lengths that bracket the minimum, each with its slope.
        near, near_slope = 0.0, first_slope
        far, far_slope = np.inf, 0.0
        length = 1.0
        for _ in range(_LINE_SEARCH_STEPS):
            unclipped = origin + length * direction
            point = self._evaluate(np.clip(unclipped, lowest, highest))
            excess = point.outcome.shares - target
            # A price that was clipped adds to the slope only if it has overshot.
            slopes = np.where(
                point.prices == unclipped, excess * direction, np.minimum(excess * direction, 0)
            )
            slope = float(slopes[point.prices != origin].sum())
            flat_enough = abs(slope) <= _SLOPE_REDUCTION * first_slope
            if flat_enough or self._error(point) <= 1 or self._replays_left <= 0:
                break
            if slope > 0:
                near, near_slope = length, slope
            else:
                far, far_slope = length, slope
            fraction = min(
                max(near_slope / (near_slope - far_slope), _MIN_BRACKET_FRACTION), _MAX_BRACKET_FRACTION
            )
            length = _STEP_GROWTH * length if far == np.inf else near + fraction * (far - near)
        return point
