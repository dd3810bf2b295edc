"""The learner against a real Valkey, one step at a time: races, takeovers and faults."""

import contextlib
import time

import numpy as np
import pytest

from exposure_controller.learning import learner
from exposure_controller.partition import consumer
from mirec.features.tokens import token
from mirec.kernels.fallback import PRECISION, WEIGHTED_SUM
from mirec.redis.connection import connect
from mirec.store.events import append_late_actions, events_key
from mirec.store.histories import erase_user
from mirec.store.live import lessons
from mirec.store.live.items import ItemTable
from mirec.store.live.users import LiveUser
from tests.support.acl import documented_rules, url_of_user
from tests.support.controller import KEYS, Rig, checked, click, exposure, page
from tests.support.joining import late_action
from tests.support.processes import Valkey
from tests.support.waiting import free_port, wait_for

pytestmark = pytest.mark.anyio

FEED = {"model": "bundle"}
# Each page predicts p = 1/2. So a first view adds −p to the weighted sum and p (1 − p) to the precision, and
# a click adds 1 to the weighted sum.
ONE_CLICKED_VIEW = pytest.approx((0.5, 0.25), rel=1e-3)


@pytest.fixture
def rig(redis):
    return Rig(redis, **FEED)


async def serve(rig, request_id, *, user=None, item="i", worker="w", served_at=None):
    """Store a page of one item as a ranker does. Return whether Redis took it for a retry."""
    served = page(request_id, [item], [0], user=user, model="m")
    served.served_at = served_at or served.served_at
    return (await rig.serve(served, worker=worker)).pop()


async def learn(rig):
    await rig.count()
    await rig.learner.flush()


async def stored_table(rig):
    table = ItemTable(rig.store, "m", 1, rig.feed.live_half_life)
    await table.refresh()
    return table


async def sums(rig, item="i"):
    """The item's weighted sum and precision."""
    evidence = (await stored_table(rig)).items.at(np.array([token(item)], np.uint32), 0, 1)[0, :, 0]
    return evidence[WEIGHTED_SUM], evidence[PRECISION]


def run_before(monkeypatch, name, interruption):
    """Await `interruption` once, just before the next call that a learner makes to this store function."""
    original = getattr(learner, name)

    async def interrupted(*arguments):
        monkeypatch.setattr(learner, name, original)
        await interruption()
        return await original(*arguments)

    monkeypatch.setattr(learner, name, interrupted)


async def test_each_event_counts_once_in_any_order_by_any_route(rig):
    await serve(rig, "r")
    await rig.send(click("r"), click("r"), click("r", "not on the page"))
    await learn(rig)
    await rig.send(exposure("r"), click("r", type="unpredicted"))
    await rig.pipe(click("r", value=3))
    await learn(rig)
    assert await sums(rig) == ONE_CLICKED_VIEW
    assert await sums(rig, "not on the page") == (0, 0)
    assert (await stored_table(rig)).events == 2


async def test_a_page_that_is_stored_again_teaches_nothing_twice_and_is_still_told_from_a_retry(rig):
    served_at = time.time()
    assert not await serve(rig, "r", served_at=served_at)
    await rig.send(click("r"))
    await learn(rig)
    assert not await serve(rig, "r", served_at=served_at)
    assert await serve(rig, "r", served_at=served_at, worker="another")
    await rig.send(click("r"))
    await learn(rig)
    assert await sums(rig) == ONE_CLICKED_VIEW


async def test_a_successor_learns_what_a_killed_controller_had_only_counted(rig, monkeypatch):
    monkeypatch.setattr(consumer, "_TIDY_SECONDS", 0)
    # A reader that is far ahead, so that only the controller holds back the trimming.
    await rig.redis.hset(KEYS.partition("home", 0, "readers"), "archiver", f"{2**50}-0 {int(time.time())}")
    long_ago = await rig.pipe(exposure("old"), entry_id=f"{int(time.time() * 1000) - 60_000}-0")
    await serve(rig, "learned")
    await rig.send(exposure("learned"), click("learned"))
    await learn(rig)
    await serve(rig, "counted", item="j")
    await rig.send(exposure("counted", "j"), click("counted", "j"))
    await rig.send(exposure("last"))
    await rig.count()

    await learn(await rig.successor(**FEED))
    assert (await stored_table(rig)).events == 4
    assert await sums(rig) == ONE_CLICKED_VIEW
    assert await rig.redis.xrange(events_key(KEYS, "home", 0), long_ago, long_ago) == []


async def test_two_learners_of_one_partition_learn_each_event_once(rig, monkeypatch):
    other = Rig(rig.redis, **FEED).learner
    await serve(rig, "r")
    await rig.send(exposure("r"), click("r"))
    run_before(monkeypatch, "read_users", other.flush)
    await learn(rig)
    await learn(rig)
    assert await sums(rig) == ONE_CLICKED_VIEW


async def test_two_learners_that_read_the_same_user_admit_one_click_between_them(rig, monkeypatch):
    other = Rig(rig.redis, **FEED).learner
    await serve(rig, "first", user="u", served_at=time.time() - 0.05)
    await serve(rig, "second", user="u")
    await serve(rig, "bystander's", user="v", item="j")

    async def learn_the_first():
        await rig.send(click("first"))
        await rig.count()
        await other.flush()

    await rig.send(click("second"), click("bystander's", "j"))
    run_before(monkeypatch, "replace_users", learn_the_first)
    await learn(rig)
    assert [await sums(rig), await sums(rig, "j")] == [ONE_CLICKED_VIEW] * 2
    assert (await stored_table(rig)).events == 6


