"""The shares to aim at from now on, so that the window closes within its bounds."""

from dataclasses import dataclass

import numpy as np

from exposure_controller.pricing.bounds import ShareBounds
from mirec.arrays import Floats

# A debt is repaid over this part of the traffic still expected, which leaves room for a wrong forecast.
_REPAID_OVER = 0.5
_MIN_HORIZON = 20
_MAX_FLOOR_MARGIN = 0.003
# Feedback lets a share wander about as far as chance would in this many exposures.
FEEDBACK_EXPOSURES = 2000


@dataclass(frozen=True)
class WindowProgress:
    """Where the window stands, in exposures. Arrays are [channels]."""

    # Counted, and counted or in flight.
    counted: Floats
    committed: Floats
    # Of channels that have been removed since; they are still part of the total.
    removed: float
    # What is left under each cap, after a margin of some deviations for chance in what is in flight.
    headroom: Floats
    deviation: Floats
    # What workers will serve before their next reports are heard; the deviation allows for it too.
    unreported: Floats
    # Above a cap, but from before it was lowered.
    exempt: Floats
    remaining: float
    per_update: float
    workers: int


def paced(bounds: ShareBounds, standing: WindowProgress) -> ShareBounds:
    total = float(standing.committed.sum()) + standing.removed
    # Early in a window, the traffic so far is the shorter horizon: shares close in on their bounds at once.
    horizon = max(_REPAID_OVER * min(standing.remaining, total), 1.5 * standing.per_update, _MIN_HORIZON)
    owed = bounds.low * total + _floor_margin(bounds, standing, total) - standing.committed
    spare = standing.headroom - _cap_buffer(bounds, standing, total)
    if standing.remaining == 0:
        # These pages may be counted in the next window, which has no headroom yet.
        spare = np.minimum(spare, 0)
    high = np.where(bounds.high < 1, np.clip(bounds.high + spare / horizon, 0, 1), 1)
    # A floor that is out of reach must not hand the whole feed to one channel.
    steepest = np.maximum(5 * bounds.low, bounds.low + 0.2)
    return ShareBounds(np.clip(bounds.low + owed / horizon, 0, np.minimum(steepest, high)), high)


def attainable(targets: ShareBounds, floors: Floats, supply: Floats) -> ShareBounds:
    """Make the targets possible together. One channel's catching up gives way before another's floor."""
    low, high = np.minimum(targets.low, supply), targets.high
    catching_up = np.maximum(low - floors, 0)
    if low.sum() > 1 and catching_up.any():
        low = low - catching_up * min(1, (low.sum() - 1) / catching_up.sum())
    low = low / max(low.sum(), 1)
    if high.sum() < 1:
        high = high + (1 - high.sum()) * (high + 1e-6) / (high + 1e-6).sum()
    return ShareBounds(low, high)


def _floor_margin(bounds: ShareBounds, standing: WindowProgress, total: float) -> Floats:
    """The window's last pages cannot be corrected, so aim a little above each floor.

    If the floors leave no room for that, the large ones pay: chance moves them least, for their size.
    """
    deviation = np.sqrt(standing.deviation**2 + bounds.low * standing.per_update)
    margin = np.minimum(2 * deviation, _MAX_FLOOR_MARGIN * bounds.low * total)
    floors = float(bounds.low.sum())
    lacking = max(0.0, float(margin.sum()) - (1 - floors) * total)
    return np.asarray(margin - lacking * bounds.low / max(floors, 1e-9))


def _cap_buffer(bounds: ShareBounds, standing: WindowProgress, total: float) -> Floats:
    """Headroom to keep in hand, so that the price picks a capped channel's pages rather than the cut-off.

    It is built up as the window starts and spent as it ends, when the price leans on the cut-off instead.
    """
    wander = np.sqrt(bounds.high * (FEEDBACK_EXPOSURES + 2 * standing.per_update * standing.workers))
    # Early in a long window people are watching the share, and there is all the time to build it up.
    progress = total / max(total + standing.remaining, 1)
    built = np.minimum(min(0.02 + progress / 2, 0.15) * bounds.high, (bounds.high - bounds.low) / 2) * total
    # A channel that is only a little over its cap on merit needs several updates to spend it.
    unspent = 0.1 * bounds.high * max(standing.remaining - 10 * standing.per_update, -3 * standing.per_update)
    return np.asarray(np.minimum(6 * wander, np.minimum(built, unspent)))
