"""No damage to an entry of the event stream stops a partition, or its next takeover."""

import math
import random

import pytest
from msgspec.structs import replace

from mirec.store.counts import PartitionStore
from mirec.store.events import EVENTS_CODEC, RECEIPTS_CODEC, append_late_actions, events_key
from mirec.store.receipts import feed_receipts
from tests.support.controller import KEYS, Rig, checked, click, exposure, page
from tests.support.joining import late_action

pytestmark = pytest.mark.anyio

STREAM = events_key(KEYS, "home", 0)
FEED = {
    "model": "bundle",
    "max_views": 3,
    "groups": {"coupons": {"match": {"coupon": True}, "cost": "worth"}},
    "experiments": {"launch": {"control": "old", "arms": {"old": {}, "new": {}}}},
}


def full_page(request_id, **options):
    served = page(request_id, user="u", arm="launch/new", usage=[[0, 0], [1, 2.5]], model="m", **options)
    served.viewer = bytes(13)
    return served


def events_of(request_id):
    return exposure(request_id, "a", position=1), click(request_id, "a", value=2)


def damaged(packed, rng):
    position = rng.randrange(len(packed))
    return packed[:position] + bytes([rng.choice([0, 127, 255, rng.randrange(256)])]) + packed[position + 1 :]


@pytest.mark.parametrize("old_ranker", [False, True])
@pytest.mark.parametrize(
    "damage",
    [
        b"\x01junk",
        b"\x02",
        {"slots": b"abc"},
        {"channels": ["products"]},
        {"arms": ["launch/new"] * 2},
        {"usage": b"\xff" * 32},
    ],
    ids=["not receipts", "a later format", "slots", "channels", "arms", "costs"],
)
async def test_damaged_receipts_are_set_aside(redis, damage, old_ranker):
    rig = Rig(redis, **FEED)
    if isinstance(damage, dict):
        damage = RECEIPTS_CODEC.pack(replace(feed_receipts(rig.feed, [full_page("r")]), **damage))
    events = {"checked": b"\x01\x90"} if old_ranker else {}
    await redis.xadd(STREAM, events | {"receipts": damage, "retries": "0"})
    await rig.send(exposure("r", "a"))
    status = await rig.settle()
    assert (status.completeness.exposures, sum(status.events.set_aside.values())) == (1, 1)


async def test_a_damaged_late_action_is_set_aside_and_those_beside_it_count(redis):
    rig = Rig(redis, **FEED)
    (seen, event), _ = checked(events_of("r"), rig.settings)
    action = late_action(event, full_page("r", ago=3000), rig.feed)
    unusable = replace(action, receipt=b""), replace(action, receipt=b"\x01junk"), replace(action, event=seen)
    await append_late_actions(rig.store, rig.feed, [*unusable, action])
    status = await rig.settle()
    assert (status.completeness.channels["ads"].clicks, sum(status.events.set_aside.values())) == (1, 3)


@pytest.mark.parametrize("seed", range(3))
async def test_counting_and_learning_go_on_whichever_byte_is_wrong(redis, seed, caplog):
    rng = random.Random(seed)
    rig = Rig(redis, **FEED)
    for number in range(300):
        served = full_page(f"r{number}")
        events, _ = checked(events_of(served.request_id), rig.settings)
        forgotten = full_page(served.request_id, ago=3000)
        await append_late_actions(rig.store, rig.feed, [late_action(events[1], forgotten, rig.feed)])
        ((_, late),) = await redis.xrevrange(STREAM, count=1)
        await redis.xadd(STREAM, {name: damaged(value, rng) for name, value in late.items()})
        entries = [
            {"receipts": damaged(RECEIPTS_CODEC.pack(feed_receipts(rig.feed, [served])), rng)},
            {"checked": damaged(EVENTS_CODEC.pack(events), rng)},
            {"checked": EVENTS_CODEC.pack(events)},
        ]
        for entry in rng.sample(entries, len(entries)):
            await redis.xadd(STREAM, entry)
        if number % 25 == 0:
            await rig.count()
    before = (await rig.settle()).completeness.exposures
    rig = await rig.successor(**FEED)
    await rig.serve(full_page("whole"))
    await rig.send(*events_of("whole"))
    assert (await rig.settle()).completeness.exposures == before + 1 > 250
    await rig.learner.flush()

    windows = (await PartitionStore(rig.store, 0).read_changes()).counts.values()
    amounts = [each for window in windows for each in (*window.exposures.values(), *window.usage.values())]
    assert all(0 <= each < math.inf for each in amounts)
    assert "failed" not in caplog.text
