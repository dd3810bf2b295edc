"""The paper's ME2A: a constant step, with the price signed so that floors can bind."""

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from mirec.arrays import Floats

# Fewer exposures than this say little about shares, and wait for the next update's.
_MIN_EXPOSURES = 20


def me2a_step(prices: Floats, shares: Floats, bounds: ShareBounds, step: float) -> Floats:
    above = np.maximum(prices + step * (shares - bounds.high), 0)
    return np.asarray(above + np.minimum(prices + step * (shares - bounds.low), 0))


class Me2a:
    def __init__(self, channels: int, step: float) -> None:
        self._step, self._pooled = step, np.zeros(channels)
        self._usual: float | None = None

    def prices(self, prices: Floats, seen: Floats, bounds: ShareBounds) -> Floats:
        """A step counts for as many exposures as it stands on, relative to the usual."""
        self._pooled = self._pooled + seen
        total = float(self._pooled.sum())
        if total < _MIN_EXPOSURES:
            return prices
        self._usual = total if self._usual is None else 0.98 * self._usual + 0.02 * total
        shares, self._pooled = self._pooled / total, np.zeros(len(seen))
        return me2a_step(prices, shares, bounds, self._step * min(total / self._usual, 2))
