"""Random traffic in a random order, through takeovers, against what a plain loop over it adds up to."""

import random
import time
from collections import Counter, defaultdict

import pytest

from exposure_controller.partition.consumer import PartitionConsumer
from mirec.features.tokens import token
from mirec.store.counts import PartitionStore
from mirec.store.events import append_events, append_late_actions, register_partition_count
from mirec.store.experiments.tallies import TallyStore
from mirec.store.live.lessons import take_lessons
from mirec.store.live.predictions import decode_prediction
from mirec.wire.events import CheckedEvent
from tests.support.controller import Rig, checked, page
from tests.support.joining import late_action

pytestmark = pytest.mark.anyio

HORIZON = 10
CHANNELS = ["products", "ads"]
ARMS = ["old", "new"]
BUCKETS = range(3)
FEED = {
    "horizon": HORIZON,
    "model": "bundle",
    "groups": {"coupons": {"match": {"coupon": True}, "cost": "worth"}},
    "experiments": {"launch": {"control": "old", "arms": {"old": {"blend": "incumbent"}, "new": {}}}},
}
MAX_PARTITIONS = 3


class Traffic:
    """Makes up pages and events, and adds up in `expected` what they must come to.

    `queues` holds what is to be sent. Only the order within each queue is kept.
    """

    def __init__(self, rng, rig, may_repartition):
        self._may_repartition = may_repartition
        self.expected = Counter()
        self.queues = []
        self._rng = rng
        self._rig = rig
        self._now_ms = round(time.time() * 1000)
        for number in range(14):
            rng.choice([self._held_page, self._held_page, self._unknown_page, self._forgotten_page])(
                f"r{number}"
            )

    def _held_page(self, request):
        """A page that may be retried with more items."""
        rng = self._rng
        tries = self._tries(
            request, rng.choice([1, 20, 100]), sorted(rng.sample([1, 2, 3, 4], rng.randint(1, 2)))
        )
        self.queues.append(tries)
        served = tries[-1]
        self._expect_tally(served, "pages", 1)
        for slot, item in enumerate(served.item_ids):
            exposures, stamped_ms = self._reports("exposure", served, item, CHANNELS)
            self.queues += [[each] for each in exposures]
            if self._rig.feed.count == "served":
                exposures, stamped_ms = True, int(served.served_at * 1000)
            if exposures:
                self._expect_outcome("exposure", served, slot, stamped_ms)
            actions = self._actions(served, slot)
            for event in actions:
                # The archiver sends it too, or alone if it named no page.
                arrived_ms = rng.choice([None, self._now_ms])
                self.queues += [[event]] * (arrived_ms is not None)
                self.queues.append([[late_action(event, served, self._rig.feed, arrived_ms=arrived_ms)]])
            self.expected["lesson", token(item), "exposure"] = int(bool(exposures or actions))

    def _forgotten_page(self, request):
        """A page that only the logs have. Its actions come first with no page, and then from the archiver."""
        (served,) = self._tries(request, 3000, [2])
        for slot, item in enumerate(served.item_ids):
            was_seen = self._rng.random() < 0.5
            logged, joined_late = {}, []
            for event in self._actions(served, slot):
                self.queues.append([event])
                known = {"earlier_value": logged.get(event.type), "was_seen": was_seen or bool(logged)}
                action = late_action(event, served, self._rig.feed, arrived_ms=self._now_ms, **known)
                joined_late += [action] * self._rng.randint(1, 2)
                logged[event.type] = max(logged.get(event.type, 0), event.value or 0)
            # A change of partitions keeps the order only within a batch, which may be sent twice.
            self.queues.append(
                [joined_late] * 2 if self._may_repartition else [[each] for each in joined_late]
            )
            self.expected["lesson", token(item), "exposure"] = int(bool(logged) and not was_seen)

    def _unknown_page(self, request):
        """A page that was not served here. Its events are dated, and name its channel or none."""
        (served,) = self._tries(request, 20, [3])
        for slot, item in enumerate(served.item_ids):
            channel = CHANNELS[served.channels[slot]]
            is_placed = False
            for kind in ("exposure", "click"):
                events, stamped_ms = self._reports(kind, served, item, [channel], position=slot)
                self.queues += [[each] for each in events]
                is_placed |= any(each.channel for each in events)
                if events and is_placed:
                    self._expect_count(None, kind, stamped_ms, channel, slot)

    def _tries(self, request, ago, sizes):
        rng = self._rng
        items = [f"{request}/{slot}" for slot in range(sizes[-1])]
        channels = [rng.randrange(2) for _ in items]
        usage = [rng.choice([[0, 0], [1, 2.5], [1, 4]]) for _ in items]
        arm = rng.choice([None, "launch/old", "launch/new"])
        same = {"arm": arm, "bucket": rng.choice(BUCKETS), "model": "m"}
        tries = [page(request, items[:size], channels[:size], usage=usage[:size], **same) for size in sizes]
        for each in tries:
            each.served_at = self._now_ms // 1000 - ago
        return tries

    def _reports(self, kind, served, item, channels, *, position=None):
        """Up to three reports of one event, and the time that it must be counted at."""
        rng = self._rng
        is_dated = position is not None or rng.random() < 0.5
        stamped_ms = self._now_ms - rng.randrange(30_000) if is_dated else None
        sent = [
            {"type": kind, "request_id": served.request_id, "item_id": item, "timestamp": stamped_ms}
            | {"channel": rng.choice([None, *channels]), "value": rng.choice([None, None, 1, 2, 5])}
            | {"position": rng.choice([None, 0, 7, 300]) if position is None else position}
            for _ in range(rng.choice([0, 0, 1, 2, 3]))
        ]
        return checked(sent, self._rig.settings)[0], stamped_ms or int(served.served_at * 1000)

    def _actions(self, served, slot):
        actions = []
        for kind in ("click", "purchase"):
            events, stamped_ms = self._reports(kind, served, served.item_ids[slot], CHANNELS)
            if events:
                actions += events
                self._expect_outcome(kind, served, slot, stamped_ms)
                self._expect_tally(served, f"value of {kind}", max(each.value or 0 for each in events))
        self._rng.shuffle(actions)
        return actions

    def _expect_outcome(self, kind, served, slot, stamped_ms):
        channel = CHANNELS[served.channels[slot]]
        self._expect_tally(served, channel if kind == "exposure" else kind, 1)
        if kind == "purchase":
            return
        self.expected["lesson", token(served.item_ids[slot]), kind] = 1
        has_column = served.assignment and served.assignment.arm == "new"
        for column in (None, "launch/new") if has_column else (None,):
            self._expect_count(column, kind, stamped_ms, channel, slot)
            for key, amount in zip(self._rig.feed.usage_keys, served.usage[slot].tolist(), strict=True):
                self.expected[window_of(stamped_ms), column, kind, key] += amount

    def _expect_count(self, column, kind, stamped_ms, channel, position):
        self.expected[window_of(stamped_ms), column, kind, channel] += 1
        if kind == "exposure" and column is None:
            self.expected[window_of(stamped_ms), "position", channel, position] += 1
            self.expected["total"] += 1

    def _expect_tally(self, served, name, amount):
        if served.assignment:
            self.expected["tally", served.assignment.arm, served.assignment.unit.bucket, name] += amount


