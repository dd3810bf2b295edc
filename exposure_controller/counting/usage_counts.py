"""Sums what counted slots used of the groups and costs."""

from collections.abc import Iterator, Sequence

import numpy as np

from mirec.arrays import Floats, Ints


def by_second(seconds: Ints, usage: Floats) -> Iterator[tuple[int, list[float]]]:
    """Yield each second with the sum of its slots' usage. usage: [slots, columns]."""
    slot, column = usage.nonzero()
    # Going through text restores the cost that was sent: as a float32, 19.99 is 19.989999771.
    amounts, which = np.unique(usage[slot, column], return_inverse=True)
    distinct, row = np.unique(seconds, return_inverse=True)
    columns = usage.shape[1]
    sums = np.bincount(
        row[slot] * columns + column, amounts.astype(str).astype(float)[which], len(distinct) * columns
    )
    return zip(distinct.tolist(), sums.astype(float).reshape(-1, columns).tolist(), strict=True)


def add_usage(totals: dict[str, float], keys: Sequence[str], amounts: Sequence[float]) -> None:
    for key, amount in zip(keys, amounts, strict=True):
        if amount:
            totals[key] = totals.get(key, 0.0) + amount
