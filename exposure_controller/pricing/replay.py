"""Fills many sampled pages at once, to see what a set of prices would do."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exposure_controller.pricing.sample import RequestSample
from mirec.arrays import Floats, Ints
from mirec.page import PageRules
from mirec.page.rules import UNLIMITED
from mirec.settings import FeedSettings
from mirec.settings.feasibility import open_slots

# Price noise, as a part of the spread: about the gap between two neighbours on a page of ten.
NOISE = 0.1


def noise_needed(prices: Floats) -> float:
    """The part of the usual noise that applies. With every price at zero it only has ties to break."""
    return 1.0 if prices.any() else 1e-6


@dataclass(frozen=True)
class ReplayOutcome:
    """Arrays are [slots + 1, pages]; the extra slot holds the best item left off the page."""

    channel: Ints
    # Utility less price, and P(seen), which is 0 for an empty slot.
    value: Floats
    seen: Floats
    # [channels]
    shares: Floats


class Replay:
    """Goes by pointwise utilities, and leaves out caps, sessions and `max_repeats`."""

    def __init__(
        self,
        sample: RequestSample,
        feed: FeedSettings,
        weights: Floats,
        spread: float,
        *,
        noise: float = NOISE,
    ) -> None:
        """weights: P(seen) as [channels, slots]; the last stands for any further down."""
        self.sample, self.spread = sample, spread
        self._feed, self._rules = feed, PageRules.from_settings(feed)
        pages, channels, width = sample.utility.shape
        self._weights = weights.take(range(width), axis=1, mode="clip")
        self._noise = noise * spread * sample.draws
        self._on_page = np.arange(width)[:, None] < sample.page_size
        self._first_of_page = np.arange(pages) * channels

    def at(self, prices: Floats) -> ReplayOutcome:
        pages, channels, width = self.sample.utility.shape
        charge = self._charges(prices).ravel()
        utility = self.sample.utility.ravel()
        # For each page and channel, where its best unplaced candidate is and what it is worth.
        cursor = np.arange(pages * channels) * width
        heads = utility[cursor] - charge
        channel, value = np.empty((width, pages), dtype=np.intp), np.empty((width, pages))
        ruled = _RuledPages(self._rules, pages, self._feed.page_size) if self._rules.channels else None
        for slot in range(width):
            choices = heads.reshape(pages, channels)
            if ruled:
                choices = ruled.allowed(choices, slot)
            choices.argmax(axis=1, out=channel[slot])
            chosen = self._first_of_page + channel[slot]
            value[slot] = choices.take(chosen)
            if ruled:
                ruled.place(channel[slot], value[slot])
            following = cursor[chosen] + (value[slot] > -np.inf)
            cursor[chosen] = following
            heads[chosen] = utility.take(following, mode="clip") - charge[chosen]
        seen = self._weights[channel, np.arange(width)[:, None]] * (self._on_page & (value > -np.inf))
        exposures = np.bincount(channel.ravel(), seen.ravel(), channels)
        return ReplayOutcome(channel, value, seen, exposures / max(exposures.sum(), 1e-9))

    def utility(self, prices: Floats) -> float:
        """Expected, for a page."""
        outcome = self.at(prices)
        charge = self._charges(prices)[np.arange(len(self.sample)), outcome.channel]
        earned = np.where(outcome.seen > 0, outcome.value + charge + self.sample.level, 0)
        return float((outcome.seen * earned).sum()) / len(self.sample)

    def sensitivity(self, outcome: ReplayOutcome) -> Floats:
        """How fast shares fall as prices rise, as [channels, channels], from near ties between neighbours."""
        channels = len(outcome.shares)
        bandwidth = NOISE * self.spread / 2
        above, below = outcome.channel[:-1], outcome.channel[1:]
        pairs = (above != below) & (outcome.seen[:-1] > 0) & (outcome.value[1:] > -np.inf)
        gap = np.abs(outcome.value[:-1][pairs] - outcome.value[1:][pairs])
        at_stake = np.abs(outcome.seen[:-1][pairs] - outcome.seen[1:][pairs])
        flow = at_stake * np.exp(-gap / bandwidth) / (2 * bandwidth * max(outcome.seen.sum(), 1e-9))
        between = np.bincount(above[pairs] * channels + below[pairs], flow, channels**2).reshape(channels, -1)
        between = between + between.T
        return np.asarray(np.diag(between.sum(axis=1)) - between)

    @cached_property
    def supply(self) -> Floats:
        """The largest share that each channel's candidates and rules allow, as [channels]."""
        offered, sizes = self.sample.offered, self.sample.page_size
        depth = self._weights.shape[1] - 1
        filled = np.minimum(offered.sum(axis=1), sizes)
        # What each slot yields when it goes to whichever other channel is seen least.
        others = self._weights.min(axis=0)
        total = np.append(0, others.cumsum())[filled].sum()
        supply = np.zeros(offered.shape[1])
        for channel, name in enumerate(self._feed.channels):
            slots = np.array(
                open_slots(self._feed.channels, name, depth) if self._rules.channels else range(depth), int
            )
            placed = np.minimum(offered[:, channel], slots.searchsorted(filled))
            own = np.append(0, self._weights[channel, slots].cumsum())[placed].sum()
            displaced = np.append(0, others[slots].cumsum())[placed].sum()
            supply[channel] = own / max(total - displaced + own, 1e-9)
        return supply

    def reach(self, prices: Floats, shares: Floats, bias: Floats) -> Floats:
        """The largest share that each channel could be served. `shares` are served ones, at `prices`.

        Floors that compete for the same pages show in a price that can do no more.
        """
        alone = np.where(self.supply > 0, self.supply + bias, 0)
        return np.maximum(np.where(prices <= -self.decisive_price, np.minimum(shares, alone), alone), 0)

    @property
    def decisive_price(self) -> float:
        """Enough to put a channel above, or below, any unpriced one whatever the utilities."""
        return self.sample.extent + self.spread

    def _charges(self, prices: Floats) -> Floats:
        return prices + noise_needed(prices) * self._noise


class _RuledPages:
    """The page rules, for many pages in step."""

    def __init__(self, rules: PageRules, pages: int, page_size: int) -> None:
        self._rules, self._page_size = rules, page_size
        self._ended = np.zeros(pages, dtype=bool)
        self._placed = {channel: np.zeros(pages, dtype=np.intp) for channel in rules.channels}
        self._run = {channel: np.zeros(pages, dtype=np.intp) for channel in rules.channels}
        self._gap = {channel: np.full(pages, UNLIMITED) for channel in rules.channels}

    def allowed(self, heads: Floats, slot: int) -> Floats:
        """`heads`, [pages, channels], with -inf where a channel may not take the slot."""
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
        self._ended |= value == -np.inf
        for channel in self._rules.channels:
            its = chosen == channel
            self._placed[channel] += its
            self._run[channel] = (self._run[channel] + 1) * its
            self._gap[channel] = (self._gap[channel] + 1) * ~its
