"""How well a page's order agrees with what its log says was clicked."""

import numpy as np

from mirec.arrays import Floats

NDCG_DEPTH = 10


def ndcg(ordered_gains: Floats, all_gains: Floats, depth: int = NDCG_DEPTH) -> float:
    """`all_gains` holds at least one above zero."""
    discounts = 1 / np.log2(np.arange(depth) + 2)
    found, best = ordered_gains[:depth], np.sort(all_gains)[::-1][:depth]
    return float(found @ discounts[: len(found)] / (best @ discounts[: len(best)]))
