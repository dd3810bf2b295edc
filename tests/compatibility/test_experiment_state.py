"""An experiment's keys in Redis, as their first format left them. Each of two arms has served one page."""

import json

import pytest

from mirec.store.experiments.controls import read_experiment_audit
from mirec.store.experiments.reports import read_report
from tests.exposure_controller.experiments.test_tallies import EXPERIMENTS, figures, report_of
from tests.support.controller import Rig, click, exposure, page
from tests.support.paths import FROZEN_V2
from tests.support.released import send_old_receipts

pytestmark = pytest.mark.anyio


async def test_the_report_is_read_and_counting_goes_on_from_it(redis):
    for key, (name, *arguments) in json.loads((FROZEN_V2 / "experiment_state.json").read_text()).items():
        await redis.execute_command(name, key, *(argument.encode("latin-1") for argument in arguments))
    rig = Rig(redis, experiments=EXPERIMENTS)

    report = await read_report(rig.store, rig.feed, "launch")
    assert (report.coverage, [figures(arm) for arm in report.arms.values()]) == (
        0.5,
        [(1, 1, 1, 0), (1, 1, 1, 1)],
    )
    assert [entry.after.coverage for entry in await read_experiment_audit(rig.store, limit=9)] == [0.5]

    await send_old_receipts(rig, page("r2", ["i", "j"]))
    await rig.send(click("r2"), exposure("r2", "j", "ads"), click("r2", type="purchase", value=8))
    new = (await report_of(rig)).arms["new"]
    assert (figures(new), new.metrics["purchase_value"].value) == ((1, 1, 2, 1), 8)
