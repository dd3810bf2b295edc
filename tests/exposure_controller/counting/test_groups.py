"""Groups and costs are counted from receipts, through a real Valkey."""

import pytest

from tests.support.controller import Rig, click, exposure, page

pytestmark = pytest.mark.anyio

GROUPS = {"new": {"match": {"new": True}}, "coupons": {"match": {"coupon": True}, "cost": "worth"}}


def grouped_page(request_id, **options):
    """The product is new, and the ad is new and has a coupon."""
    return page(request_id, usage=[[1, 0, 0], [1, 1, 19.99]], **options)


async def figures(rig):
    groups = (await rig.settle()).completeness.groups
    return {name: (group.exposures, group.clicks, group.total) for name, group in groups.items()}


@pytest.mark.parametrize("receipt", ["first", "last"])
async def test_an_event_counts_once_in_each_group_of_its_slot(redis, receipt):
    rig = Rig(redis, groups=GROUPS)
    events = exposure("r", "p"), exposure("r", "a", "ads"), click("r", "a"), exposure("unserved", "a", "ads")
    if receipt == "first":
        await rig.serve(grouped_page("r"))
    await rig.send(*events)
    await rig.count()
    # Where the receipt came first, this is a retry.
    await rig.serve(grouped_page("r"), grouped_page("unseen"), worker="other")
    await rig.send(*events)

    assert await figures(rig) == {"new": (2, 1, 2), "coupons": (1, 1, 19.99)}


async def test_a_feed_that_counts_served_items_counts_their_groups(redis):
    rig = Rig(redis, groups=GROUPS, count="served")
    await rig.serve(*map(grouped_page, "abcab"))

    assert await figures(rig) == {"new": (6, 0, 6), "coupons": (3, 0, 59.97)}


async def test_a_successor_with_other_groups_matches_earlier_pages_by_name(redis):
    rig = Rig(redis, groups=GROUPS)
    await rig.serve(grouped_page("r"), grouped_page("s"))
    await rig.send(exposure("r", "a", "ads"))
    await rig.settle()

    rig = await rig.successor(groups={"coupons": GROUPS["coupons"], "added": {"match": {"a": 1}}})
    await rig.send(exposure("s", "a", "ads"))

    assert await figures(rig) == {"coupons": (2, 0, 39.98), "added": (0, 0, 0)}
