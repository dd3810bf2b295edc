"""State stored in format version 1 still works. It has two exposures counted and four events unread."""

import json

import pytest

from mirec.store import cost_queries
from mirec.store.bounds import read_audit, read_overrides
from mirec.store.prices import read_reports, read_snapshot
from mirec.store.status import read_series, read_windows
from tests.support.controller import KEYS, Rig
from tests.support.paths import FROZEN_V1

pytestmark = pytest.mark.anyio

FROZEN = FROZEN_V1 / "controller_state.json"


@pytest.fixture
async def rig(redis):
    for key, commands in json.loads(FROZEN.read_text()).items():
        for name, *arguments in commands:
            await redis.execute_command(name, key, *(argument.encode("latin-1") for argument in arguments))
    return Rig(redis, horizon="1s")


async def test_rankers_read_version_1(rig):
    status = await rig.status()
    assert (status.events.exposures, status.events.set_aside) == (2, {"unreadable": 1})
    assert [loss.kind for loss in status.losses] == ["restarted"]
    assert [window.channels["products"].click_rate for window in await read_windows(rig.store)] == [1]
    assert (await read_snapshot(rig.store)).channels == ["products", "ads"]
    assert await read_overrides(rig.store) == {"ads": {"min_share": 0.2}}
    assert [entry.who for entry in await read_audit(rig.store)] == ["admin key 1"]
    assert [point.prices.keys() for point in await read_series(rig.store, "recent")] == [{"products", "ads"}]
    result = cost_queries._RESULT.unpack(await rig.redis.get(KEYS.feed("home", "answer/q1")))
    assert result.estimate.shares.keys() == {"products", "ads"}


async def test_a_controller_carries_on_from_version_1(rig, caplog):
    assert [report.worker_id for report in await read_reports(rig.store)] == ["worker-1"]
    assert (await cost_queries.take_cost_query(rig.store)).overrides == {"ads": {"min_share": 0.3}}
    (window,) = [window for window in await rig.windows() if window.exposures]
    assert {name: (channel.exposures, channel.clicks) for name, channel in window.channels.items()} == {
        "products": (2, 1),
        "ads": (2, 1),
    }
    assert (await rig.status()).events.repeats == 1
    assert "failed" not in caplog.text.replace("failed over", "")
