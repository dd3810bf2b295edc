"""The paper's ME2A price update: a constant step size, with signed prices so that floors can bind."""

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from mirec.arrays import Floats

# Fewer exposures than this say little about shares, so they are pooled with the next update's.
_MIN_EXPOSURES = 20
# Weights of the old value and the new one in the moving average of exposures per step.
_AVERAGE_OLD_WEIGHT = 0.98
_AVERAGE_NEW_WEIGHT = 0.02
# A step with unusually many exposures is at most this multiple of the configured step size.
_MAX_STEP_SCALE = 2


def me2a_step(prices: Floats, shares: Floats, bounds: ShareBounds, step: float) -> Floats:
    """Take one step of size η on the prices μ, given the shares s. Arrays are [constraints].

    μ ← max(μ + η (s − cap), 0) + min(μ + η (s − floor), 0)
    """
    above = np.maximum(prices + step * (shares - bounds.high), 0)
    return np.asarray(above + np.minimum(prices + step * (shares - bounds.low), 0))


class Me2a:
    """The controller for `controller = "me2a"`. It pools exposures until there are enough for a step."""

    def __init__(self, channels: int, constraints: int, step: float) -> None:
        self._channels = channels
        self._step = step
        self._pooled = np.zeros(constraints)
        self._average_exposures: float | None = None

    def prices(self, prices: Floats, seen: Floats, bounds: ShareBounds, unit: Floats) -> Floats:
        """Return the next prices, given each constraint's new use in `seen`. A cost steps in typical items.

        η = step × min(pooled exposures / average exposures per step, _MAX_STEP_SCALE)
        """
        self._pooled = self._pooled + seen
        total = float(self._pooled[: self._channels].sum())
        if total < _MIN_EXPOSURES:
            return prices
        self._average_exposures = (
            total
            if self._average_exposures is None
            else _AVERAGE_OLD_WEIGHT * self._average_exposures + _AVERAGE_NEW_WEIGHT * total
        )
        shares = self._pooled / total
        self._pooled = np.zeros(len(seen))
        step = self._step * min(total / self._average_exposures, _MAX_STEP_SCALE)
        return (
            me2a_step(prices * unit, shares / unit, ShareBounds(bounds.low / unit, bounds.high / unit), step)
            / unit
        )
