"""Changing bounds while the controller runs, and asking it what a change would cost."""

import asyncio
import threading

import pytest

from exposure_controller.pricing import Pricer
from exposure_controller.publishing.cost_queries import answer_cost_query
from mirec.errors import SettingsError
from mirec.store import audit
from mirec.store.bounds import change_bounds, feed_in_force, read_audit, read_overrides
from mirec.store.cost_queries import NoEstimateError, request_cost_estimate
from mirec.store.status import read_published
from mirec.wire.feeds import Bounds
from tests.support.controller import exposure, settings_of

pytestmark = pytest.mark.anyio


async def change(rig, **changes):
    return await change_bounds(rig.store, rig.feed, changes, who="ada")


async def test_a_change_reaches_the_leader_and_is_audited_and_reverted(rig):
    await change(rig, ads={"min_share": 0.2})
    assert await change(rig, ads={"max_share": 0.3}) == {"ads": {"min_share": 0.2, "max_share": 0.3}}
    await rig.settle()
    assert (await read_published(rig.store)).window.channels["ads"].max_share == 0.3
    assert await change(rig, ads=None) == await read_overrides(rig.store) == {}
    revert, second, _ = await read_audit(rig.store)
    assert (revert.action, revert.who, revert.before, revert.after) == (
        "revert",
        "ada",
        Bounds(0.2, 0.3),
        Bounds(0, 0.5),
    )
    assert (second.action, second.before) == ("change", Bounds(0.2, 0.5))


async def test_of_two_changes_that_cannot_both_hold_one_is_refused(rig):
    racing = change(rig, ads={"min_share": 0.5}), change(rig, products={"min_share": 0.6})
    outcomes = await asyncio.gather(*racing, return_exceptions=True)
    assert sum(isinstance(outcome, SettingsError) for outcome in outcomes) == 1
    assert len(await read_overrides(rig.store)) == len(await read_audit(rig.store)) == 1


async def test_an_unknown_channel_changes_nothing(rig):
    with pytest.raises(SettingsError, match="toys"):
        await change(rig, ads={"min_share": 0.1}, toys={"min_share": 0.1})
    assert await read_overrides(rig.store) == {}


async def test_the_audit_keeps_only_the_latest_changes(rig, monkeypatch):
    monkeypatch.setattr(audit, "AUDIT_ENTRIES", 3)
    for percent in range(1, 8):
        await change(rig, ads={"min_share": percent / 100})
    assert [entry.after.min_share for entry in await read_audit(rig.store)] == [0.07, 0.06, 0.05]


def test_the_file_rules_when_an_edit_made_the_live_bounds_impossible():
    edited = settings_of(channels={"products": {"min_share": 0.9}, "ads": {}}).feeds["home"]
    feed, conflict = feed_in_force(edited, {"ads": {"min_share": 0.2}})
    assert feed == edited
    assert "min_share" in conflict


async def test_a_cost_query_needs_a_controller(rig):
    with pytest.raises(NoEstimateError, match="no controller"):
        await request_cost_estimate(rig.store, {})


async def test_counting_goes_on_while_an_estimate_is_made(rig, monkeypatch):
    started = asyncio.Event()
    proceed = threading.Event()
    real_estimator = Pricer.cost_estimator

    def blocking_estimator(pricer, proposed):
        assert proposed.channels["ads"].min_share == 0.4
        estimate = real_estimator(pricer, proposed)
        started.set()
        return lambda: proceed.wait(20) and estimate()

    async def answer():
        while await answer_cost_query(rig.context, rig.leader):
            await asyncio.sleep(0.01)

    monkeypatch.setattr(Pricer, "cost_estimator", blocking_estimator)
    await rig.settle()
    asking = asyncio.gather(request_cost_estimate(rig.store, {"ads": {"min_share": 0.4}}), answer())
    await started.wait()
    await rig.send(exposure("r"))
    assert (await rig.counts())["products"] == 1
    assert not asking.done()
    proceed.set()
    estimate, _ = await asking
    assert (
        estimate
        == real_estimator(rig.leader.term.whole.pricer, rig.feed.with_bounds({"ads": {"min_share": 0.4}}))()
    )
