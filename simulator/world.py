"""A synthetic feed with known truth: who asks, what the channels offer, and how people respond."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.settings.feeds import DAY_SECONDS
from mirec.wire.features import Record
from mirec.wire.rank import Candidate, RankRequest, User
from simulator.catalogue import CHANNELS, Catalogue, ChannelKind, Population

# 5 January 2026, midnight UTC.
FIRST_DAY = 1_767_571_200
# Log-odds of a click lost for each slot down the page.
_POSITION_BIAS = 0.03
# Log-odds lost to a neighbour of the same topic or channel, at distances 1, 2 and 3.
_TOPIC_FATIGUE = (0.7, 0.4, 0.2)
_CHANNEL_FATIGUE = (0.2, 0.1, 0.05)
_DAILY_SWING = 0.3


def traffic_at(hour: Floats) -> Floats:
    """Requests relative to the day's mean: few at night, most in the evening."""
    turn = 2 * np.pi * hour / 24
    return np.asarray(1 - 0.55 * np.cos(turn - 1.1) - 0.2 * np.cos(2 * turn - 1.9))


def arrival_times(rng: np.random.Generator, count: int, *, days: int) -> Floats:
    minutes = np.arange(days * DAY_SECONDS // 60)
    traffic = traffic_at(minutes / 60)
    chosen = rng.choice(minutes, count, p=traffic / traffic.sum())
    return np.sort(FIRST_DAY + 60 * (chosen + rng.random(count)))


def hour_of(moment: float) -> int:
    return int(moment % DAY_SECONDS // 3600)


@dataclass(frozen=True)
class Reaction:
    """What became of one slot. `actions` holds `click`, `purchase` (money) and `stay` (seconds)."""

    item_id: str
    channel: str
    position: int
    seen: bool
    actions: dict[str, float | None]


class World:
    """The seed fixes the items and users. Each visit draws on the caller's own generator."""

    def __init__(
        self, seed: int = 0, *, items: int = 2000, users: int = 1000, kinds: Sequence[ChannelKind] = CHANNELS
    ) -> None:
        self.channels = [kind.name for kind in kinds]
        self.catalogue = Catalogue(seed, items, kinds)
        self.population = Population(seed, users, kinds)
        self._parts = np.array([kind.part for kind in kinds])
        self._appeal = np.array([kind.appeal for kind in kinds])
        self._boast = np.array([kind.boast for kind in kinds])
        self._peak_hour = np.array([kind.peak_hour for kind in kinds])
        weights = [(np.arange(size) + 10.0) ** -0.9 for size in self.catalogue.sizes]
        self._popularity = [weight / weight.sum() for weight in weights]

    def item_records(self) -> list[Record]:
        return [Record(name, self.catalogue.features(item)) for item, name in enumerate(self.catalogue.ids)]

    def user_records(self) -> list[Record]:
        return [Record(name, self.population.features(user)) for user, name in enumerate(self.population.ids)]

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
        """A visit at time `now`. `history` adds that many likely past clicks, `inline` the features."""
        user = int(rng.integers(len(self.population.ids)) if user_id is None else self._user_index[user_id])
        sizes = np.diff(np.round(np.cumsum([0, *self._parts]) / self._parts.sum() * candidates)).astype(int)
        return RankRequest(
            channels={
                name: self._offer(rng, user, self._draw(rng, channel, sizes[channel]), inline)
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
        """Scroll down a page of item ids. `earlier` is the session's previous page."""
        p_seen, p_click = self.truth(request, page, earlier)
        seen = rng.random() < p_seen
        clicked = seen & (rng.random(len(page)) < p_click)
        return [
            Reaction(
                name,
                self.channels[self.catalogue.channel[self.item_index[name]]],
                position,
                bool(seen[position]),
                self._after_click(rng, self.item_index[name]) if clicked[position] else {},
            )
            for position, name in enumerate(page)
        ]

    def truth(
        self, request: RankRequest, page: Sequence[str], earlier: Sequence[str] = ()
    ) -> tuple[Floats, Floats]:
        """P(seen) and P(click | seen) of each slot."""
        user = np.array(self.user_of(request))
        hour = np.array((request.context or {}).get("hour", 0))
        items = np.array([self.item_index[name] for name in (*earlier, *page)], dtype=np.intp)
        log_odds = self.log_odds(user, items, hour)
        for trait, losses in (
            (self.catalogue.topic, _TOPIC_FATIGUE),
            (self.catalogue.channel, _CHANNEL_FATIGUE),
        ):
            values = trait[items]
            for distance, loss in enumerate(losses, 1):
                log_odds[distance:] -= loss * (values[distance:] == values[:-distance])
        slots = np.arange(len(page))
        p_click = chance(log_odds[len(earlier) :] - _POSITION_BIAS * slots)
        return self.population.patience[user] ** slots, p_click

    def log_odds(self, users: Ints, items: Ints, hour: Floats | None) -> Floats:
        """Of a click on an item seen alone. The arrays broadcast; with no hour, the day's mean."""
        catalogue, people = self.catalogue, self.population
        channel = catalogue.channel[items]
        log_odds: Floats = (
            self._appeal[channel]
            + catalogue.quality[items]
            + people.interest[users, catalogue.topic[items]]
            + 0.3 * people.interest[users, catalogue.side_topic[items]]
            + people.taste[users, channel]
            - people.thrift[users] * catalogue.bulk[items]
        )
        if hour is not None:
            log_odds += _DAILY_SWING * np.cos(2 * np.pi * (hour - self._peak_hour[channel]) / 24)
        return log_odds

    def user_of(self, request: RankRequest) -> int:
        return self._user_index[str((request.user or User()).id)]

    @cached_property
    def item_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.catalogue.ids)}

    @cached_property
    def _user_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.population.ids)}

    @cached_property
    def _cumulative_popularity(self) -> list[Floats]:
        return [np.cumsum(popularity)[:-1] for popularity in self._popularity]

    def _draw(self, rng: np.random.Generator, channel: int, count: int) -> Ints:
        """Distinct items of a channel, popular ones more often; all of them if it has too few."""
        size = self.catalogue.sizes[channel]
        if 4 * count > size:
            ranks = rng.choice(size, min(count, size), replace=False, p=self._popularity[channel])
        else:
            distinct: dict[int, None] = {}
            while len(distinct) < count:
                drawn = self._cumulative_popularity[channel].searchsorted(rng.random(2 * count))
                distinct.update(dict.fromkeys(drawn.tolist()))
            ranks = np.array(list(distinct)[:count], dtype=np.intp)
        return np.asarray(self.catalogue.starts[channel] + ranks)

    def _offer(self, rng: np.random.Generator, user: int, items: Ints, inline: bool) -> list[Candidate]:
        """An upstream knows its items fairly well and the user a little, and has a scale of its own."""
        catalogue = self.catalogue
        scores = chance(
            (self._appeal + self._boast)[catalogue.channel[items]]
            + 0.8 * catalogue.quality[items]
            + 0.4 * self.population.interest[user, catalogue.topic[items]]
            + 0.4 * rng.standard_normal(len(items))
        ).round(5)
        order = np.argsort(-scores)
        return [
            Candidate(catalogue.ids[item], score, catalogue.features(item) if inline else None)
            for item, score in zip(items[order].tolist(), scores[order].tolist(), strict=True)
        ]

    def _past_clicks(self, rng: np.random.Generator, user: int, count: int) -> list[str | int]:
        shown = np.concatenate([self._draw(rng, channel, count) for channel in range(len(self.channels))])
        liking = self.log_odds(np.array(user), shown, None) + rng.gumbel(size=len(shown))
        return [self.catalogue.ids[item] for item in rng.permutation(shown[np.argsort(-liking)[:count]])]

    def _after_click(self, rng: np.random.Generator, item: int) -> dict[str, float | None]:
        catalogue = self.catalogue
        usual_stay = 15 if catalogue.is_goods[item] else 0.5 * catalogue.seconds[item]
        stay = usual_stay * rng.lognormal(0.5 * catalogue.quality[item], 0.5)
        actions: dict[str, float | None] = {"click": None, "stay": round(float(stay), 1)}
        p_purchase = chance(np.array(-1.8 + catalogue.quality[item] - 0.6 * catalogue.bulk[item]))
        if catalogue.is_goods[item] and rng.random() < p_purchase:
            actions["purchase"] = float(catalogue.price[item])
        return actions


def chance(log_odds: Floats) -> Floats:
    return np.asarray(1 / (1 + np.exp(-log_odds)))


def events_of(request: RankRequest, reactions: Sequence[Reaction]) -> list[dict[str, object]]:
    """What a client would post to the events route."""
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
