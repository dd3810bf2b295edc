"""Pacing: the shares to aim at for the rest of a window, so that it closes within its bounds."""

from dataclasses import dataclass

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, ShareBounds
from mirec.arrays import Floats

# The memory of the planner's bias correction, in exposures. Under that feedback, a channel's count drifts
# about as far as it would by chance in this many exposures.
FEEDBACK_EXPOSURES = 2000

# The horizon is the number of exposures over which a shortfall or surplus is made up. It is this fraction
# of the traffic still expected, which leaves room for a wrong forecast.
_HORIZON_FRACTION = 0.5
# The shortest horizon, in updates' worth of traffic and in exposures.
_MIN_HORIZON_UPDATES = 1.5
_MIN_HORIZON_EXPOSURES = 20

# Added to each cap when caps are scaled up to sum to 1, so that this works even if they are all zero.
_CAP_SMOOTHING = 1e-6

# The margin above a floor is this many standard deviations, and at most this fraction of the floor.
_FLOOR_MARGIN_DEVIATIONS = 2
_MAX_FLOOR_MARGIN = 0.003
# With many views in flight that is too little. The margin then grows until it would take this many standard
# deviations to miss the floor by this fraction of it.
_FLOOR_MISS_DEVIATIONS = 4
_FLOOR_MISS = 0.01
# A floor allows for this fraction of overdue views never coming.
_OVERDUE_LOSS = 0.05

# The full buffer under a cap is this many standard deviations of the drift in the channel's count.
_BUFFER_DEVIATIONS = 6
# Each worker adds this many updates' worth of traffic to the exposures over which the count drifts.
_DRIFT_UPDATES_PER_WORKER = 2
# The buffer is limited to a fraction of the exposures that the cap has allowed so far. These are the
# fraction's starting value, its growth per unit of the window's traffic elapsed, and its maximum.
_INITIAL_BUFFER_FRACTION = 0.02
_BUFFER_FRACTION_GROWTH = 0.5
_MAX_BUFFER_FRACTION = 0.15
# The buffer also takes at most this fraction of the gap between the channel's floor and its cap.
_MAX_BUFFER_GAP_FRACTION = 0.5
# Towards the end of a window, the buffer is released at this fraction of the cap per exposure.
_BUFFER_RELEASE_RATE = 0.1
# The buffer reaches zero this many updates before the window ends, because a channel that would be only a
# little over its cap without a price needs several updates to use it up.
_BUFFER_EMPTY_UPDATES = 10
# The release then continues for this many updates, which makes the buffer negative.
_BUFFER_OVERSHOOT_UPDATES = 3


@dataclass(frozen=True)
class WindowProgress:
    """The state of the current window, measured in exposures. Arrays are [constraints]."""

    # The number of channels, which come first. Only their exposures add up to the whole.
    channels: int
    counted: Floats
    # Counted, plus those in flight: served and expected to be seen, but not counted yet.
    committed: Floats
    # Exposures of channels that have since been removed from the feed. They are still part of the total.
    removed: float
    # What is left under each cap, after a safety margin of CAP_SAFETY × deviation.
    headroom: Floats
    # While view rates are unknown: the headroom on the first slot of pages, on the first two, and so on.
    headroom_by_depth: Floats | None
    # Those in flight of channels whose views are overdue.
    overdue: Floats
    # Exposures beyond `committed` that may yet come, while the tail of a channel's delays is unmeasured.
    unmeasured: Floats
    # The caps, lowered for channels that may be seen more than has been measured: now, and at the close.
    safe_shares: Floats
    closing_caps: Floats
    # The highest `low` and `high` targets that the limits on each channel's share of the served slots allow.
    limits: ShareBounds
    # The standard deviation of the exposures that are in flight or unreported.
    deviation: Floats
    # What workers are expected to serve before their next reports take effect.
    unreported: Floats
    # Exposures above a cap that date from before it was lowered.
    exempt: Floats
    # The forecast for all channels together: in the rest of the window, and in one update interval.
    remaining: float
    per_update: float
    workers: int

    @property
    def exposures(self) -> float:
        """The whole feed's, counted and in flight."""
        return float(self.committed[: self.channels].sum()) + self.removed

    @property
    def final_exposures(self) -> float:
        """Those that the window is forecast to close with."""
        return self.exposures + self.remaining


def paced_targets(bounds: ShareBounds, progress: WindowProgress) -> ShareBounds:
    """Shift each bound so that the channel's shortfall or surplus is made up over the horizon.

        low  = floor + (floor × total + floor margin − committed) / horizon
        high = safe share + (headroom − cap buffer) / horizon

    Both are clipped to between 0 and their limits, and `low` also to `high`. A cap of 1 stays 1.
    """
    total = progress.exposures
    # Early in a window the traffic so far sets the horizon, so shares approach their bounds quickly.
    horizon = max(
        _HORIZON_FRACTION * min(progress.remaining, total),
        _MIN_HORIZON_UPDATES * progress.per_update,
        _MIN_HORIZON_EXPOSURES,
    )
    shortfall = bounds.low * total + _floor_margin(bounds, progress, total) - progress.committed
    spare = progress.headroom - _cap_buffer(bounds, progress, total)
    if progress.remaining == 0:
        # These pages may be counted in the next window, which has no headroom yet.
        spare = np.minimum(spare, 0)
    limits = progress.limits
    high = np.where(bounds.high < 1, np.clip(progress.safe_shares + spare / horizon, 0, limits.high), 1)
    return ShareBounds(np.clip(bounds.low + shortfall / horizon, 0, np.minimum(limits.low, high)), high)


