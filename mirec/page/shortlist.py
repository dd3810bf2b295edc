"""Chooses the candidates that the full model scores, and adds more when a page uses too many of them up."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Literal

import numpy as np

from mirec.arrays import Bools, Floats, Ints
from mirec.kernels import kernels
from mirec.page.fill import Page, fill_page
from mirec.page.inputs import Candidates, PricesAndQuotas
from mirec.page.repeats import RepeatCounter
from mirec.page.rules import PageRules
from mirec.page.scorers import SlotScorer

# A page must leave this many of a channel's shortlisted candidates usable, or one if it took none of them.
# Otherwise the channel has run dry. While these go unused, those that the light scorer rated lower would too.
_SPARE = 2
# Every channel has at least this many places, unless there are so many channels that they would take more
# than half of the shortlist.
_CHANNEL_PLACES = 4
# A shorter page gets as long a shortlist as one of this size.
_MIN_SLOTS = 6
# The limit on places × slots. Filling a page cannot pause, and this keeps it to a few tens of milliseconds.
_MAX_SLOT_SCORES = 250_000
# After this many widenings, the next takes all the candidates of the channels that ran dry.
_SELECTIVE_WIDENINGS = 2
# The best of very many candidates are much alike, and would lower each other's scores on a page. With more
# than this many candidates for each place, the light scorer first fills two pages from that many of the best.
_POOL_PER_PLACE = 10
# The score of a candidate that a limit has no room for. It is chosen last, and -inf would never be chosen.
_LAST = -1e300


class Shortlist:
    """The open candidates with the best slot scores by the light scorer, with room for every channel.

    If no channel runs dry, each has a candidate for every slot at which it would have one with all candidates
    scored. So the shortlist can make no page short, and cost no channel a reserved slot.
    """

    def __init__(
        self,
        light: SlotScorer,
        candidates: Candidates,
        pricing: PricesAndQuotas,
        rules: PageRules,
        *,
        page_size: int,
        per_slot: int | Literal["all"],
    ) -> None:
        """per_slot: the shortlist's length, as a multiple of the page's."""
        total = len(candidates.open)
        per_slot = total if per_slot == "all" else min(per_slot, total)
        self._candidates = candidates
        self._rules = rules
        self._page_size = page_size
        self._per_slot = per_slot
        self._widenings = 0
        self._light_utility, seen = light.score(page_size // 2)
        self._scores = np.empty(len(seen))
        price = pricing.price_of(candidates)
        kernels.slot_scores(self._light_utility, seen, price, candidates.open, self._scores)
        self._chosen: Bools = np.empty(len(seen), bool)
        self._barred: Bools | None = None
        channels = pricing.channel_count(candidates)
        counts = np.empty((2, channels), np.int64)
        places = min(per_slot * max(page_size, _MIN_SLOTS), max(_MAX_SLOT_SCORES // page_size, page_size))
        limits = _channel_limits(pricing, rules, channels, page_size, places)
        if total <= places:
            limits.fill(total)
        elif (pool := _POOL_PER_PLACE * places) < total and 2 * page_size * pool <= _MAX_SLOT_SCORES // 4:
            self._put_varied_first(light, pricing, pool)
        if candidates.usage is not None:
            self._put_unaffordable_last(pricing, candidates.usage, channels)
        kernels.choose_shortlist(self._scores, candidates.channel, limits, places, self._chosen, counts)
        # By channel: its candidates on the shortlist, and its open ones that are not.
        self._listed, self._unlisted = counts.tolist()
        # The indices of the chosen candidates.
        self.targets: Ints = self._chosen.nonzero()[0]

    def fill(
        self,
        scorer: SlotScorer,
        pricing: PricesAndQuotas,
        *,
        earlier_channels: Sequence[int] = (),
        explain: bool = False,
    ) -> Page | None:
        """Fill the page from the `targets`. Return None if a channel ran dry: score the new `targets` then.

        In `scorer.pointwise`, the other candidates get estimates, for the controller's sample.
        """
        pointwise = scorer.pointwise
        kernels.estimate_unscored(
            self._light_utility, pointwise, self._chosen, self._candidates.channel, pointwise
        )
        page = fill_page(
            scorer,
            self._candidates,
            # A page with no limit to check is filled sooner, and a shortlist seldom reaches a group's.
            pricing.within_reach_of(self._candidates, self.targets),
            self._rules,
            page_size=self._page_size,
            earlier_channels=earlier_channels,
            explain=explain,
            among=self._chosen,
        )
        self._barred = page.barred
        return None if self._widen(page.slots) else page

    def _put_varied_first(self, light: SlotScorer, pricing: PricesAndQuotas, pool: int) -> None:
        """Raise the scores of the candidates that are best once they feel their neighbours, if they do."""
        with_neighbours = getattr(light, "with_neighbours", None)
        targets = np.argpartition(-self._scores, pool)[:pool]
        if with_neighbours and (scorer := with_neighbours(targets)):
            among = np.zeros_like(self._chosen)
            among[targets] = self._candidates.open[targets]
            unlimited = PricesAndQuotas(pricing.prices)
            pages = fill_page(
                scorer, self._candidates, unlimited, PageRules(), page_size=2 * self._page_size, among=among
            )
            self._scores[pages.slots] = self._scores.max()

    def _put_unaffordable_last(self, pricing: PricesAndQuotas, usage: Floats, channels: int) -> None:
        """Keep the places for candidates that some slot could take, under groups' caps and budgets."""
        most = {each: 0.0 for each, quota in pricing.quotas.items() if quota.room[-1] < quota.cost[-1]}
        for constraint, amount in {**pricing.budgets, **most}.items():
            if constraint >= channels:
                too_much = usage[:, constraint - channels] > max(amount, 0)
                np.minimum(self._scores, _LAST, out=self._scores, where=too_much)

    def _widen(self, page: Sequence[int]) -> bool:
        """Add candidates of the channels that ran dry on a page, and return whether there were any."""
        placed = self._candidates.channel.take(page).tolist()
        left = self._usable_after(page, placed)
        widened = False
        for channel, unlisted in enumerate(self._unlisted):
            spare = _SPARE if channel in placed else 1
            if unlisted and left[channel] < spare and (more := self._more_of(channel, page, spare)):
                self._chosen[more] = widened = True
                self._listed[channel] += len(more)
                self._unlisted[channel] -= len(more)
        if widened:
            self._widenings += 1
            self.targets = self._chosen.nonzero()[0]
        return widened

    def _usable_after(self, page: Sequence[int], placed: list[int]) -> list[int]:
        """Count each channel's listed candidates that a page leaves usable, at least up to `_SPARE`."""
        if not self._rules.max_repeats and self._candidates.item is None and self._barred is None:
            return [listed - placed.count(channel) for channel, listed in enumerate(self._listed)]
        filled = _PageSoFar(self._candidates, self._rules, self._barred)
        for candidate in page:
            filled.add(candidate)
        targets = iter(self.targets.tolist())
        by_channel = [list(islice(targets, listed)) for listed in self._listed]
        return [len(list(islice(filled.usable(listed), _SPARE))) for listed in by_channel]

    def _more_of(self, channel: int, page: Sequence[int], spare: int) -> list[int]:
        """Return a dry channel's best unlisted candidates that were usable at the slot where it ran dry."""
        start, stop = self._candidates.channel.searchsorted((channel, channel + 1)).tolist()
        listed = (self._chosen[start:stop].nonzero()[0] + start).tolist()
        filled = _PageSoFar(self._candidates, self._rules, self._barred)
        usable = filled.usable(listed)
        spares = list(islice(usable, spare))
        for candidate in page:
            if len(spares) < spare:
                break
            filled.add(candidate)
            spares = list(filled.usable(spares))
            spares += islice(usable, spare - len(spares))
        order = (-self._scores[start:stop]).argsort(kind="stable") + start
        unlisted = order[self._candidates.open[order] & ~self._chosen[order]].tolist()
        if self._widenings >= _SELECTIVE_WIDENINGS:
            return unlisted if next(filled.usable(unlisted), None) is not None else []
        wanted = max(len(listed), 2 * len(page), _CHANNEL_PLACES)
        return list(islice(self._varied(filled.usable(unlisted)), wanted))

    def _varied(self, ordered: Iterator[int]) -> Iterator[int]:
        """Skip a candidate if enough earlier ones share a value with it that `max_repeats` limits."""
        limits = {
            feature: self._per_slot * limit + _SPARE for feature, limit in self._rules.max_repeats.items()
        }
        repeats = RepeatCounter(self._candidates, limits)
        for candidate in ordered:
            if not repeats.refuses(candidate):
                repeats.add(candidate)
                yield candidate


