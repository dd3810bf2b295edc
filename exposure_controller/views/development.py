"""How far each cohort's views have come in, and how many are still to come.

Insurers estimate claims that are incurred but not reported in the same way, and the terms are theirs.
"""

import numpy as np

from exposure_controller.views.cohorts import Cohorts
from exposure_controller.views.delays import Delays
from exposure_controller.views.overdue import (
    after_last_view,
    ongoing_cohorts,
    overdue_cohorts,
    stopped_cohorts,
)
from exposure_controller.views.rates import RateFit
from exposure_controller.views.trust import Trust
from mirec.allocation.messages import ViewRates
from mirec.arrays import Bools, Floats

# The standard error of the fraction of views that is still to come, relative to itself. It is large because
# delays change, with batches, backlogs and outages.
_DELAY_ERROR = 0.5
# A cohort's views can be overdue once at least this fraction of them should have arrived. Before that, a
# pipeline that sends batches would look as if it had stopped.
_DUE_FRACTION = 0.9
# Added to the chance of going unseen, since a few events are lost even where everything is seen.
_MIN_UNSEEN = 0.1
# Shortfalls that are over count as ordinary losses, and lower the rate, up to this fraction of the views.
_ORDINARY_LOSS = 0.15
# Dispersions start with this many views' worth of belief that items are seen independently.
_DISPERSION_PRIOR = 50.0
# Items of one page are seen or lost together, so the variance can be up to this many times that of
# independent items. More than that is an error in the delays, not chance.
_MAX_CLUSTERING = 6
# A channel that has never had a view is silent once the others' delays say that this many are due.
_SILENT_VIEWS = 20
# The mean P(seen) of a channel's items is taken over about this many of its latest.
_RECENT_ITEMS = 500
_TINY = 1e-9


