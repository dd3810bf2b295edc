"""The default controller: solve for the prices on recent requests, and correct by what rankers then serve."""

from dataclasses import dataclass

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.forecast.worker_reports import ReportDelta
from exposure_controller.pricing.pacing import FEEDBACK_EXPOSURES, attainable
from exposure_controller.pricing.replay import Replay
from exposure_controller.pricing.sample import CHANGE_PAGES, RequestSample
from exposure_controller.pricing.solver import solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings

_SOLVED_PAGES = 500
_SPREAD_PAGES = 100
# Reports come up to an update late, so a larger step would overshoot.
_MAX_CORRECTION = 0.5
_LASTING_BIAS_EXPOSURES = 20_000


@dataclass(frozen=True)
class PricePlan:
    """Arrays are [channels]."""

    prices: Floats
    # The shares that the prices should give, and the most that each channel could have.
    shares: Floats
    supply: Floats


class Planner:
    def __init__(self, channels: int, spread: float | None) -> None:
        self._rng = np.random.default_rng(0)
        self.sample = RequestSample.from_requests([], channels, self._rng)
        self.spread = spread
        # Served shares less the replay's: the sample's luck, and all that a replay leaves out.
        self._bias = np.zeros(channels)
        # The same over a longer time, where the luck averages out.
        self.lasting_bias = np.zeros(channels)
        self._corrected_over = 0.0
        # After a change in the requests, the next reports still tell of a plan made for the old ones.
        self._outdated_reports = 0

    def observe(self, news: ReportDelta) -> None:
        if news.under_plan > 0 and self._outdated_reports:
            self._outdated_reports -= 1
        elif news.under_plan > 0:
            self._correct(news.over_plan / news.under_plan, news.under_plan)
        if not news.samples:
            return
        self.sample = self.sample.followed_by(
            RequestSample.from_requests(news.samples, len(self._bias), self._rng)
        )
        if self.sample[-_SOLVED_PAGES:].has_changed():
            self.sample, self.spread = self.sample[-CHANGE_PAGES:], None
            self._bias, self.lasting_bias = np.zeros_like(self._bias), np.zeros_like(self._bias)
            self._corrected_over, self._outdated_reports = 0.0, 1
        spread = self.sample[-_SPREAD_PAGES:].spread()
        self.spread = spread if self.spread is None else float(self.spread**0.8 * spread**0.2)

    def replay(self, feed: FeedSettings, weights: Floats, pages: int = _SOLVED_PAGES) -> Replay | None:
        return (
            Replay(self.sample[-pages:], feed, weights, self.spread)
            if self.spread and len(self.sample)
            else None
        )

    def plan(self, replay: Replay, targets: ShareBounds, floors: Floats, prices: Floats) -> PricePlan:
        solution = solve(replay, for_replay(replay, targets, floors, self._bias), prices)
        shares = solution.outcome.shares + self._bias
        return PricePlan(solution.prices, shares, replay.reach(solution.prices, shares, self._bias))

    def _correct(self, error: Floats, exposures: float) -> None:
        self._corrected_over += exposures
        memory = min(FEEDBACK_EXPOSURES, FEEDBACK_EXPOSURES / 4 + self._corrected_over / 2)
        self._bias = self._bias + min(exposures / (exposures + memory), _MAX_CORRECTION) * error
        lasting = exposures / min(
            self._corrected_over + FEEDBACK_EXPOSURES, exposures + _LASTING_BIAS_EXPOSURES
        )
        self.lasting_bias = self.lasting_bias + lasting * (self._bias - self.lasting_bias)


def for_replay(replay: Replay, targets: ShareBounds, floors: Floats, bias: Floats) -> ShareBounds:
    """The bounds that the replay has to meet for the served shares to meet `targets`."""
    low = np.where(targets.low > 0, np.maximum(targets.low - bias, 0), 0)
    high = np.where(targets.high < 1, np.clip(targets.high - bias, 0, 1), 1)
    return attainable(ShareBounds(np.minimum(low, high), high), floors - bias, replay.supply)
