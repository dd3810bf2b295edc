"""The hindsight optimum: the most utility that a window allows within its bounds, given all its requests."""

from collections.abc import Sequence

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.replay import NOISE, Replay
from exposure_controller.pricing.sample import RequestSample
from exposure_controller.pricing.solver import solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings

# The first two solves use a subsample of about this many pages, for speed.
_SUBSAMPLE_PAGES = 2000


def hindsight_optimum(
    utility: Floats, spans: Sequence[slice], p_seen: Floats, feed: FeedSettings, bounds: ShareBounds
) -> float:
    """Return the hindsight optimum, by minimising the dual of its linear programme over channel prices.

    dual(prices) = Σ over pages and slots of P(seen) × (utility - price), with each page filled best first
                   + expected exposures × Σ over channels of price × binding bound

    The dual is an upper bound at any prices, so an inexact solution cannot make a method look better.

    utility: [pages, candidates], with enough candidates to fill every page. spans: each channel's columns.
    p_seen: [slots].
    """
    sample = _as_sample(utility, spans, len(p_seen))
    subsample = sample[:: max(1, len(sample) // _SUBSAMPLE_PAGES)]
    weights = np.tile(p_seen, (len(spans), 1))
    spread = subsample.spread()
    price_iterates: list[Floats] = [np.zeros(len(spans))]
    # Ties make the dual non-smooth. Price noise smooths it, and is reduced from one solve to the next.
    for pages, noise in ((subsample, NOISE), (subsample, NOISE / 10), (sample, NOISE / 50)):
        replay = Replay(pages, feed, weights, spread, noise=noise)
        price_iterates.append(solve(replay, bounds, price_iterates[-1], tolerance=0.002, replays=20).prices)
    channel = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])

    def dual(prices: Floats) -> float:
        best_first = -np.sort(prices[channel] - utility, axis=1)[:, : len(p_seen)]
        return float(
            (best_first @ p_seen).sum() + len(utility) * p_seen.sum() * (prices @ bounds.binding(prices))
        )

    return min(map(dual, price_iterates))


def _as_sample(utility: Floats, spans: Sequence[slice], page_size: int) -> RequestSample:
    """Convert utilities of [pages, candidates] to the solver's format: each channel's best, in order."""
    dense = np.full((len(utility), len(spans), page_size + 1), -np.inf, dtype=np.float32)
    for channel, span in enumerate(spans):
        best = -np.sort(-utility[:, span], axis=1)[:, :page_size]
        dense[:, channel, : best.shape[1]] = best
    draws = np.random.default_rng(0).uniform(-1, 1, dense.shape[:2])
    return RequestSample(dense, draws, np.zeros(len(utility)), np.full(len(utility), page_size))
