"""A synthetic feed with known click probabilities. It generates requests and users' reactions to pages."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.settings.values import DAY_SECONDS
from mirec.wire.features import Record
from mirec.wire.rank import Candidate, RankRequest, User
from simulator.catalogue import CHANNELS, Catalogue, ChannelKind, Population

# The start of simulated time, in Unix seconds: 5 January 2026, midnight UTC.
FIRST_DAY = 1_767_571_200
# Log-odds of a click lost for each slot down the page.
_POSITION_BIAS = 0.03
# Log-odds lost when the item 1, 2 or 3 slots earlier has the same topic, or the same channel.
_TOPIC_FATIGUE = (0.7, 0.4, 0.2)
_CHANNEL_FATIGUE = (0.2, 0.1, 0.05)
# Log-odds that a channel gains at its peak hour, and loses twelve hours later.
_DAILY_AMPLITUDE = 0.3
# Weight of the user's interest in an item's side topic. The main topic has weight 1.
_SIDE_TOPIC_WEIGHT = 0.3

# An item is drawn as a candidate in proportion to (rank in its channel + offset) ** -exponent.
_POPULARITY_OFFSET = 10.0
_POPULARITY_EXPONENT = 0.9

# An upstream score reflects these fractions of the item's quality and of the user's interest in its topic,
# plus noise in log-odds.
_UPSTREAM_QUALITY_WEIGHT = 0.8
_UPSTREAM_INTEREST_WEIGHT = 0.4
_UPSTREAM_NOISE_SD = 0.4

# The stay after a click is log-normal. At zero quality its median is fixed for goods, and a fraction of the
# length for media. Its log rises with quality.
_GOODS_STAY_SECONDS = 15
_MEDIA_STAY_FRACTION = 0.5
_LOG_STAY_QUALITY_WEIGHT = 0.5
_LOG_STAY_SD = 0.5

# Log-odds of buying clicked goods = base + quality - weight × log(price / median price).
_PURCHASE_BASE_LOG_ODDS = -1.8
_PURCHASE_PRICE_WEIGHT = 0.6


def traffic_at(hour: Floats) -> Floats:
    """Return the request rate at each hour, relative to the daily mean."""
    angle = 2 * np.pi * hour / 24
    # A 24-hour and a 12-hour wave, each with its amplitude and its phase in radians. Their sum is lowest near
    # 04:00 (0.25) and highest near 19:00 (1.45).
    return np.asarray(1 - 0.55 * np.cos(angle - 1.1) - 0.2 * np.cos(2 * angle - 1.9))


def arrival_times(rng: np.random.Generator, count: int, *, days: int) -> Floats:
    """Draw sorted request times, in Unix seconds from `FIRST_DAY` on, that follow the daily traffic."""
    minutes = np.arange(days * DAY_SECONDS // 60)
    traffic = traffic_at(minutes / 60)
    chosen = rng.choice(minutes, count, p=traffic / traffic.sum())
    return np.sort(FIRST_DAY + 60 * (chosen + rng.random(count)))


def hour_of(timestamp: float) -> int:
    return int(timestamp % DAY_SECONDS // 3600)


@dataclass(frozen=True)
class Reaction:
    """What the user did with one slot of a page.

    After a click, `actions` holds `click`, `stay` (seconds) and possibly `purchase` (money).
    """

    item_id: str
    channel: str
    position: int
    seen: bool
    actions: dict[str, float | None]


class World:
    """Simulated items and users, and the true model of how users scroll and click.

    The seed fixes the items and users. Requests and reactions are drawn from the caller's generator.
    """

    def __init__(
        self, seed: int = 0, *, items: int = 2000, users: int = 1000, kinds: Sequence[ChannelKind] = CHANNELS
    ) -> None:
        self.channels = [kind.name for kind in kinds]
        self.catalogue = Catalogue(seed, items, kinds)
        self.population = Population(seed, users, kinds)
        self._fractions = np.array([kind.fraction for kind in kinds])
        self._appeal = np.array([kind.appeal for kind in kinds])
        self._upstream_bias = np.array([kind.upstream_bias for kind in kinds])
        self._peak_hour = np.array([kind.peak_hour for kind in kinds])
        weights = [
            (np.arange(size) + _POPULARITY_OFFSET) ** -_POPULARITY_EXPONENT for size in self.catalogue.sizes
        ]
        self._popularity = [weight / weight.sum() for weight in weights]

    def at(self, now: float) -> "World":
        """Return the world as it is at this time. This one never changes."""
        return self

    def item_records(self) -> list[Record]:
        return [
            Record(item_id, self.catalogue.features(item)) for item, item_id in enumerate(self.catalogue.ids)
        ]

    def user_records(self) -> list[Record]:
        return [
            Record(user_id, self.population.features(user))
            for user, user_id in enumerate(self.population.ids)
        ]

    def request(
        self,
        rng: np.random.Generator,
        *,
        candidates: int = 60,
        now: float = 0.0,
        user_id: str | None = None,
        history: int = 0,
        inline: bool = False,
    ) -> RankRequest:
        """Draw a rank request at time `now`, from a random user unless `user_id` is given.

        `history` adds that many plausible past clicks. `inline` puts the user's and the items' features in
        the request.
        """
        user = int(rng.integers(len(self.population.ids)) if user_id is None else self._user_index[user_id])
        sizes = np.diff(
            np.round(np.cumsum([0, *self._fractions]) / self._fractions.sum() * candidates)
        ).astype(int)
        return RankRequest(
            channels={
                name: self._scored_candidates(
                    rng, user, self._draw_items(rng, channel, sizes[channel]), inline
                )
                for channel, name in enumerate(self.channels)
            },
            request_id=rng.bytes(12).hex(),
            user=User(
                self.population.ids[user],
                self.population.features(user) if inline else None,
                self._past_clicks(rng, user, history) if history else None,
            ),
            context={"hour": hour_of(now)},
        )

    def react(
        self, rng: np.random.Generator, request: RankRequest, page: Sequence[str], earlier: Sequence[str] = ()
    ) -> list[Reaction]:
        """Simulate the user scrolling down a page of item ids. `earlier` is the session's previous page."""
        p_seen, p_click = self.true_probabilities(request, page, earlier)
        # One draw for the whole page, so that the user sees every slot down to some depth.
        seen = rng.random() < p_seen
        clicked = seen & (rng.random(len(page)) < p_click)
        return [
            Reaction(
                item_id,
                self.channels[self.catalogue.channel[self.item_index[item_id]]],
                position,
                bool(seen[position]),
                self._click_actions(rng, self.item_index[item_id]) if clicked[position] else {},
            )
            for position, item_id in enumerate(page)
        ]

    def true_probabilities(
        self, request: RankRequest, page: Sequence[str], earlier: Sequence[str] = ()
    ) -> tuple[Floats, Floats]:
        """Return P(seen) and P(click | seen), each as [slots].

        P(seen) = p_scroll ** slot
        P(click | seen) = sigmoid(`log_odds` - fatigue from the preceding items - position bias × slot)
        """
        user = np.array(self.user_of(request))
        hour = np.array((request.context or {}).get("hour", 0))
        items = np.array([self.item_index[item_id] for item_id in (*earlier, *page)], dtype=np.intp)
        log_odds = self.log_odds(user, items, hour)
        for trait, losses in self.fatigue:
            values = trait[items]
            for distance, loss in enumerate(losses, 1):
                log_odds[distance:] -= loss * (values[distance:] == values[:-distance])
        slots = np.arange(len(page))
        p_click = sigmoid(log_odds[len(earlier) :] - _POSITION_BIAS * slots)
        return self.population.p_scroll[user] ** slots, p_click

    def expected_outcomes(self, request: RankRequest, page: Sequence[str]) -> dict[str, float]:
        """Return the means of what `react` draws for a page, under the names of an experiment's metrics."""
        p_seen, p_click = self.true_probabilities(request, page)
        clicks = p_seen * p_click
        items = [self.item_index[item_id] for item_id in page]
        return {
            "exposure_count": float(p_seen.sum()),
            "click_count": float(clicks.sum()),
            "purchase_value": float(clicks @ (self._p_purchase[items] * self.catalogue.price[items])),
            "stay_value": float(clicks @ self._median_stay[items] * np.exp(_LOG_STAY_SD**2 / 2)),
        }

    def in_slot(self, user: int, items: Ints, log_odds: Floats, above: Sequence[int]) -> tuple[float, Floats]:
        """Like `true_probabilities`, for each of these items in the slot below the items `above`.

        log_odds: the items' own, from `log_odds`.
        """
        for trait, losses in self.fatigue:
            for other, loss in zip(reversed(above), losses, strict=False):
                log_odds = log_odds - loss * (trait[items] == trait[other])
        return self.population.p_scroll[user] ** len(above), sigmoid(log_odds - _POSITION_BIAS * len(above))

    @property
    def fatigue(self) -> list[tuple[Ints, Sequence[float]]]:
        """Each trait of the items that users tire of, and the log-odds lost at each distance."""
        return [(self.catalogue.topic, _TOPIC_FATIGUE), (self.catalogue.channel, _CHANNEL_FATIGUE)]

    def log_odds(self, users: Ints, items: Ints, hour: Floats | None) -> Floats:
        """Return the log-odds of a click on each item, ignoring its slot and its neighbours.

        The arguments broadcast. With no `hour`, the result is the mean over the day.
        """
        catalogue = self.catalogue
        population = self.population
        channel = catalogue.channel[items]
        log_odds: Floats = (
            self._appeal[channel]
            + catalogue.quality[items]
            + population.interest[users, catalogue.topic[items]]
            + _SIDE_TOPIC_WEIGHT * population.interest[users, catalogue.side_topic[items]]
            + population.channel_affinity[users, channel]
            - population.size_aversion[users] * catalogue.log_size[items]
        )
        if hour is not None:
            log_odds += _DAILY_AMPLITUDE * np.cos(2 * np.pi * (hour - self._peak_hour[channel]) / 24)
        return log_odds

    def user_of(self, request: RankRequest) -> int:
        """Return the index of the request's user in the population."""
        return self._user_index[str((request.user or User()).id)]

    @cached_property
    def item_index(self) -> dict[str, int]:
        return {item_id: index for index, item_id in enumerate(self.catalogue.ids)}

    @cached_property
    def _user_index(self) -> dict[str, int]:
        return {user_id: index for index, user_id in enumerate(self.population.ids)}

    @cached_property
    def _cumulative_popularity(self) -> list[Floats]:
        return [np.cumsum(popularity)[:-1] for popularity in self._popularity]

    def _draw_items(self, rng: np.random.Generator, channel: int, count: int) -> Ints:
        """Draw distinct items of a channel, weighted by popularity. A small channel may give fewer."""
        size = self.catalogue.sizes[channel]
        if 4 * count > size:
            ranks = rng.choice(size, min(count, size), replace=False, p=self._popularity[channel])
        else:
            # For a small part of the channel, draw with replacement and drop the duplicates.
            distinct: dict[int, None] = {}
            while len(distinct) < count:
                drawn = self._cumulative_popularity[channel].searchsorted(rng.random(2 * count))
                distinct.update(dict.fromkeys(drawn.tolist()))
            ranks = np.array(list(distinct)[:count], dtype=np.intp)
        return np.asarray(self.catalogue.starts[channel] + ranks)

    def _scored_candidates(
        self, rng: np.random.Generator, user: int, items: Ints, inline: bool
    ) -> list[Candidate]:
        """Score the items as their channel's upstream would, and return them best first.

        An upstream knows item quality fairly well and the user a little, and has a bias of its own.
        """
        catalogue = self.catalogue
        scores = sigmoid(
            (self._appeal + self._upstream_bias)[catalogue.channel[items]]
            + _UPSTREAM_QUALITY_WEIGHT * catalogue.quality[items]
            + _UPSTREAM_INTEREST_WEIGHT * self.population.interest[user, catalogue.topic[items]]
            + _UPSTREAM_NOISE_SD * rng.standard_normal(len(items))
        ).round(5)
        order = np.argsort(-scores)
        return [
            Candidate(catalogue.ids[item], score, catalogue.features(item) if inline else None)
            for item, score in zip(items[order].tolist(), scores[order].tolist(), strict=True)
        ]

    def _past_clicks(self, rng: np.random.Generator, user: int, count: int) -> list[str | int]:
        """Draw a click history that favours the items the user is likely to click."""
        shown = np.concatenate(
            [self._draw_items(rng, channel, count) for channel in range(len(self.channels))]
        )
        # Gumbel-top-k: samples without replacement, in proportion to the odds of a click.
        preference = self.log_odds(np.array(user), shown, None) + rng.gumbel(size=len(shown))
        return [self.catalogue.ids[item] for item in rng.permutation(shown[np.argsort(-preference)[:count]])]

    def _click_actions(self, rng: np.random.Generator, item: int) -> dict[str, float | None]:
        stay = self._median_stay[item] * rng.lognormal(sigma=_LOG_STAY_SD)
        actions: dict[str, float | None] = {"click": None, "stay": round(float(stay), 1)}
        if self.catalogue.is_goods[item] and rng.random() < self._p_purchase[item]:
            actions["purchase"] = float(self.catalogue.price[item])
        return actions

    @cached_property
    def _median_stay(self) -> Floats:
        """[items]: the median seconds of the stay after a click."""
        catalogue = self.catalogue
        at_zero_quality = np.where(
            catalogue.is_goods, _GOODS_STAY_SECONDS, _MEDIA_STAY_FRACTION * catalogue.seconds
        )
        return np.asarray(at_zero_quality * np.exp(_LOG_STAY_QUALITY_WEIGHT * catalogue.quality))

    @cached_property
    def _p_purchase(self) -> Floats:
        """[items]: the probability of a purchase after a click."""
        catalogue = self.catalogue
        log_odds = _PURCHASE_BASE_LOG_ODDS + catalogue.quality - _PURCHASE_PRICE_WEIGHT * catalogue.log_size
        return np.asarray(catalogue.is_goods * sigmoid(log_odds))


def sigmoid(log_odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-log_odds)))


def events_of(request: RankRequest, reactions: Sequence[Reaction]) -> list[dict[str, object]]:
    """Return the exposure and action events that a client would post for these reactions."""
    return [
        {
            "type": kind,
            "request_id": request.request_id,
            "item_id": reaction.item_id,
            "channel": reaction.channel,
            "position": reaction.position,
            "user_id": (request.user or User()).id,
            "value": value,
        }
        for reaction in reactions
        if reaction.seen
        for kind, value in {"exposure": None, **reaction.actions}.items()
    ]