def window_of(stamped_ms):
    return stamped_ms // 1000 // HORIZON * HORIZON


async def stored_counts(rig):
    """The windows and the tallies, summed over the partitions, with the keys of `Traffic.expected`."""
    found = defaultdict(int)
    for partition in range(MAX_PARTITIONS):
        stored = await PartitionStore(rig.store, partition).read_changes()
        found["total"] += stored.progress.totals.exposures
        for (start, _), window in stored.counts.items():
            for column, counts in {None: window, **window.arms}.items():
                kinds = {
                    "exposure": counts.exposures | counts.usage,
                    "click": counts.clicks | counts.usage_clicks,
                }
                for kind, amounts in kinds.items():
                    for name, amount in amounts.items():
                        found[start, column, kind, name] += amount
            for channel, counts in window.positions.items():
                for position, count in enumerate(counts):
                    found[start, "position", channel, position] += count
        for arm, tally in (await TallyStore(rig.store, "launch", partition).read(ARMS, BUCKETS)).items():
            for bucket, totals in tally.totals.items():
                values = {f"value of {kind}": value for kind, value in totals.values.items()}
                for name, amount in (
                    {"pages": totals.pages} | totals.exposures | totals.counts | values
                ).items():
                    found["tally", arm, bucket, name] += amount
    return {key: amount for key, amount in found.items() if amount}


async def queued_lessons(rig):
    found = Counter()
    for partition in range(MAX_PARTITIONS):
        while lessons := await take_lessons(PartitionStore(rig.store, partition)):
            for lesson in lessons:
                items = decode_prediction(lesson.prediction).items
                found.update(("lesson", items[slot], kind) for slot, kind in lesson.outcomes)
    return found


async def send(rig, rng, each):
    if isinstance(each, CheckedEvent):
        await append_events(rig.store, rig.feed, [each])
    elif isinstance(each, list):
        await append_late_actions(rig.store, rig.feed, each)
    else:
        await rig.serve(each, worker=str(rng.random()))


@pytest.mark.parametrize("seed", range(32))
async def test_every_subscriber_gets_each_outcome_once(redis, seed):
    rng = random.Random(seed)
    settings = FEED | {"count": "served" if seed % 3 == 0 else "viewed"}
    rig = Rig(redis, partitions=rng.randint(1, MAX_PARTITIONS), **settings)
    may_repartition = seed % 4 > 0
    traffic = Traffic(rng, rig, may_repartition)
    await register_partition_count(rig.store, rig.feed)
    queues = [queue for queue in traffic.queues if queue]
    reads = rng.choice([0.03, 0.3])
    while queues:
        queue = queues.pop(rng.randrange(len(queues)))
        await send(rig, rng, queue[0])
        queues += [queue[1:]] * (len(queue) > 1)
        if rng.random() < reads:
            partition = rng.randrange(rig.feed.partitions)
            await rig.consumers.setdefault(partition, PartitionConsumer(rig.context, partition)).step()
        if rng.random() < 0.02:
            assert min((await stored_counts(rig)).values(), default=1) > 0
            partitions = rng.randint(1, MAX_PARTITIONS) if may_repartition else rig.feed.partitions
            rig = await rig.successor(partitions=partitions, **settings)
            await register_partition_count(rig.store, rig.feed)
    await rig.count()

    assert await stored_counts(rig) | await queued_lessons(rig) == dict(+traffic.expected)
