"""Groups, costs and users' views are counted from receipts, through a real Valkey."""

import time

import numpy as np
import pytest

from exposure_controller.counting import consumer, counter, unseen_slots
from mirec.allocation.view_limits import VIEW, ViewLimits
from mirec.redis.keys import hashed_id
from mirec.store.user_views import decode_views, encode_views, views_key
from tests.exposure_controller.counting.test_receipts import page, serve
from tests.support.controller import KEYS, Rig, click, exposure

pytestmark = pytest.mark.anyio

GROUPS = {"new": {"match": {"new": True}}, "coupons": {"match": {"coupon": True}, "cost": "worth"}}


def grouped_page(request_id, **options):
    """The product is new, and the ad is new and has a coupon."""
    served = page(request_id, **options)
    served.usage = np.array([[1, 0, 0], [1, 1, 19.99]], np.float32)
    return served


async def figures(rig):
    groups = (await rig.settle()).completeness.groups
    return {name: (group.exposures, group.clicks, group.total) for name, group in groups.items()}


@pytest.mark.parametrize("receipt", ["first", "soon after", "long after"])
async def test_an_event_counts_once_in_each_group_of_its_slot(redis, monkeypatch, receipt):
    if receipt == "long after":
        monkeypatch.setattr(counter, "_RECEIPT_WAIT_MS", -60_000)
    rig = Rig(redis, groups=GROUPS)
    events = exposure("r", "p"), exposure("r", "a", "ads"), click("r", "a"), exposure("unserved", "a", "ads")
    if receipt == "first":
        await serve(rig, grouped_page("r"))
    await rig.send(*events)
    await rig.count()
    # Where the receipt came first, this is a retry.
    await serve(rig, grouped_page("r"), grouped_page("unseen"), worker="other")
    await rig.send(*events)

    assert await figures(rig) == {"new": (2, 1, 2), "coupons": (1, 1, 19.99)}


async def test_a_feed_that_counts_served_items_counts_their_groups(redis):
    rig = Rig(redis, groups=GROUPS, count="served")
    await serve(rig, *map(grouped_page, "abcab"))

    assert await figures(rig) == {"new": (6, 0, 6), "coupons": (3, 0, 59.97)}


async def test_a_successor_with_other_groups_matches_earlier_pages_by_name(redis):
    rig = Rig(redis, groups=GROUPS)
    await serve(rig, grouped_page("r"), grouped_page("s"))
    await rig.send(exposure("r", "a", "ads"))
    await rig.settle()

    rig = await rig.successor(groups={"coupons": GROUPS["coupons"], "added": {"match": {"a": 1}}})
    await rig.send(exposure("s", "a", "ads"))

    assert await figures(rig) == {"coupons": (2, 0, 39.98), "added": (0, 0, 0)}


@pytest.mark.parametrize("takeover", [False, True])
async def test_only_slots_that_can_no_longer_be_seen_leave_a_users_record(redis, monkeypatch, takeover):
    monkeypatch.setattr(consumer, "_TRIM_SECONDS", 0)
    monkeypatch.setattr(unseen_slots, "_GRACE_MS", 60_000 if takeover else 0)
    settings = {"max_views": 1, "late_events": 100}
    rig = Rig(redis, **settings)
    viewer = hashed_id("u")
    views = np.zeros(0, VIEW)
    pages = page("old", ago=101), page("recent")
    for each in pages:
        each.viewer = viewer
        views = ViewLimits(rig.feed).with_page(views, each.request_id, each.item_ids, time.time())
    key = views_key(KEYS, "home", viewer)
    await redis.set(key, encode_views(views), ex=500)

    await serve(rig, *pages)
    await rig.send(exposure("old", "p"))
    await rig.count()
    if takeover:
        assert len(decode_views(await redis.get(key))) == 4
        monkeypatch.setattr(unseen_slots, "_GRACE_MS", 0)
        await (await rig.successor(**settings)).count()

    assert decode_views(await redis.get(key)).tolist() == views[[0, 2, 3]].tolist()
    assert 0 < await redis.ttl(key) <= 500
