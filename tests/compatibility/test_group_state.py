"""Groups, budgets, views and blocks in Redis, as their first format left them. One coupon has been seen."""

import json

import pytest

from mirec import Block
from mirec.allocation.usage import UsageFormat
from mirec.redis.keys import hashed_id
from mirec.store.blocks import Blocklist, read_block_audit
from mirec.store.bounds import read_audit, read_overrides
from mirec.store.events import RECEIPTS_CODEC, events_key
from mirec.store.prices import read_snapshot
from mirec.store.status import read_published
from mirec.store.user_views import decode_views, views_key
from tests.exposure_controller.counting.test_groups import GROUPS
from tests.support.controller import KEYS, Rig
from tests.support.paths import FROZEN_V2

pytestmark = pytest.mark.anyio


async def test_all_of_it_is_read_and_a_controller_carries_on(redis, caplog):
    for key, commands in json.loads((FROZEN_V2 / "group_state.json").read_text()).items():
        for name, *arguments in commands:
            await redis.execute_command(name, key, *(argument.encode("latin-1") for argument in arguments))
    rig = Rig(redis, groups=GROUPS, max_views=1)
    store = rig.store

    blocklist = Blocklist()
    await blocklist.refresh(store)
    assert blocklist.in_force() == [Block("p2", "2099-01-01T00:00:00Z"), Block("p1", None)]
    assert [entry.item for entry in await read_block_audit(store, limit=9)] == ["p2", "p1"]
    assert await read_overrides(store) == {"coupons": {"max_total": 500}}
    assert [(entry.is_group, entry.after.max_total) for entry in await read_audit(store)] == [(True, 500)]
    assert list((await read_snapshot(store)).usage_prices) == rig.feed.usage_keys
    counts = (await read_published(store)).window.counts
    assert (counts.of_group("new"), counts.cost_of("coupons")) == (1, 19.99)
    views = decode_views(await redis.get(views_key(KEYS, "home", hashed_id("u"))))
    assert views["served"].tolist() == [1.7e9, 1.7e9]

    (_, entry), *_ = await redis.xrange(events_key(KEYS, "home", 0))
    receipts = RECEIPTS_CODEC.unpack(entry[b"receipts"])
    usage = UsageFormat(rig.feed.usage_keys)
    served = usage.unpack(usage.records_in(receipts.usage, receipts.usage_keys, 4))
    assert served.ravel().tolist() == pytest.approx([1, 0, 0, 1, 1, 19.99] * 2)

    assert (await rig.settle()).events.exposures == 1
    assert "failed" not in caplog.text
