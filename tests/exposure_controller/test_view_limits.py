import time

import numpy as np
import pytest

from exposure_controller import view_limits
from exposure_controller.partition import consumer
from mirec.allocation.view_limits import VIEW, ViewLimits
from mirec.redis.keys import hashed_id
from mirec.store.user_views import decode_views, encode_views, views_key
from tests.support.controller import KEYS, Rig, exposure, page

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("takeover", [False, True])
async def test_only_slots_that_can_no_longer_be_seen_leave_a_users_record(redis, monkeypatch, takeover):
    monkeypatch.setattr(consumer, "_TIDY_SECONDS", 0)
    monkeypatch.setattr(view_limits, "_GRACE_MS", 60_000 if takeover else 0)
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

    await rig.serve(*pages)
    await rig.send(exposure("old", "p"))
    await rig.count()
    if takeover:
        assert len(decode_views(await redis.get(key))) == 4
        monkeypatch.setattr(view_limits, "_GRACE_MS", 0)
        await (await rig.successor(**settings)).count()

    assert decode_views(await redis.get(key)).tolist() == views[[0, 2, 3]].tolist()
    assert 0 < await redis.ttl(key) <= 500
