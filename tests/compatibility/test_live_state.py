"""Live learning's keys in Redis, as their first format left them. The model `m` has learned two clicks."""

import json

import numpy as np
import pytest

from mirec.features.tokens import token
from mirec.store.counts import PartitionStore
from mirec.store.live.items import ItemTable
from mirec.store.live.lessons import take_lessons
from mirec.store.live.predictions import decode_prediction
from mirec.store.live.users import LiveUser, decode_evidence, read_users
from tests.support.controller import Rig, click, exposure, page
from tests.support.paths import FROZEN_V2
from tests.support.released import send_old_receipts

pytestmark = pytest.mark.anyio


async def test_pages_users_and_items_are_read(redis):
    rig = Rig(redis, model="unused")
    for key, commands in json.loads((FROZEN_V2 / "live_state.json").read_text()).items():
        for name, *arguments in commands:
            await rig.redis.execute_command(
                name, key, *(argument.encode("latin-1") for argument in arguments)
            )
    user = LiveUser.from_ids("home", "u1", None)

    # The record says that the view of `i` and its click have been learned.
    await send_old_receipts(rig, page("r1", ["i", "j"]))
    await rig.send(exposure("r1", "i"), click("r1", "i"), exposure("r1", "j"))
    await rig.count()
    (lesson,) = await take_lessons(PartitionStore(rig.store, 0))
    prediction = decode_prediction(lesson.prediction)
    assert (prediction.model, prediction.actions, prediction.user) == ("m", ["click"], user)
    assert (prediction.items, lesson.outcomes) == ([token("i"), token("j")], [(1, "exposure")])
    assert prediction.page(0).values.tolist() == [[5, 0], [20, -1]]

    evidence = decode_evidence((await read_users(rig.store, [user]))[user].record, "m", 2, 1)
    assert evidence.evidence[0, :, 0].tolist() == [0.5, 0.25]
    assert (evidence.admit_view(token("i")), evidence.admit_view(token("j"))) == (False, True)

    table = ItemTable(rig.store, "m", 1, rig.feed.live_half_life)
    await table.refresh()
    sums = table.items.at(np.array([token("i"), token("k")], np.uint32), 0, 1)[..., 0]
    assert (sums.tolist(), table.events) == ([[0.5, 0.25], [0.5, 0.25]], 4)
    assert table.items.first_seen[1:].tolist() == [1.7e9, 1.7e9]
