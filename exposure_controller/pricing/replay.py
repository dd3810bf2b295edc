"""Fills many sampled pages at once, to predict the shares and utility that a set of prices would give."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exposure_controller.pricing.bounds import EPSILON, uncapped
from exposure_controller.pricing.sample import RequestSample
from mirec.arrays import Floats, Ints
from mirec.page import PageRules
from mirec.page.rules import UNLIMITED
from mirec.settings import FeedSettings
from mirec.settings.feasibility import open_slots

# The amplitude of price noise, as a fraction of the spread: about the gap in utility between two
# neighbours on a page of ten.
NOISE = 0.1
# While every price is zero, the noise is scaled down by this factor and only breaks ties.
_TIE_BREAK_SCALE = 1e-6
# The bandwidth of the kernel that weights near ties, as a fraction of the noise's amplitude.
_BANDWIDTH_FRACTION = 0.5


def noise_scale(prices: Floats, channels: int, unit: Floats) -> Floats:
    """Return the factor on the usual noise of each price. unit: as `RequestSample.unit`.

    It is almost 0 for a group or a cost that has no price, and for the channels while none of them has one.
    """
    is_priced = prices != 0
    is_priced[:channels] = is_priced[:channels].any()
    return np.asarray(np.where(is_priced, 1.0, _TIE_BREAK_SCALE) / unit)


@dataclass(frozen=True)
class ReplayOutcome:
    """The pages that a replay filled.

    Arrays are [slots + 1, pages] unless noted. The extra slot holds the best item left off the page.
    """

    channel: Ints
    # Utility above the page's level, minus the price charged; -inf if no candidate could take the slot.
    value: Floats
    # P(seen); 0 for a slot that is empty or beyond the page.
    seen: Floats
    # [constraints]: the expected use of each, for each expected exposure.
    shares: Floats
    # [slots + 1, pages, the constraints after the channels]
    usage: Floats


class Replay:
    """A vectorised approximation of `fill_page` over a sample of requests.

    It ranks by pointwise utility minus price and obeys the channels' page rules. It ignores the hard cut-off
    at caps, sessions and `max_repeats`.
    """

    def __init__(
        self,
        sample: RequestSample,
        feed: FeedSettings,
        weights: Floats,
        spread: float,
        *,
        noise: float = NOISE,
    ) -> None:
        """weights: P(seen), as [channels, slots]. The last column also applies to any later slots."""
        self.sample = sample
        self.spread = spread
        self._feed = feed
        self._rules = PageRules.from_settings(feed)
        pages, self.channels, _ = sample.utility.shape
        self._width = width = int(sample.page_size.max()) + 1
        # [constraints]: as `RequestSample.unit`, and the `high` that is no cap.
        self.unit = np.nan_to_num(sample.unit, nan=1)
        self.uncapped = uncapped(feed)
        self._weights = weights.take(range(width), axis=1, mode="clip")
        self._noise = noise * spread * sample.draws
        self._on_page = np.arange(width)[:, None] < sample.page_size
        # Where each page starts in a flattened [pages, channels] array.
        self._page_offsets = np.arange(pages) * self.channels

    def outcome_at(self, prices: Floats) -> ReplayOutcome:
        """Fill every page greedily: each slot goes to the allowed item with the best utility − price."""
        charges = self._charges(prices)
        by_channel, places = self._best_first(charges)
        pages, channels, depth = by_channel.shape
        width = self._width
        charge = charges[:, :channels].ravel()
        utility = by_channel.ravel()
        # For each page and channel: the index of its best unplaced candidate, and that candidate's value.
        cursor = np.arange(pages * channels) * depth
        heads = utility[cursor] - charge
        channel = np.empty((width, pages), dtype=np.intp)
        value = np.empty((width, pages))
        taken = np.empty_like(channel)
        page_rules = (
            _BatchedPageRules(self._rules, pages, self._feed.page_size) if self._rules.channels else None
        )
        for slot in range(width):
            choices = heads.reshape(pages, channels)
            if page_rules:
                choices = page_rules.allowed(choices, slot)
            choices.argmax(axis=1, out=channel[slot])
            chosen = self._page_offsets + channel[slot]
            value[slot] = choices.take(chosen)
            if page_rules:
                page_rules.place(channel[slot], value[slot])
            taken[slot] = cursor[chosen]
            next_cursor = taken[slot] + (value[slot] > -np.inf)
            cursor[chosen] = next_cursor
            heads[chosen] = utility.take(next_cursor, mode="clip") - charge[chosen]
        seen = self._weights[channel, np.arange(width)[:, None]] * (self._on_page & (value > -np.inf))
        exposures = np.bincount(channel.ravel(), seen.ravel(), channels)
        usage = np.empty((width, pages, 0), np.float32)
        if self.sample.usage is not None:
            usage = self.sample.usage.reshape(-1, self.sample.usage.shape[2]).take(places.take(taken), axis=0)
        used: Floats = np.append(exposures, seen.ravel() @ usage.reshape(seen.size, -1))
        return ReplayOutcome(channel, value, seen, used / max(exposures.sum(), EPSILON), usage)

    def utility(self, prices: Floats) -> float:
        """Return the mean expected utility of a page filled at these prices: Σ P(seen) × utility."""
        outcome = self.outcome_at(prices)
        charges = self._charges(prices)
        charge = charges[np.arange(len(self.sample)), outcome.channel]
        charge += (outcome.usage * charges[:, self.channels :]).sum(axis=2)
        earned = np.where(outcome.seen > 0, outcome.value + charge + self.sample.level, 0)
        return float((outcome.seen * earned).sum()) / len(self.sample)

    def sensitivity(self, outcome: ReplayOutcome) -> Floats:
        """Estimate −∂share_i / ∂price_j, the Hessian of the dual, as [constraints, constraints].

        A small change of price swaps neighbouring items whose values nearly tie. Each such pair is weighted
        by a Laplace kernel on the gap between its values:

            flow = |difference in P(seen)| × exp(−gap / bandwidth) / (2 × bandwidth × total exposures)

        The result is Σ flow × d dᵀ over the pairs, where d is the difference in what the two items use.
        """
        bandwidth = NOISE * self.spread * _BANDWIDTH_FRACTION
        above = outcome.channel[:-1]
        below = outcome.channel[1:]
        pairs = (outcome.seen[:-1] > 0) & (outcome.value[1:] > -np.inf)
        gap = np.abs(outcome.value[:-1][pairs] - outcome.value[1:][pairs])
        seen_change = np.abs(outcome.seen[:-1][pairs] - outcome.seen[1:][pairs])
        flow = seen_change * np.exp(-gap / bandwidth) / (2 * bandwidth * max(outcome.seen.sum(), EPSILON))
        one_hot = np.eye(self.channels)
        differences = np.hstack(
            [one_hot[above[pairs]] - one_hot[below[pairs]], (outcome.usage[:-1] - outcome.usage[1:])[pairs]]
        )
        return np.asarray((differences.T * flow) @ differences)

    @cached_property
    def supply(self) -> Floats:
        """The largest share that each constraint's candidates allow, and a channel's page rules.

            supply = own / (total − displaced + own)

        `own` is the channel's expected exposures if it wins every slot that it can. `total` is the exposures
        of all filled slots at the lowest P(seen) of any channel, and `displaced` is the part of `total` in
        the slots won. A group or a cost is given its largest amounts in the first slots.
        """
        offered = self.sample.offered
        sizes = self.sample.page_size
        depth = self._weights.shape[1] - 1
        filled = np.minimum(offered.sum(axis=1), sizes)
        # P(seen) of each slot if it goes to the channel that is seen least there.
        least_seen = self._weights.min(axis=0)
        total = np.append(0, least_seen.cumsum())[filled].sum()
        supply = np.zeros(offered.shape[1])
        for channel, name in enumerate(self._feed.channels):
            slots = np.array(
                open_slots(self._feed.channels, name, depth) if self._rules.channels else range(depth), int
            )
            placed = np.minimum(offered[:, channel], slots.searchsorted(filled))
            own = np.append(0, self._weights[channel, slots].cumsum())[placed].sum()
            displaced = np.append(0, least_seen[slots].cumsum())[placed].sum()
            supply[channel] = own / max(total - displaced + own, EPSILON)
        if self.sample.usage is None:
            return supply
        largest = -np.sort(-self.sample.usage.transpose(2, 0, 1), axis=2)[:, :, :depth]
        slots_seen = (least_seen * (np.arange(depth + 1) < filled[:, None]))[:, : largest.shape[2]]
        return np.append(supply, (largest * slots_seen).sum(axis=(1, 2)) / max(total, EPSILON))

    def reachable_shares(self, prices: Floats, shares: Floats, bias: Floats) -> Floats:
        """Return the largest share that each constraint could be served: its supply plus the bias.

        One that is already promoted by `decisive_price` or more is also limited to its entry in `shares`, the
        served shares at `prices`. That happens when floors compete for the same pages, or when a cap holds
        its items back. Arrays are [constraints].
        """
        alone = np.where(self.supply > 0, self.supply + bias, 0)
        return np.maximum(np.where(prices <= -self.decisive_price, np.minimum(shares, alone), alone), 0)

    @property
    def decisive_price(self) -> Floats:
        """The size of each price that ranks a typical item above, or below, any unpriced one."""
        return (self.sample.utility_range + self.spread) / self.unit

    def _charges(self, prices: Floats) -> Floats:
        """Return the prices with each page's noise added, as [pages, constraints]."""
        return prices + noise_scale(prices, self.channels, self.unit) * self._noise

    def _best_first(self, charges: Floats) -> tuple[Floats, Ints]:
        """Charge each candidate for its usage, and sort each channel's again. Also return their `places`."""
        sample = self.sample
        if sample.usage is None:
            return sample.utility, np.empty(0, np.intp)
        charged = np.matmul(sample.usage, charges[:, self.channels :, None].astype(np.float32))
        values = sample.utility - charged.take(sample.places)
        order = (-values).argsort(axis=2)[:, :, : self._width]
        order += np.arange(0, values.size, values.shape[2]).reshape(*values.shape[:2], 1)
        return values.take(order), sample.places.take(order)