def feasible_targets(targets: ShareBounds, floors: Floats, supply: Floats, channels: int) -> ShareBounds:
    """Adjust the targets so that the channels' can all be met together: Σ low ≤ 1 ≤ Σ high.

    Each `low` is first limited to the constraint's supply. If Σ low > 1, the parts above `floors` shrink
    first, so that one channel's catching up never costs another its floor; then all are scaled down. If
    Σ high < 1, the caps are scaled up. Arrays are [constraints].
    """
    feasible = ShareBounds(np.minimum(targets.low, supply), targets.high.copy())
    low = feasible.low[:channels]
    high = feasible.high[:channels]
    catching_up = np.maximum(low - floors[:channels], 0)
    if low.sum() > 1 and catching_up.any():
        low -= catching_up * min(1, (low.sum() - 1) / catching_up.sum())
    low /= max(low.sum(), 1)
    if high.sum() < 1:
        high += (1 - high.sum()) * (high + _CAP_SMOOTHING) / (high + _CAP_SMOOTHING).sum()
    return feasible


def _floor_margin(bounds: ShareBounds, progress: WindowProgress, total: float) -> Floats:
    """Return the exposures to aim above each floor, since a window's last pages cannot be corrected.

        σ = √(deviation² + floor × exposures per update)
        margin = min(_FLOOR_MARGIN_DEVIATIONS × σ, _MAX_FLOOR_MARGIN × floor × total)
        margin ≥ _FLOOR_MISS_DEVIATIONS × deviation − _FLOOR_MISS × floor × final total, once rates are known

    The floor's part of other channels' unmeasured exposures is added, and a part of its own overdue ones.
    If the channels' floors leave too little room for the margins, the overflow is subtracted in proportion to
    the floors. Large floors give up the most, because they vary least relative to their size.
    """
    deviation = np.sqrt(progress.deviation**2 + bounds.low * progress.per_update)
    margin = np.minimum(_FLOOR_MARGIN_DEVIATIONS * deviation, _MAX_FLOOR_MARGIN * bounds.low * total)
    against_miss = _FLOOR_MISS_DEVIATIONS * progress.deviation - _FLOOR_MISS * bounds.low * (
        total + progress.remaining
    )
    if progress.headroom_by_depth is None:
        margin = np.maximum(margin, against_miss * (bounds.low > 0))
    channels = slice(progress.channels)
    margin += bounds.low * np.maximum(progress.unmeasured[channels].sum() - progress.unmeasured, 0)
    margin += _OVERDUE_LOSS * progress.overdue * (bounds.low > 0)
    floors = float(bounds.low[channels].sum())
    overflow = max(0.0, float(margin[channels].sum()) - (1 - floors) * total)
    margin[channels] -= overflow * bounds.low[channels] / max(floors, EPSILON)
    return np.asarray(margin)


def _cap_buffer(bounds: ShareBounds, progress: WindowProgress, total: float) -> Floats:
    """Return the headroom to leave unused under each cap, in exposures.

    With a buffer, the price decides which pages a capped channel appears on, rather than the workers' hard
    cut-off. It is built up as the window starts and released as it ends, when the cut-off takes over.

        buffer = min(_BUFFER_DEVIATIONS × drift, ramp_up, ramp_down)

    `drift` is the standard deviation of the channel's count, √(cap × exposures over which it drifts).
    `ramp_up` is a growing fraction of cap × total, and `ramp_down` falls linearly with the remaining traffic.
    """
    drift_exposures = FEEDBACK_EXPOSURES + _DRIFT_UPDATES_PER_WORKER * progress.per_update * progress.workers
    drift = np.sqrt(bounds.high * drift_exposures)
    # Build it up slowly: early in a long window, operators are watching the share and there is ample time.
    elapsed = total / max(total + progress.remaining, 1)
    fraction = min(_INITIAL_BUFFER_FRACTION + _BUFFER_FRACTION_GROWTH * elapsed, _MAX_BUFFER_FRACTION)
    gap = np.maximum(progress.safe_shares - bounds.low, 0)
    ramp_up = np.minimum(fraction * bounds.high, _MAX_BUFFER_GAP_FRACTION * gap) * total
    until_empty = max(
        progress.remaining - _BUFFER_EMPTY_UPDATES * progress.per_update,
        -_BUFFER_OVERSHOOT_UPDATES * progress.per_update,
    )
    ramp_down = _BUFFER_RELEASE_RATE * bounds.high * until_empty
    return np.asarray(np.minimum(_BUFFER_DEVIATIONS * drift, np.minimum(ramp_up, ramp_down)))
