"""The most utility that a window could have given within its bounds, knowing every request beforehand."""

from collections.abc import Sequence

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from exposure_controller.pricing.replay import NOISE, Replay
from exposure_controller.pricing.sample import RequestSample
from exposure_controller.pricing.solver import solve
from mirec.arrays import Floats
from mirec.settings import FeedSettings

_ROUGH_PAGES = 2000


def hindsight_optimum(
    utility: Floats, spans: Sequence[slice], p_seen: Floats, feed: FeedSettings, bounds: ShareBounds
) -> float:
    """The linear programme's dual. At any prices it is an upper bound, so an error here flatters no method.

    utility: [pages, candidates], with enough on offer to fill every page. spans: each channel's columns.
    """
    sample = as_sample(utility, spans, len(p_seen))
    rough = sample[:: max(1, len(sample) // _ROUGH_PAGES)]
    weights, spread = np.tile(p_seen, (len(spans), 1)), rough.spread()
    tried: list[Floats] = [np.zeros(len(spans))]
    # Fading noise leads the search across ties, where the dual has corners.
    for pages, noise in ((rough, NOISE), (rough, NOISE / 10), (sample, NOISE / 50)):
        replay = Replay(pages, feed, weights, spread, noise=noise)
        tried.append(solve(replay, bounds, tried[-1], tolerance=0.002, replays=20).prices)
    channel = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])

    def dual(prices: Floats) -> float:
        best_first = -np.sort(prices[channel] - utility, axis=1)[:, : len(p_seen)]
        return float(
            (best_first @ p_seen).sum() + len(utility) * p_seen.sum() * (prices @ bounds.binding(prices))
        )

    return min(map(dual, tried))


def as_sample(utility: Floats, spans: Sequence[slice], page_size: int) -> RequestSample:
    dense = np.full((len(utility), len(spans), page_size + 1), -np.inf, dtype=np.float32)
    for channel, span in enumerate(spans):
        best = -np.sort(-utility[:, span], axis=1)[:, :page_size]
        dense[:, channel, : best.shape[1]] = best
    draws = np.random.default_rng(0).uniform(-1, 1, dense.shape[:2])
    return RequestSample(dense, draws, np.zeros(len(utility)), np.full(len(utility), page_size))
