"""Events reach their arms through their pages, against a real Valkey."""

import time

import pytest

from exposure_controller.counting.consumer import PartitionConsumer
from exposure_controller.experiments.reporter import Reporter
from mirec.allocation.receipts import ServedPage
from mirec.experiments.assignment import Assignment
from mirec.experiments.tally import Unit
from mirec.settings import FeedSettings
from mirec.store.counts import PartitionStore
from mirec.store.events import append_uncounted
from mirec.store.experiments.pages import enrol_pages
from mirec.store.experiments.reports import read_report
from mirec.store.receipts import append_receipts
from mirec.wire.events import CheckedEvent
from tests.support.controller import Rig, click, exposure

pytestmark = pytest.mark.anyio

EXPERIMENTS = {"launch": {"control": "old", "arms": {"old": {"blend": "incumbent"}, "new": {}}}}


async def serve(rig, request_id, arm, user=0):
    page = ServedPage(request_id, time.time(), ["i", "j"], [0, 1], range(2), earns=True)
    if arm:
        await enrol_pages(rig.store, rig.feed, "launch", [(page, Assignment("launch", arm, Unit(user, 0)))])
    await append_receipts(rig.store, rig.feed, "w", lambda *_, **__: None, [page])


async def report_of(rig):
    await rig.count()
    await Reporter(rig.context, "launch").publish(rig.feed.partitions)
    return await read_report(rig.store, rig.feed, "launch")


async def own_exposures(rig):
    """What the arm with its own prices has counted against its bounds."""
    (context,) = rig.context.arms()
    exposures = 0
    for partition in range(rig.feed.partitions):
        await PartitionConsumer(context, partition).step()
        stored = await PartitionStore(context.store, partition).read_changes()
        exposures += stored.progress.totals.exposures
    return exposures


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
    await serve(rig, "r", "old")
    purchase = CheckedEvent("purchase", "r", "i", 0, value=30)
    await append_uncounted(rig.store, rig.feed, [purchase, purchase])

    assert (await report_of(rig)).arms["old"].metrics["purchase_value"].value == 30
    (key,) = await redis.keys("*:experiments/launch/pages/*")
    assert await redis.pttl(key) == pytest.approx(2 * 86_400_000, abs=600_000)


async def test_a_damaged_record_stops_no_counting_and_what_grows_expires_after_the_experiment(redis):
    rig = Rig(redis, experiments=EXPERIMENTS)
    await serve(rig, "damaged", "new")
    await redis.set((await redis.keys("*/pages/*"))[0], b"\x01junk", keepttl=True)
    await serve(rig, "r", "new")
    await rig.send(exposure("damaged"), exposure("r"))
    assert (await report_of(rig)).arms["new"].exposures == 1

    lasting = [key for key in await redis.keys("*launch*") if await redis.pttl(key) < 0]
    assert [key.rpartition(b":")[2] for key in lasting] == [b"layouts"]
    ended = await read_report(rig.store, FeedSettings(channels={"products": {}}), "launch")
    assert (ended.state, ended.arms["new"].exposures) == ("ended", 1)
