"""Measures how well the order of a page agrees with the clicks in its log."""

import numpy as np

from mirec.arrays import Floats

NDCG_DEPTH = 10


def ndcg(ordered_gains: Floats, all_gains: Floats, depth: int = NDCG_DEPTH) -> float:
    """Normalised discounted cumulative gain: DCG(ordered_gains) / DCG(all_gains, largest first).

    DCG is Σ gain / log2(position + 2) over the first `depth` positions, counted from 0. `all_gains` must hold
    at least one gain above zero.
    """
    discounts = 1 / np.log2(np.arange(depth) + 2)
    actual = ordered_gains[:depth]
    ideal = np.sort(all_gains)[::-1][:depth]
    return float(actual @ discounts[: len(actual)] / (ideal @ discounts[: len(ideal)]))