async def test_an_erasure_in_the_middle_of_a_batch_is_not_undone(rig, monkeypatch):
    await serve(rig, "r", user="u", served_at=time.time() - 2)
    await rig.send(click("r"))
    erased_ms = int(time.time() * 1000) - 1000
    run_before(
        monkeypatch, "replace_users", lambda: erase_user(rig.redis, rig.settings, "u", now_ms=erased_ms)
    )
    await learn(rig)
    assert await rig.redis.keys("*live*") == []

    await serve(rig, "afterwards", user="u")
    await rig.send(click("afterwards"))
    await learn(rig)
    assert await sums(rig) == ONE_CLICKED_VIEW


async def test_an_event_that_comes_before_its_page_is_learned_once_through_takeovers(rig):
    await rig.send(click("r"))
    await learn(rig)
    for _ in range(2):
        rig = await rig.successor(**FEED)
        await serve(rig, "r")
        await rig.send(exposure("r"))
        await learn(rig)
        assert await sums(rig) == ONE_CLICKED_VIEW


async def test_a_click_after_its_page_is_forgotten_corrects_what_its_view_taught(redis):
    rig = Rig(redis, late_events="10s", **FEED)
    served = page("r", ["i"], [0], user="u", model="m", ago=100)
    await rig.serve(served)
    await rig.send(exposure("r"), click("r"))
    await learn(rig)
    assert await sums(rig) == pytest.approx((-0.5, 0.25), rel=1e-3)
    (event,), _ = checked([click("r")], rig.settings)
    await append_late_actions(rig.store, rig.feed, [late_action(event, served, rig.feed, was_seen=True)] * 2)
    await learn(rig)
    assert await sums(rig) == ONE_CLICKED_VIEW


async def test_events_wait_while_redis_is_out_of_memory(rig, valkey):
    await serve(rig, "r")
    await rig.send(click("r"))
    await rig.count()
    valkey.client.config_set("maxmemory", 1)
    await rig.learner.flush()
    assert await sums(rig) == (0, 0)
    valkey.client.config_set("maxmemory", 0)
    await learn(rig)
    assert await sums(rig) == ONE_CLICKED_VIEW


async def test_a_full_queue_drops_its_oldest_events_and_says_so(redis, monkeypatch, caplog):
    monkeypatch.setattr(consumer, "_TIDY_SECONDS", 0)
    monkeypatch.setattr(lessons, "_MAX_BATCHES", 1)
    monkeypatch.setattr(lessons, "_BATCH_BYTES", 1)
    rig = Rig(redis, **FEED)
    await serve(rig, "oldest", item="j")
    await serve(rig, "newest")
    await rig.send(click("oldest", "j"), click("newest"))
    await learn(rig)
    assert (await sums(rig, "j"), await sums(rig)) == ((0, 0), ONE_CLICKED_VIEW)
    assert "keeping up with live learning failed" in caplog.text


async def test_the_queue_holds_small_batches_of_predicted_actions_and_expires(rig):
    await rig.serve(
        *(page(str(n), [f"{n}/{slot}" for slot in range(10)], [0] * 10, model="m") for n in range(500))
    )
    await rig.send(*(exposure(n, f"{n}/0") for n in range(500)))
    await rig.send(*(click(0, "0/1", type=f"made up {n}") for n in range(5000)))
    await rig.count()
    key = KEYS.partition("home", 0, "lessons")
    batches = await rig.redis.lrange(key, 0, -1)
    assert len(batches) > 1
    assert all(len(batch) < 36_000 and b"made up" not in batch for batch in batches)
    assert 0 < await rig.redis.ttl(key) <= 86_400
    await rig.redis.lpush(key, b"\x01junk")
    await rig.learner.flush()
    assert (await stored_table(rig)).events == 501


async def test_records_of_other_releases_are_left_as_they_are(rig):
    foreign = {
        LiveUser.from_ids("home", "upgraded", None).key(KEYS, "home"): b"\x02later",
    }
    await rig.redis.mset(foreign)
    await serve(rig, "upgraded user's", user="upgraded")
    await serve(rig, "usual")
    unpredicted, newer = (page(request_id, ["i"], [0]) for request_id in ("with no record", "newer"))
    newer.prediction = b"\x02later"
    await rig.serve(unpredicted, newer)
    await rig.send(*map(click, ["with no record", "newer", "upgraded user's", "usual"]))
    await learn(rig)
    assert await rig.redis.mget(foreign) == list(foreign.values())
    assert await sums(rig) == ONE_CLICKED_VIEW


async def test_learning_and_erasing_work_on_a_cluster_as_the_manuals_user(tmp_path, started):
    # One node is enough to refuse a command whose keys are in different slots.
    node = started(Valkey(tmp_path, "--cluster-enabled", "yes", "--cluster-port", free_port()))
    node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    wait_for(lambda: b"state:ok" in node.client.execute_command("CLUSTER", "INFO"))
    url = url_of_user(f"redis+cluster://127.0.0.1:{node.port}", [node], documented_rules("A cluster"))
    async with contextlib.aclosing(connect(url, timeout=10)) as redis:
        rig = Rig(redis, partitions=3, **FEED)
        users = [f"u{number}" for number in range(20)]
        for user in users:
            await serve(rig, user, user=user)
        await rig.send(*map(click, users))
        await learn(rig)
        assert (await stored_table(rig)).events == 40
        await erase_user(redis, rig.settings, "u0", now_ms=0)
    assert len(node.client.keys("*:live/home:*")) == 19
    assert node.client.acl_log() == []
