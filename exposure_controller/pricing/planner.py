"""The default controller: solves for prices on recent requests, with feedback from what workers serve."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.forecast.worker_reports import ReportDelta
from exposure_controller.pricing.pacing import FEEDBACK_EXPOSURES, feasible_targets
from exposure_controller.pricing.replay import Replay
from exposure_controller.pricing.sample import CHANGE_PAGES, RequestSample
from exposure_controller.pricing.solver import solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# How many of the newest sampled pages are used to solve for prices, and to measure the spread.
_SOLVED_PAGES = 500
_SPREAD_PAGES = 100
# Weights of the old value and the new one in the spread's geometric moving average.
_SPREAD_OLD_WEIGHT = 0.8
_SPREAD_NEW_WEIGHT = 0.2
# The largest fraction of an error that one update adds to the bias. Reports arrive up to an update late,
# so a larger gain would overshoot.
_MAX_BIAS_GAIN = 0.5
# The bias's memory starts at this many exposures, so that it is learned quickly. It grows by this much
# for each exposure observed, up to FEEDBACK_EXPOSURES.
_INITIAL_MEMORY_EXPOSURES = FEEDBACK_EXPOSURES / 4
_MEMORY_GROWTH = 0.5
# The memory of the long-run bias, in exposures.
_LONG_RUN_EXPOSURES = 20_000


@dataclass(frozen=True)
class PricePlan:
    """A set of prices and its predicted effect. Arrays are [constraints]."""

    prices: Floats
    # The served shares that the prices should give.
    shares: Floats
    # The largest share that each could be served.
    supply: Floats


class Planner:
    """Keeps a sample of recent requests, learns how far replays of it are biased, and solves for prices."""

    def __init__(self, feed: FeedSettings, spread: float | None) -> None:
        self._to_sample = partial(
            RequestSample.from_requests,
            channels=len(feed.channels),
            rng=np.random.default_rng(0),
            usage_keys=feed.usage_keys,
        )
        self.sample = self._to_sample([])
        self.spread = spread
        # Served shares minus replayed shares, by constraint: sampling error, plus whatever a replay ignores.
        self._bias = np.zeros(len(feed.constraints))
        # The bias averaged over a longer time, so that sampling error cancels. Cost estimates use it.
        self.long_run_bias = np.zeros(len(feed.constraints))
        self._observed_exposures = 0.0
        # Updates whose feedback to skip. After requests change, the next reports still reflect the old plan.
        self._updates_to_skip = 0

    def observe(self, delta: ReportDelta) -> None:
        """Update the bias, the sample and the spread from the workers' latest reports.

        If the newest requests differ clearly from the older ones, the older ones are dropped, and the bias
        and spread are learned again.
        """
        if delta.planned_exposures > 0 and self._updates_to_skip:
            self._updates_to_skip -= 1
        elif delta.planned_exposures > 0:
            self._update_bias(delta.excess_over_plan / delta.planned_exposures, delta.planned_exposures)
        if not delta.samples:
            return
        self.sample = self.sample.followed_by(self._to_sample(delta.samples))
        if self.sample[-_SOLVED_PAGES:].has_changed():
            self.sample = self.sample[-CHANGE_PAGES:]
            self.spread = None
            self._bias = np.zeros_like(self._bias)
            self.long_run_bias = np.zeros_like(self._bias)
            self._observed_exposures = 0.0
            self._updates_to_skip = 1
        spread = self.sample[-_SPREAD_PAGES:].spread()
        self.spread = (
            spread
            if self.spread is None
            else float(self.spread**_SPREAD_OLD_WEIGHT * spread**_SPREAD_NEW_WEIGHT)
        )

    def replay(self, feed: FeedSettings, weights: Floats, pages: int = _SOLVED_PAGES) -> Replay | None:
        """Return a replay of the newest `pages` sampled requests, or None if there are none yet.

        weights: P(seen), as [channels, slots].
        """
        return (
            Replay(self.sample[-pages:], feed, weights, self.spread)
            if self.spread and len(self.sample)
            else None
        )

    def plan(self, replay: Replay, targets: ShareBounds, floors: Floats, prices: Floats) -> PricePlan:
        """Solve for the prices at which the served shares meet `targets`, starting from `prices`.

        `floors` are the configured floors, before pacing.
        """
        solution = solve(replay, replay_targets(replay, targets, floors, self._bias), prices)
        shares = solution.outcome.shares + self._bias
        return PricePlan(
            solution.prices, shares, replay.reachable_shares(solution.prices, shares, self._bias)
        )

    def _update_bias(self, error: Floats, exposures: float) -> None:
        """Correct the bias by `error`, the served minus the planned shares over n = `exposures`.

            bias += min(n / (n + memory), _MAX_BIAS_GAIN) × error
            long-run bias += gain × (bias − long-run bias)

        The long-run gain is n / min(exposures observed + FEEDBACK_EXPOSURES, n + _LONG_RUN_EXPOSURES): a
        running mean at first, and an exponential moving average later.
        """
        self._observed_exposures += exposures
        memory = min(
            FEEDBACK_EXPOSURES, _INITIAL_MEMORY_EXPOSURES + _MEMORY_GROWTH * self._observed_exposures
        )
        self._bias = self._bias + min(exposures / (exposures + memory), _MAX_BIAS_GAIN) * error
        long_run_gain = exposures / min(
            self._observed_exposures + FEEDBACK_EXPOSURES, exposures + _LONG_RUN_EXPOSURES
        )
        self.long_run_bias = self.long_run_bias + long_run_gain * (self._bias - self.long_run_bias)


def replay_targets(replay: Replay, targets: ShareBounds, floors: Floats, bias: Floats) -> ShareBounds:
    """Return the bounds that the replay must meet for the served shares to meet `targets`.

    They are `targets` − `bias`, made feasible. Bounds that are not set are not shifted.
    """
    low = np.where(targets.low > 0, np.maximum(targets.low - bias, 0), 0)
    most = replay.uncapped
    high = np.where(targets.high < most, np.clip(targets.high - bias, 0, most), most)
    return feasible_targets(
        ShareBounds(np.minimum(low, high), high), floors - bias, replay.supply, replay.channels
    )
