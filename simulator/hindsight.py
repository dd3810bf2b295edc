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
# The most replays for each solve, without groups and with them.
_REPLAYS = 20
_REPLAYS_WITH_GROUPS = 40


def hindsight_optimum(
    utility: Floats,
    spans: Sequence[slice],
    p_seen: Floats,
    feed: FeedSettings,
    bounds: ShareBounds,
    usage: Floats | None = None,
) -> float:
    """Return the hindsight optimum, by minimising the dual of its linear programme over the prices.

    dual(prices) = Σ over pages and slots of P(seen) × (utility - price), with each page filled best first
                   + expected exposures × Σ over constraints of price × binding bound

    The dual is an upper bound at any prices, so an inexact solution cannot make a method look better.

    utility: [pages, candidates], with enough candidates to fill every page. spans: each channel's columns.
    p_seen: [slots]. usage: each page's `Candidates.usage`, if the feed has groups.
    """
    sample = _as_sample(utility, spans, len(p_seen), usage)
    subsample = sample[:: max(1, len(sample) // _SUBSAMPLE_PAGES)]
    weights = np.tile(p_seen, (len(spans), 1))
    spread = subsample.spread()
    price_iterates: list[Floats] = [np.zeros(len(bounds.low))]
    replays = _REPLAYS if usage is None else _REPLAYS_WITH_GROUPS
    # Ties make the dual non-smooth. Price noise smooths it, and is reduced from one solve to the next.
    for pages, noise in ((subsample, NOISE), (subsample, NOISE / 10), (sample, NOISE / 50)):
        replay = Replay(pages, feed, weights, spread, noise=noise)
        price_iterates.append(
            solve(replay, bounds, price_iterates[-1], tolerance=0.002, replays=replays).prices
        )
    channel = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])

    def dual(prices: Floats) -> float:
        charges = prices[channel] + (
            0 if usage is None else np.einsum("pcu,u->pc", usage, prices[len(spans) :])
        )
        best_first = -np.sort(charges - utility, axis=1)[:, : len(p_seen)]
        return float(
            (best_first @ p_seen).sum() + len(utility) * p_seen.sum() * (prices @ bounds.binding(prices))
        )

    return min(map(dual, price_iterates))


def _as_sample(
    utility: Floats, spans: Sequence[slice], page_size: int, usage: Floats | None
) -> RequestSample:
    """Convert utilities of [pages, candidates] to the solver's format: each channel's, best first.

    Without groups, only a channel's best `page_size` can be on the page. With them, none may be absent.
    """
    orders = [
        (-utility[:, span]).argsort(axis=1)[:, : page_size if usage is None else None] + span.start
        for span in spans
    ]
    depth = max(page_size, *(order.shape[1] for order in orders)) + 1
    dense = np.full((len(utility), len(spans), depth), -np.inf, dtype=np.float32)
    for channel, order in enumerate(orders):
        dense[:, channel, : order.shape[1]] = np.take_along_axis(utility, order, axis=1)
    if usage is not None:
        usage = usage[np.arange(len(utility))[:, None], np.hstack(orders)]
    constraints = len(spans) + (0 if usage is None else usage.shape[2])
    draws = np.random.default_rng(0).uniform(-1, 1, (len(utility), constraints))
    return RequestSample(dense, draws, np.zeros(len(utility)), np.full(len(utility), page_size), usage)