class Development:
    """The cohorts at one moment. Arrays are [cohorts, channels] unless noted.

    It first judges the cohorts by the last fit, which gives the weights for the next. `adopt` takes that one.
    """

    def __init__(self, cohorts: Cohorts, delays: Delays, fit: RateFit, now: float) -> None:
        self._cohorts = cohorts
        ones = np.ones(cohorts.served.shape[2])
        self._items = cohorts.served @ ones
        self.seen = cohorts.seen @ ones
        oldest = now - cohorts.starts
        youngest = np.maximum(oldest - cohorts.width, 0)
        # The fraction of a cohort's views that should have arrived, and the least that it could be.
        ages = (oldest + youngest) / 2
        self.arrived = delays.arrived_by(ages)
        self._surely_arrived = delays.surely_arrived_by(youngest)
        self.expected = fit.rates * (cohorts.served @ fit.by_slot[: len(ones)])
        items = np.maximum(self._items.sum(axis=0), _TINY)
        # [channels]: a channel's share of the items, and so its items on a page, which are seen together.
        self._share = items / items.sum()
        self._per_page = np.maximum(self._share * len(ones), 1)
        # [channels]: the chance of going unseen, and the variance of a count of views over its mean.
        self._unseen = np.clip(1 - self.expected.sum(axis=0) / items, 0, 1)
        self._clustered = self._per_page * (self._unseen + _MIN_UNSEEN)
        self.overdue, self._ongoing = self._find_overdue(fit)
        self._stop_clocks(delays, ages)
        # [channels], as in `ViewRates`, and the same for all channels' views together.
        self.dispersion = self._unseen
        self._total_dispersion = 0.0
        # `doubtful` includes `retried`.
        self.retried: Floats = np.zeros_like(self.seen)
        self.in_flight = self.doubtful = self._uncertain = self._late_by_chance = np.zeros_like(self.seen)
        # [channels]: whether a channel's views are overdue at present.
        self.silent: Bools = np.asarray(self._ongoing.any(axis=0))

    @property
    def dispersion_if_alike(self) -> Floats:
        """The dispersions, limited to what they could be if no channel were seen less than the rest."""
        return np.asarray(np.minimum(self.dispersion, self._per_page * (self._unseen.min() + _MIN_UNSEEN)))

    @property
    def uncertain_views(self) -> Floats:
        """The expected views whose number is still open to chance."""
        return self.expected * self._uncertain

    @property
    def chance_variance(self) -> Floats:
        """The variance of the views to come if items were independent: in being seen, and in being late.

            P(unseen) × uncertain views + expected × arrived × (1 − arrived) × (1 − credibility)²

        The second term is most of it where nearly all is seen and only a few stragglers are left.
        """
        unseen_by_chance: Floats = (self._unseen + _MIN_UNSEEN) * self.uncertain_views
        return unseen_by_chance + self.expected * self._late_by_chance

    def overdue_span(self) -> Floats:
        """Return the times of serving from and until which views are overdue at present, as [2, channels]."""
        span = np.zeros((2, len(self.silent)))
        for channel in np.flatnonzero(self.silent).tolist():
            starts = self._cohorts.starts[self._ongoing[:, channel] & self.overdue[:, channel]]
            span[:, channel] = starts[0], starts[-1] + self._cohorts.width
        return span

    def fitting_weights(self, memory: Floats) -> tuple[Floats, Floats]:
        """Return each cohort's weight in the fit of the rates, and the archive's as [channels].

        A cohort counts less the more recent views there are, by exp(−views / memory), and the more that an
        error in the delays could distort it. Cohorts with overdue views are left out.
        """
        arrived = self.expected * self.arrived
        usable = 1 - self._credibility(np.minimum(arrived.sum(axis=0), memory))
        recent, _ = _fade(usable * ~self._ongoing, arrived, memory)
        lost = (recent * self.overdue * (arrived - self.seen)).sum(axis=0)
        ordinary = lost <= _ORDINARY_LOSS * (recent * arrived).sum(axis=0)
        counted = ~self._ongoing & (ordinary | ~self.overdue)
        weights, archive_weight = _fade(usable * counted, arrived, memory)
        self._measure_dispersion(weights, arrived, counted)
        return weights, archive_weight

    def adopt(self, fit: RateFit, trust: Trust) -> None:
        """Estimate each cohort's views to come, under newly fitted rates.

            to come = expected × (1 − arrived) + credibility × (expected × arrived − seen)

        The first term is the Bornhuetter-Ferguson estimate. The second takes a shortfall as lateness rather
        than chance where the delays are too uncertain to say, and fully where views are overdue at present.
        """
        by_slot = fit.by_slot[: self._cohorts.served.shape[2]]
        untracked = ~trust.measured & (self._due_by_others(trust) >= _SILENT_VIEWS)
        self.silent = self.silent | untracked
        self.overdue = self.overdue | untracked
        self.expected = trust.rates * (self._cohorts.served @ by_slot)
        self.arrived = self.arrived * trust.observed_part
        self._surely_arrived = self._surely_arrived * trust.observed_part
        younger = self.expected[::-1].cumsum(axis=0)[::-1]
        credibility = np.where(self._ongoing | ~trust.measured, 1, self._credibility(younger))
        shortfall = self.expected * self.arrived - self.seen
        self.in_flight = self.expected * (1 - self.arrived) + credibility * shortfall
        self.retried = (
            trust.rates
            * np.maximum(self._cohorts.retried @ by_slot, 0)
            * np.where(self._ongoing, 1, 1 - self.arrived)
        )
        # A silence that is too short to be overdue may be the start of an outage.
        missing = self.overdue | after_last_view(self.seen)
        self.doubtful = missing * (1 - credibility) * shortfall + self.retried
        self._uncertain = np.maximum(credibility, 1 - self.arrived)
        self._late_by_chance = self.arrived * (1 - self.arrived) * (1 - credibility) ** 2

    def variance(self, part: Floats, rates: ViewRates) -> Floats:
        """Return the variance of each channel's uncounted views beyond its share of all, as [channels].

        Where a page is uncounted for all channels alike, how far it is scrolled hardly moves a share. Where
        the channels' delays differ it does, which adds a second term.

        part: [cohorts], how much of each cohort to include.
        """
        uncertain = self.uncertain_views
        own = [rates.variance(channel, views) for channel, views in enumerate((part @ uncertain).tolist())]
        totals = self.expected.sum(axis=1, keepdims=True)
        unmatched = part @ np.abs(totals * self._uncertain - uncertain.sum(axis=1, keepdims=True))
        others = self._total_dispersion * unmatched * (1 + unmatched / sum(rates.evidence))
        return np.asarray(own + self._share**2 * others)

    def channel_total_variance(self, part: Floats, evidence: Floats) -> Floats:
        """Return the variance of the number of each channel's uncounted views, as [channels]."""
        uncertain = np.diag(part @ self.uncertain_views)
        chance = part @ self.chance_variance
        return self.total_variance(chance, uncertain, self._share, np.ones(len(evidence)), evidence)

    def total_variance(
        self, chance: Floats, uncertain: Floats, share: Floats, size: Floats, evidence: Floats
    ) -> Floats:
        """Return the variance of some amounts that uncounted views add to, as [amounts].

            variance = size × items seen together × chance + the errors of the view rates

        chance: [amounts] and uncertain: [channels, amounts], as `chance_variance` and `uncertain_views` but
        in each amount's units. share: of the items, those that add to each amount. size: what one of them
        adds. evidence: as in `ViewRates`.
        """
        together = np.minimum(1 + share * self._cohorts.served.shape[2], _MAX_CLUSTERING)
        own_rates = (self.dispersion / evidence) @ uncertain**2
        all_rates = self._total_dispersion / evidence.sum() * uncertain.sum(axis=0) ** 2
        return np.asarray(size * together * chance + own_rates + all_rates)

    def seen_parts(self) -> list[float | None]:
        """Return the mean P(seen) of each channel's latest items, or None if it has had none."""
        weights, _ = _fade(np.ones_like(self._items), self._items, np.full(len(self._share), _RECENT_ITEMS))
        sums = zip((weights * self.expected).sum(axis=0), (weights * self._items).sum(axis=0), strict=True)
        return [float(views / items) if items else None for views, items in sums]

    def _find_overdue(self, fit: RateFit) -> tuple[Bools, Bools]:
        """Mark the cohorts whose views are overdue, and those whose shortfall is still going on."""
        is_due = self._surely_arrived >= _DUE_FRACTION
        due = self.expected * self._surely_arrived * is_due
        seen = self.seen * is_due
        overdue = overdue_cohorts(due, seen, self._clustered, self._per_page / np.maximum(fit.views, _TINY))
        overdue |= stopped_cohorts(due, seen, self._per_page)
        return overdue, ongoing_cohorts(overdue, due, seen, self._per_page)

    def _stop_clocks(self, delays: Delays, ages: Floats) -> None:
        """Hold a silent channel's older cohorts at the age that they had when its views stopped.

        Their late views have stopped too, and are still to come.
        """
        for channel in np.flatnonzero(self._ongoing.any(axis=0)).tolist():
            first = int(self._ongoing[:, channel].argmax())
            stopped_for = max(ages[first] - (delays.medians()[channel] or 0), 0)
            self.arrived[:first, channel] = delays.arrived_by(ages[:first] - stopped_for)[:, channel]

    def _credibility(self, views: Floats) -> Floats:
        """Return how much of a cohort's shortfall is put down to an error in the delays, not to chance.

            credibility = v / (v + dispersion × views), with v = (_DELAY_ERROR × fraction to come × views)²

        `views` is the number of views that such an error would affect together.
        """
        error = (_DELAY_ERROR * (1 - self._surely_arrived)) ** 2 * views
        return np.asarray(error / (error + self._clustered))

    def _due_by_others(self, trust: Trust) -> Floats:
        """Return the views due of each channel if it had the delays of the promptest, as [channels]."""
        return np.asarray((self._surely_arrived * trust.measured).max(axis=1) @ self.expected)

    def _measure_dispersion(self, weights: Floats, arrived: Floats, counted: Bools) -> None:
        """Measure how much counts of views vary, as variance over mean.

        Only a channel's views beyond its share of all matter to its cap, so its dispersion is theirs.
        """
        residual = (self.seen - arrived) * counted
        total = residual.sum(axis=1, keepdims=True)
        share = arrived.sum(axis=0) / max(arrived.sum(), _TINY)
        views = (weights * arrived).sum(axis=0)
        squares = (weights * (residual - share * total) ** 2).sum(axis=0)
        measured = (squares + _DISPERSION_PRIOR * self._unseen) / (views + _DISPERSION_PRIOR)
        self.dispersion = np.minimum(measured, _MAX_CLUSTERING * (self._unseen + _MIN_UNSEEN))
        weight = weights @ share
        prior = _DISPERSION_PRIOR * float(self._per_page @ (self._unseen * self._share))
        measured = (weight @ total[:, 0] ** 2 + prior) / (weight @ arrived.sum(axis=1) + _DISPERSION_PRIOR)
        self._total_dispersion = float(
            min(measured, _MAX_CLUSTERING * self._per_page @ (self._unseen + _MIN_UNSEEN))
        )


def _fade(weights: Floats, views: Floats, memory: Floats) -> tuple[Floats, Floats]:
    """Multiply each weight by exp(−weighted views of newer cohorts / memory).

    Also return that factor for anything older than all cohorts, as [channels].
    """
    weighted = weights * views
    total = weighted.sum(axis=0)
    return weights * np.exp((weighted.cumsum(axis=0) - total) / memory), np.exp(-total / memory)
