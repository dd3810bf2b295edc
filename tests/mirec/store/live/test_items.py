"""A model's item table in Redis: all copies agree, and what is stored stays bounded."""

import time

import numpy as np
import pytest

from mirec.live import ItemEvidence
from mirec.store.live import items
from mirec.store.live.items import ItemTable
from mirec.store.live.models import KEPT_TABLES, table_keys

pytestmark = pytest.mark.anyio

HALF_LIFE = 1000
NOW = time.time()


def table_of(rig, model="m"):
    return ItemTable(rig.store, model, 1, HALF_LIFE)


def one_for(token, at=NOW):
    """Increments that add 1 to both of an item's sums."""
    evidence = np.array([[[0], [0]], [[1], [1]]], np.float32)
    return ItemEvidence(np.array([0, token], np.uint32), evidence, np.full(2, at), np.full(2, at))


async def totals(table):
    await table.refresh()
    return dict(zip(table.items.tokens[1:].tolist(), table.items.evidence[1:, 0, 0].tolist(), strict=True))


async def test_the_stream_is_trimmed_behind_a_snapshot_and_every_copy_still_agrees(rig, monkeypatch):
    # Trim every entry but those of the snapshot's own millisecond.
    monkeypatch.setattr(items, "_OVERLAP_MS", 0)
    keys = table_keys(rig.store, "m")
    writers = [table_of(rig), table_of(rig)]
    lagging = table_of(rig)
    for number in range(30):
        await writers[number % 2].append(one_for(10 + number % 3), 1)
        if number == 2:
            assert await totals(lagging) == {10: 1, 11: 1, 12: 1}
        if number == 24:
            await rig.redis.delete(keys.snapshot_lock)
    assert await rig.redis.xlen(keys.increments) < 20
    for table in (*writers, lagging, table_of(rig)):
        assert await totals(table) == {10: 10, 11: 10, 12: 10}
        assert table.events == 30


async def test_evidence_halves_in_each_half_life(rig):
    await table_of(rig).append(one_for(10, NOW - 2 * HALF_LIFE), 1)
    await table_of(rig).append(one_for(10), 1)
    assert await totals(table := table_of(rig)) == {10: 1.25}
    assert table.items.first_seen[1] == NOW - 2 * HALF_LIFE
    keys = table_keys(rig.store, "m")
    for key in (keys.increments, keys.snapshot):
        assert 3 * HALF_LIFE < await rig.redis.ttl(key) <= 4 * HALF_LIFE


@pytest.mark.parametrize("lost", [slice(None), slice(1)], ids=["everything", "the stream"])
async def test_a_copy_forgets_what_redis_has_lost(rig, lost):
    table = table_of(rig)
    for _ in range(2):
        await table.append(one_for(10), 1)
    assert await totals(table) == {10: 2}
    await rig.redis.delete(*table_keys(rig.store, "m")[lost])
    for _ in range(3):
        await table_of(rig).append(one_for(11), 1)
    assert await totals(table) == await totals(table_of(rig)) == {11: 3}


async def test_damaged_entries_are_passed_over(rig):
    keys = table_keys(rig.store, "m")
    await table_of(rig).append(one_for(10), 1)
    await rig.redis.xadd(keys.increments, {"increments": b"\x01damaged"})
    await rig.redis.set(keys.snapshot, b"\x01damaged")
    await table_of(rig).append(one_for(10), 1)
    assert await totals(table_of(rig)) == {10: 2}


async def test_only_the_latest_models_keep_their_tables(rig):
    models = [f"m{number}" for number in range(KEPT_TABLES + 2)]
    for model in models:
        await table_of(rig, model).append(one_for(10), 1)
    kept = {key for model in models[2:] for key in table_keys(rig.store, model)}
    assert set(map(bytes.decode, await rig.redis.keys())) == {*kept, rig.store.key("live/models")}
