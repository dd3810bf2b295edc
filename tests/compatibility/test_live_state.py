"""Live learning's keys in Redis, as their first format left them. The model `m` has learned two clicks."""

import json

import numpy as np
import pytest

from mirec.features.tokens import token
from mirec.live.learning import counted_events
from mirec.store.live.items import ItemTable
from mirec.store.live.pages import read_pages
from mirec.store.live.users import LiveUser, decode_evidence, read_users
from tests.support.paths import FROZEN_V2

pytestmark = pytest.mark.anyio


async def test_pages_users_and_items_are_read(rig):
    for key, commands in json.loads((FROZEN_V2 / "live_state.json").read_text()).items():
        for name, *arguments in commands:
            await rig.redis.execute_command(
                name, key, *(argument.encode("latin-1") for argument in arguments)
            )
    user = LiveUser.from_ids("home", "u1", None)

    record = (await read_pages(rig.store, rig.feed, ["r1"]))[0]["r1"].record
    assert (record.model, record.actions, record.user) == ("m", ["click"], user)
    page = record.predicted()
    assert (page.items, page.progress) == ([token("i"), token("j")], [35, 0])
    assert counted_events(page.progress) == 2
    assert page.values.tolist() == [[5, 0], [20, -1]]

    evidence = decode_evidence((await read_users(rig.store, [user]))[user].record, "m", 2, 1)
    assert evidence.evidence[0, :, 0].tolist() == [0.5, 0.25]
    assert (evidence.admit_view(token("i")), evidence.admit_view(token("j"))) == (False, True)

    table = ItemTable(rig.store, "m", 1, rig.feed.live_half_life)
    await table.refresh()
    sums = table.items.at(np.array([token("i"), token("k")], np.uint32), 0, 1)[..., 0]
    assert (sums.tolist(), table.events) == ([[0.5, 0.25], [0.5, 0.25]], 4)
    assert table.items.first_seen[1:].tolist() == [1.7e9, 1.7e9]
