import json
import time

import pytest

from mirec.redis.streams import Cursor, StreamRead
from mirec.store import events
from mirec.store.events import EventStream, events_key
from mirec.store.histories import decode_history, history_key
from tests.support.controller import KEYS, Rig, click, exposure

pytestmark = pytest.mark.anyio

STREAM = events_key(KEYS, "home", 0)


def stream_of(rig):
    return EventStream(rig.store, rig.feed, rig.settings.limits, 0)


async def test_a_pipeline_may_add_a_body_a_list_or_one_event_to_the_documented_key(rig):
    assert STREAM == "mirec:v1:{feed/home/0}:events"
    await rig.pipe({"events": [exposure("a"), exposure("b")]})
    await rig.pipe([exposure("b"), exposure("c")])
    await rig.pipe(exposure("events"))
    await rig.redis.xadd(STREAM, {"source": "kafka", "json": json.dumps(exposure("d"))})
    await rig.send(exposure("a"))
    status = await rig.settle()
    assert (status.completeness.exposures, status.events.repeats, status.events.set_aside) == (5, 2, {})


async def test_a_piped_click_joins_the_users_history(rig):
    await rig.pipe(click("r", "shoe", user_id="u"))
    await rig.count()
    assert decode_history(await rig.redis.get(history_key(KEYS, "u"))) == ["shoe"]


async def test_garbage_is_set_aside_by_cause_and_what_follows_is_counted(rig):
    for garbage in (b"", b"\xff\xfe\x00", b"{", b'{"events": 1}', b"[" * 100_000, b'{"events":' * 100_000):
        await rig.pipe(garbage)
    far_future = b"\x01\x91\x95\xa8exposure\xa1r\xa1i\xcf" + b"\x7f" * 8 + b"\xa3ads"
    for garbage in (b"", b"\x01", b"\x01\x91\x01", b"\x01\x91\x94\xa1\xff", far_future, b"\x02\x90"):
        await rig.pipe(garbage, field="checked")
    await rig.redis.xadd(STREAM, {"a": 1, "b": 2})
    now = time.time()
    await rig.pipe(
        [exposure("a", timestamp=now - 4000), exposure("b", timestamp=now + 4000), 7, exposure("c")]
    )
    await rig.pipe(exposure("d", channel="toys"))
    status = await rig.settle()
    assert status.completeness.exposures == 2
    assert sum(status.events.set_aside.values()) == 16
    assert {"unreadable", "invalid", "newer_format", "late"} < status.events.set_aside.keys()
    assert "toys" in status.events.latest_set_aside[0].reason
    assert any("version 2" in skipped.reason for skipped in status.events.latest_set_aside)


async def test_piped_actions_that_are_late_or_name_no_page_join_the_history_but_no_window(rig, caplog):
    caplog.set_level("INFO")
    late = click("r", "first", user_id="u", channel="products", timestamp=time.time() - 4000)
    await rig.pipe([late, click(None, "second", user_id="u", channel="products", screen="search")])
    status = await rig.settle()
    assert (status.completeness.channels["products"].clicks, status.events.set_aside) == (0, {})
    assert decode_history(await rig.redis.get(history_key(KEYS, "u"))) == ["first", "second"]
    assert [record.field for record in caplog.records if "unknown field" in record.message] == ["screen"]


async def test_a_backlog_is_judged_as_of_its_arrival(redis):
    rig = Rig(redis, late_events="10s")
    long_ago = round(time.time() * 1000) - 3_600_000
    for sequence in range(1, 301):
        # Padded, so that the backlog takes several reads.
        padded = json.dumps(exposure(sequence % 150, timestamp=long_ago)).ljust(10_000).encode()
        await rig.pipe(padded, entry_id=f"{long_ago}-{sequence}")
    assert (await rig.status()).completeness.lag_seconds > 3599
    status = await rig.settle()
    assert (status.events.exposures, status.events.repeats) == (150, 150)
    assert status.completeness.lag_seconds < 60


async def test_an_id_far_in_the_future_stops_neither_counting_nor_trimming(rig):
    await rig.pipe(exposure("a"), entry_id="99999999999999-0")
    await rig.send(exposure("a"), exposure("b"))
    assert (await rig.counts())["products"] == 2
    stream = stream_of(rig)
    cursor = (await stream.read(Cursor())).cursor
    await stream.register_reader("archive", cursor)
    await stream.trim(StreamRead(cursor))
    assert await rig.redis.xlen(STREAM) == 0


async def test_a_large_batch_is_read_in_bounded_steps(rig):
    for batch in range(3):
        await rig.send(*(exposure(f"{batch}/{n}") for n in range(9000)))
    stream = stream_of(rig)
    cursor = Cursor()
    sizes = []
    while not (read := await stream.read(cursor)).caught_up:
        cursor = read.cursor
        sizes = [*sizes, len(read.events)]
    assert sizes
    assert max(sizes) <= 20_200
    assert sum(sizes) + len(read.events) == 27_000


async def test_trimming_stays_behind_the_slowest_reader(rig):
    ids = [(await rig.pipe(exposure(n), entry_id=f"{n}-0")).decode() for n in range(1, 11)]
    stream = stream_of(rig)
    await stream.register_reader("archive", Cursor(ids[2], 3))
    await stream.trim(StreamRead(Cursor(ids[7], 8)))
    read = await stream.read(Cursor(ids[2], 3))
    assert (await rig.redis.xlen(STREAM), len(read.events), read.lost_entries) == (7, 7, 0)
    await stream.register_reader("archive", read.cursor)
    await stream.trim(StreamRead(Cursor(ids[7], 8)))
    assert await rig.redis.xlen(STREAM) == 2


async def test_a_reader_silent_for_a_day_holds_nothing(rig):
    for n in range(1, 6):
        await rig.pipe(exposure(n), entry_id=f"{n}-0")
    await rig.redis.hset(KEYS.partition("home", 0, "readers"), "gone", f"1-0 {round(time.time()) - 90_000}")
    await stream_of(rig).trim(StreamRead(Cursor("5-0", 5)))
    assert await rig.redis.xlen(STREAM) == 0


async def test_entries_dropped_by_the_emergency_cap_are_counted_as_lost(rig, monkeypatch):
    monkeypatch.setattr(events, "EMERGENCY_ENTRIES", 200)
    for n in range(600):
        await rig.send(exposure(n))
    kept = await rig.redis.xlen(STREAM)
    status = await rig.settle()
    assert kept <= 300
    assert (status.events.exposures, status.events.lost_entries) == (kept, 600 - kept)
    status = await (await rig.successor()).settle()
    assert status.events.lost_entries == 600 - kept


async def test_a_deleted_entry_or_stream_is_reported(rig, caplog):
    ids = [await rig.pipe(exposure(n)) for n in range(3)]
    await rig.redis.xdel(STREAM, ids[1])
    status = await rig.settle()
    assert (status.events.lost_entries, [loss.kind for loss in status.completeness.losses]) == (
        1,
        ["trimmed"],
    )
    await rig.redis.delete(STREAM)
    await rig.send(exposure("after"))
    assert (await rig.counts())["products"] == 3
    assert "was deleted" in caplog.text
