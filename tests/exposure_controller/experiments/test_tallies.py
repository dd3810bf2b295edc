"""Events reach their arms through their pages, against a real Valkey."""

import time

import pytest

from exposure_controller.experiments.reporter import Reporter
from mirec.experiments.tally import MAX_ACTIONS
from mirec.settings import FeedSettings
from mirec.store.counts import PartitionStore
from mirec.store.events import append_late_actions
from mirec.store.experiments.reports import read_report
from mirec.store.experiments.tallies import TallyStore
from mirec.wire.events import CheckedEvent
from tests.support.controller import Rig, click, exposure, page
from tests.support.joining import late_action

pytestmark = pytest.mark.anyio

EXPERIMENTS = {"launch": {"control": "old", "arms": {"old": {"blend": "incumbent"}, "new": {}}}}


async def serve(rig, request_id, arm, user=0):
    await rig.serve(page(request_id, ["i", "j"], arm=arm and f"launch/{arm}", bucket=user))


async def report_of(rig):
    await rig.settle()
    await Reporter(rig.context, "launch").publish(
        rig.feed, rig.leader.term.open_windows(), rig.feed.partitions
    )
    return await read_report(rig.store, rig.feed, "launch")


async def own_exposures(rig):
    """What the arm with its own prices has counted against its bounds."""
    stores = [PartitionStore(rig.store, partition) for partition in range(rig.feed.partitions)]
    windows = [window for store in stores for window in (await store.read_changes()).counts.values()]
    return sum(sum(window.column("launch/new").exposures.values()) for window in windows)


def figures(arm):
    return arm.users, arm.pages, arm.exposures, round(arm.metrics["click_count"].value * arm.users)


@pytest.mark.parametrize("partitions", [1, 3])
async def test_each_event_counts_once_for_its_pages_arm_across_repeats_and_takeovers(redis, partitions):
    rig = Rig(redis, experiments=EXPERIMENTS, partitions=partitions)
    arms = ["old", "new", "new", None] * 3
    events = [each for n in range(12) for each in (exposure(n), exposure(n, "j", "ads"), click(n))]
    # Half of the events come before their pages, and wait through a change of controller.
    await rig.send(*events[:18])
    await rig.count()
    await redis.delete(*await redis.keys("*:lease"))
    rig = Rig(redis, experiments=EXPERIMENTS, partitions=partitions)
    for _ in range(2):
        for number, arm in enumerate(arms):
            await serve(rig, str(number), arm, user=number % 4)
        await rig.send(*events[18:])
        await rig.count()
    await rig.pipe(events[18:], partition=partitions - 1)

    report = await report_of(rig)
    assert [figures(arm) for arm in report.arms.values()] == [(1, 3, 6, 3), (2, 6, 12, 6)]
    assert await own_exposures(rig) == 12


async def test_a_controller_that_loses_its_lease_before_committing_has_counted_nothing(redis):
    rig = Rig(redis, experiments=EXPERIMENTS)
    await rig.count()
    await serve(rig, "r", "new")
    await rig.send(exposure("r"), click("r"))
    await redis.set(rig.store.partition_key(0, "lease"), "another")
    await rig.consumers[0].step()
    await redis.delete(rig.store.partition_key(0, "lease"))

    assert figures((await report_of(rig)).arms["new"]) == (1, 1, 1, 1)
    assert await own_exposures(rig) == 1


async def test_a_purchase_that_is_too_late_for_the_feeds_counts_is_in_the_report_within_attribution(redis):
    rig = Rig(redis, experiments={"launch": EXPERIMENTS["launch"] | {"attribution": "2d"}})
    for days, value in ((1, 30), (3, 500)):
        served = page(f"r{days}", arm="launch/old", ago=days * 86_400)
        purchase = CheckedEvent("purchase", served.request_id, "p", round(time.time() * 1000), value=value)
        await append_late_actions(rig.store, rig.feed, [late_action(purchase, served, rig.feed)] * 2)
    await serve(rig, "recent", "old")

    assert (await report_of(rig)).arms["old"].metrics["purchase_value"].value == 30


async def test_made_up_actions_neither_grow_without_limit_nor_crowd_out_the_wanted_ones(redis):
    rig = Rig(redis, experiments=EXPERIMENTS)
    await serve(rig, "r", "old")
    for value in (1, 2):
        await rig.send(*(click("r", type=f"kind{number}", value=value) for number in range(1000)))
        await rig.count()
    await rig.send(click("r"))
    await rig.count()
    totals = (await TallyStore(rig.store, "launch", 0).read(["old"], [0]))["old"].totals[0]
    assert (len(totals.counts), totals.counts["click"]) == (MAX_ACTIONS + 1, 1)
    assert list(totals.values.values()) == [2] * MAX_ACTIONS


async def test_what_grows_expires_after_the_experiment(redis):
    rig = Rig(redis, experiments=EXPERIMENTS)
    await serve(rig, "r", "new")
    await rig.send(exposure("r"))
    assert (await report_of(rig)).arms["new"].exposures == 1

    keys = await redis.keys("*launch*")
    assert keys
    assert [key for key in keys if await redis.pttl(key) < 0] == []
    ended = await read_report(rig.store, FeedSettings(channels={"products": {}}), "launch")
    assert (ended.state, ended.arms["new"].exposures) == ("ended", 1)
