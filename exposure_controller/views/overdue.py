"""Finds the cohorts whose views should have arrived and have not. Arrays are [cohorts, channels]."""

import numpy as np

from mirec.arrays import Bools, Floats

# Views are overdue if fewer than this fraction of them have come, and the shortfall is more than this many
# standard deviations.
_OVERDUE_FRACTION = 0.8
_OVERDUE_DEVIATIONS = 4
# Views have stopped if the chance of none coming for so long is less than this.
_STOPPED_CHANCE = 1e-5
# A channel has recovered once the views of this many pages have come as they should.
_RECOVERY_PAGES = 3


def overdue_cohorts(due: Floats, seen: Floats, dispersion: Floats, rate_variance: Floats) -> Bools:
    """Mark each cohort that is part of a run with significantly fewer views than are due.

        variance of a run's views = dispersion × due + rate variance × due²

    Runs of 1, 2, 4 and more cohorts are tried in turn. Those already marked are left out of the longer runs,
    so that a deep shortfall does not take its healthy neighbours with it.

    dispersion, rate_variance: [channels], the latter relative to the rate.
    """
    overdue = np.zeros(due.shape, bool)
    sums = _cumulative(due, seen)
    length = 1
    while length < 2 * len(due):
        length = min(length, len(due))
        run_due, run_seen = sums[:, length:] - sums[:, :-length]
        short = run_seen < _OVERDUE_FRACTION * run_due
        if short.any():
            variance = run_due * (dispersion + rate_variance * run_due)
            short &= (run_due - run_seen) ** 2 > _OVERDUE_DEVIATIONS**2 * variance + 1
        if short.any():
            changes = np.zeros((len(due) + 1, due.shape[1]), np.intp)
            changes[:-length] += short
            changes[length:] -= short
            overdue |= changes.cumsum(axis=0)[:-1] > 0
            sums = _cumulative(due * ~overdue, seen * ~overdue)
        length *= 2
    return overdue


def after_last_view(seen: Floats) -> Bools:
    """Mark the cohorts that are younger than the youngest with a view."""
    return np.asarray(seen[::-1].cumsum(axis=0)[::-1] == 0)


def stopped_cohorts(due: Floats, seen: Floats, per_page: Floats) -> Bools:
    """Mark the cohorts after a channel's last view, if views that were spread evenly would not end so early.

        chance = (due up to the last view / all that is due) ^ pages with views

    This needs no rate, so it also works for a channel with too few views to have a reliable one.
    """
    after = after_last_view(seen)
    total = due.sum(axis=0)
    before = (due * ~after).sum(axis=0) / np.maximum(total, 1e-9)
    return np.asarray(after & (due > 0) & (before ** (seen.sum(axis=0) / per_page) < _STOPPED_CHANCE))


def ongoing_cohorts(overdue: Bools, due: Floats, seen: Floats, per_page: Floats) -> Bools:
    """Mark the cohorts since a channel's views became overdue, if they still are.

    The start is the point from which the shortfall is greatest, as in a CUSUM test.

    per_page: [channels], a channel's items on a page that has any.
    """
    ongoing = np.zeros(due.shape, bool)
    for channel in np.flatnonzero(overdue.any(axis=0)).tolist():
        after = int(np.flatnonzero(overdue[:, channel])[-1]) + 1
        shortfall = _OVERDUE_FRACTION * due[:, channel] - seen[:, channel]
        if shortfall[after:].sum() > 0 or seen[after:, channel].sum() < _RECOVERY_PAGES * per_page[channel]:
            ongoing[after - 1 - int(shortfall[after - 1 :: -1].cumsum().argmax()) :, channel] = True
    return ongoing


def _cumulative(due: Floats, seen: Floats) -> Floats:
    """Return the sums of both over the first 0, 1, 2 and more cohorts, as [2, cohorts + 1, channels]."""
    sums = np.zeros((2, len(due) + 1, due.shape[1]))
    due.cumsum(axis=0, out=sums[0, 1:])
    seen.cumsum(axis=0, out=sums[1, 1:])
    return sums
