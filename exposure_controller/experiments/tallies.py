"""Adds one partition's pages and outcomes to the tallies of their arms."""

from collections import defaultdict

from exposure_controller.joining.outcomes import NO_ARM, Joined, Outcomes
from exposure_controller.subscriber import Subscriber
from mirec.allocation.receipts import NO_UNIT, arm_key
from mirec.experiments.report import wanted_actions
from mirec.experiments.tally import BUCKETS, Tally, Unit
from mirec.redis.leases import Write
from mirec.settings import FeedSettings
from mirec.store.events import remembered_ms
from mirec.store.experiments.tallies import TallyStore


class ArmTallies(Subscriber):
    """Holds the tallies in memory, and commits the buckets that change."""

    def __init__(self, feed: FeedSettings, store: TallyStore, tallies: dict[str, Tally]) -> None:
        experiment = feed.experiments[store.experiment]
        self._store = store
        self._tallies = tallies
        self._arms = list(feed.arms)
        self._arm_by_key = {arm_key(store.experiment, arm): arm for arm in feed.arms}
        self._wanted_actions = wanted_actions(feed, experiment)
        attribution = experiment.attribution
        self._attribution_ms = attribution and max(1000 * attribution, remembered_ms(feed))

    @classmethod
    async def load(cls, feed: FeedSettings, store: TallyStore) -> "ArmTallies":
        return cls(feed, store, await store.read(feed.arms, range(BUCKETS)))

    def take(self, joined: Joined) -> list[Write]:
        increments: dict[str, Tally] = defaultdict(Tally)
        for key, unit in joined.enrolled:
            if key in self._arm_by_key:
                increments[self._arm_by_key[key]].add_page(Unit.unpacked(unit))
        for outcomes in joined.outcomes:
            self._add(outcomes.where(outcomes.slots.arms != NO_ARM), joined.channels, increments)
        return [write for arm, increment in increments.items() for write in self._writes(arm, increment)]

    def _add(self, outcomes: Outcomes, channels: list[str], increments: dict[str, Tally]) -> None:
        slots = outcomes.slots
        columns = (
            slots.arms,
            slots.pages,
            slots.served.channel,
            *outcomes[1:3],
            outcomes.is_new,
            outcomes.added_value,
        )
        for arm, page, channel, kind, stamped_ms, is_new, value in zip(
            *(each.tolist() for each in columns), strict=True
        ):
            if page.unit == NO_UNIT or (
                self._attribution_ms and stamped_ms - page.served_ms > self._attribution_ms
            ):
                continue
            totals = increments[self._arms[arm]].of(Unit.unpacked(page.unit).bucket)
            totals.add_outcome(kind, channels[channel], value, is_new=is_new)

    def _writes(self, arm: str, increment: Tally) -> list[Write]:
        tally = self._tallies[arm]
        known_users = {bucket: tally.users.get(bucket) for bucket in increment.users}
        tally.add(increment)
        changed = Tally(
            {bucket: tally.totals[bucket] for bucket in increment.totals},
            {
                bucket: tally.users[bucket]
                for bucket, known in known_users.items()
                if tally.users[bucket] != known
            },
        )
        for totals in changed.totals.values():
            totals.limit_actions(self._wanted_actions)
        return self._store.writes(arm, changed)