class _BatchedPageRules:
    """Applies the channels' page rules to many pages at once, one slot at a time."""

    def __init__(self, rules: PageRules, pages: int, page_size: int) -> None:
        self._rules = rules
        self._page_size = page_size
        self._ended = np.zeros(pages, dtype=bool)
        self._placed = {channel: np.zeros(pages, dtype=np.intp) for channel in rules.channels}
        self._run = {channel: np.zeros(pages, dtype=np.intp) for channel in rules.channels}
        self._gap = {channel: np.full(pages, UNLIMITED) for channel in rules.channels}

    def allowed(self, heads: Floats, slot: int) -> Floats:
        """Return `heads`, [pages, channels], with -inf where a channel may not take the slot."""
        barred = np.repeat(self._ended[:, None], heads.shape[1], axis=1)
        for channel, rules in self._rules.channels.items():
            checks = rules.checks(
                slot,
                self._page_size,
                placed=self._placed[channel],
                gap=self._gap[channel],
                run=self._run[channel],
            )
            for passed in checks.values():
                barred[:, channel] |= np.logical_not(passed)
        owner = self._rules.owners.get(slot)
        if owner is not None:
            claimed = ~barred[:, owner] & (heads[:, owner] > -np.inf)
            barred[claimed] = np.arange(heads.shape[1]) != owner
        return np.where(barred, -np.inf, heads)

    def place(self, chosen: Ints, value: Floats) -> None:
        """Record the channel that took the slot on each page. A value of -inf ends that page."""
        self._ended |= value == -np.inf
        for channel in self._rules.channels:
            is_chosen = chosen == channel
            self._placed[channel] += is_chosen
            self._run[channel] = (self._run[channel] + 1) * is_chosen
            self._gap[channel] = (self._gap[channel] + 1) * ~is_chosen