class _PageSoFar:
    """Tells which candidates the items placed so far have used up. `barred` ones are never usable."""

    def __init__(self, candidates: Candidates, rules: PageRules, barred: Bools | None) -> None:
        self._barred = set() if barred is None else set(barred.nonzero()[0].tolist())
        self._item = int if candidates.item is None else candidates.item.item
        self._placed: set[int] = set()
        self._repeats = RepeatCounter(candidates, rules.max_repeats)

    def add(self, candidate: int) -> None:
        self._placed.add(self._item(candidate))
        self._repeats.add(candidate)

    def usable(self, candidates: Sequence[int]) -> Iterator[int]:
        """Yield those that are usable, judging each only when it is asked for."""
        return (
            each
            for each in candidates
            if not (each in self._barred or self._item(each) in self._placed or self._repeats.refuses(each))
        )


def _channel_limits(
    pricing: PricesAndQuotas, rules: PageRules, channels: int, page_size: int, places: int
) -> Ints:
    """Return the fewest and the most places for each channel, as [2, channels].

    A channel gets places for the slots that are reserved for it, and none for slots that it cannot have.
    """
    per_slot = places // page_size
    fewest = [max(1, min(_CHANNEL_PLACES, places // (2 * channels)))] * channels
    items: list[float] = [page_size] * channels
    for channel, channel_rules in rules.channels.items():
        fewest[channel] += per_slot * sum(slot < page_size for slot in channel_rules.reserved_slots)
        items[channel] = channel_rules.most_items(page_size)
    for channel in range(channels) if pricing.quotas or pricing.budgets else ():
        affordable = pricing.budgets.get(channel, math.inf)
        if quota := pricing.quotas.get(channel):
            by_room = quota.room[-1] / quota.cost[-1] if quota.cost[-1] > 0 else math.inf
            affordable = min(affordable, quota.max_items, by_room)
        items[channel] = max(min(items[channel], affordable), 0)
    return np.array([fewest, [per_slot * int(most) + _SPARE for most in items]])
