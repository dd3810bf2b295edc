import codecs
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.errors import InvalidInputError
from mirec.settings import Limits
from mirec.wire.event_checks import check_events
from mirec.wire.events import CheckedEvent
from mirec.wire.request_ids import mint_request_id, minted_ms
from tests.support.controller import click, exposure, settings_of

FEED = settings_of().feeds["home"]
NOW = 1_797_757_200


def batch_of(body, **limits):
    if not isinstance(body, bytes):
        body = json.dumps(body if isinstance(body, dict) else {"events": body}).encode()
    return check_events(body, FEED, Limits(**limits), now_ms=NOW * 1000)


def check(body, **limits):
    batch = batch_of(body, **limits)
    return batch.accepted, batch.rejected


def test_integer_ids_are_their_decimal_strings_and_null_is_absent():
    accepted, _ = check([exposure(7, 8, user_id=9, position=None, timestamp=None)])
    assert accepted == [
        CheckedEvent("exposure", "7", "8", NOW * 1000, "products", None, "9", is_undated=True)
    ]


@pytest.mark.parametrize(
    "stamp",
    [
        *("2026-12-20T08:59:00Z", "2026-12-20T09:59:00+01:00", "2026-12-20 08:59", "20261220T085900Z"),
        *("2026-12-20T09:59:00.000+0100", "2026-12-20 08:59:00 UTC", "2026-12-20 09:59:00 +0100"),
        *("Sun, 20 Dec 2026 08:59:00 GMT", "Sun Dec 20 2026 09:59:00 GMT+0100 (Central European Time)"),
        *("20.12.2026 08:59", "20/12/2026 08:59:00", "12/20/2026 8:59 AM", "2026/12/20 08:59"),
        *("2026年12月20日 08:59", "20261220085900", 202612200859, "1.79775714E9", " 1797757140 "),
        *((NOW - 60) * 10**power for power in (0, 3, 6, 9)),
        *(str((NOW - 60) * 10**power) for power in (0, 3, 6, 9)),
        float(NOW - 60),
    ],
)
def test_every_form_of_timestamp_means_the_same(stamp):
    assert check([click("r", timestamp=stamp)])[0][0].timestamp_ms == (NOW - 60) * 1000


@pytest.mark.parametrize(
    ("bad", "named", "cause"),
    [
        ({"type": "click", "item_id": "i"}, "request_id", "invalid"),
        (exposure("r", channel="toys"), "toys", "unknown_channel"),
        (exposure("r", timestamp=NOW - 1801), "late_events", "late"),
        (click("r", timestamp=NOW - 7 * 86400 - 1), "late_actions", "late"),
        (exposure(None, user_id="u"), "request_id", "invalid"),
        (exposure("r", timestamp="01/02/2026 10:00"), "either way", "invalid"),
        (exposure("r", timestamp="2026-12-20 08:59 CST"), "offset", "invalid"),
        (exposure("r", position=1.5), "position", "invalid"),
        (exposure("r", 7.5), "item_id", "invalid"),
        (exposure("r", 2.0**53), "item_id", "invalid"),
        *((click("r", value=text), "value", "invalid") for text in ("1,234", "NaN", "inf", "-1", "lots")),
        (exposure("r", timestamp="yesterday"), "timestamp", "invalid"),
        (exposure("r", position=-1), "position", "invalid"),
        (exposure("r" * 257), "request_id", "invalid"),
        (exposure("r", ""), "item_id", "invalid"),
        (exposure(True), "request_id", "invalid"),
        *((click("r", value=float(text)), "value", "invalid") for text in ("1e300", "nan", "-inf")),
        (None, "object", "invalid"),
    ],
)
def test_a_bad_event_is_named_and_does_not_sink_the_batch(bad, named, cause):
    accepted, (rejection,) = check([exposure("a"), bad, exposure("b")])
    assert [event.request_id for event in accepted] == ["a", "b"]
    assert (rejection.index, rejection.cause) == (1, cause)
    assert named in rejection.reason


@pytest.mark.parametrize(
    "body", [b"", b"[]", b"{}", b'{"events": 3}', b'{"events": [], "sent_at": "soon"}', b'{"events": [{']
)
def test_a_bad_batch_is_refused_whole(body):
    with pytest.raises(InvalidInputError):
        check(body)


@pytest.mark.parametrize("events", [[exposure("r")] * 4, [0] * 100_000])
def test_too_many_events_are_refused_by_the_limits_name(events):
    with pytest.raises(InvalidInputError, match=r"limits\.events"):
        check(events, events=3)


def test_a_byte_order_mark_changes_nothing():
    assert check(codecs.BOM_UTF8 + json.dumps({"events": [click("r")]}).encode()) == check([click("r")])


values = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
)
fields = st.sampled_from(["type", "request_id", "item_id", "channel", "position", "value", "timestamp"])


@given(st.lists(st.dictionaries(fields, values, max_size=2), max_size=5))
def test_every_event_is_either_accepted_or_rejected(changes):
    accepted, rejected = check([exposure("r") | change for change in changes])
    assert len(accepted) + len(rejected) == len(changes)


@pytest.mark.parametrize(
    ("sent", "value"),
    [
        *(("19.90", 19.9), ("19,90", 19.9), ("$1,234.50", 1234.5), ("1.234,50 €", 1234.5), ("1.234", 1.234)),
        *(("35%", 0.35), ("1e2", 100), (" 7 ", 7), ("\uff11\uff12", 12), ("", None), ("null", None)),
    ],
)
def test_a_value_may_be_text_that_reads_as_one_number(sent, value):
    assert check([click("r", value=sent)])[0][0].value == value


def test_whole_floats_are_ids_and_positions_but_an_id_in_text_is_kept_as_it_is():
    (floats, texts), _ = check(
        [exposure(1e3, 4107.0, position=2.0, user_id=55.0), exposure("7.0", "007", position="2")]
    )
    assert floats == CheckedEvent(
        "exposure", "1000", "4107", NOW * 1000, "products", 2, "55", is_undated=True
    )
    assert (texts.request_id, texts.item_id, texts.position) == ("7.0", "007", 2)


def test_unknown_fields_are_ignored_and_counted_by_name():
    extra = {"platform": "ios", "screen": {"width": [1, None], "zoom": float("nan")}}
    batch = batch_of(
        {"app": 3, "events": [exposure("a", **extra), exposure("b", platform=None), exposure("c")]}
    )
    assert batch.accepted == check([exposure(name) for name in "abc"])[0]
    assert batch.unknown_fields == {"platform": 2, "screen": 1, "app": 1}


@given(st.integers(-NOW + 3600, 10**9), st.integers(0, 1800))
def test_sent_at_takes_any_error_of_the_clock_out(error, age):
    sent = {"sent_at": NOW + error, "events": [exposure("r", timestamp=NOW + error - age), exposure("s")]}
    assert [event.timestamp_ms for event in check(sent)[0]] == [(NOW - age) * 1000, NOW * 1000]


@pytest.mark.parametrize(("ahead", "kept"), [(60, 60), (61, 0), (10**9, 0)])
def test_a_stamp_in_the_future_is_taken_as_now_beyond_the_skew_of_clocks(ahead, kept):
    events = [exposure("r", timestamp=NOW + ahead)]
    assert check(events)[0][0].timestamp_ms == (NOW + kept) * 1000
    assert check({"events": events, "sent_at": NOW})[0][0].timestamp_ms == NOW * 1000


def test_late_actions_and_those_without_a_page_count_only_once_they_are_joined():
    sent = [
        click("on time", timestamp=NOW - 1800),
        click("late", timestamp=NOW - 1801),
        click("a week late", timestamp=NOW - 7 * 86400),
        click(None, user_id="u"),
        click("", user_id="u"),
    ]
    accepted, rejected = check(sent)
    assert ([event.needs_page for event in accepted], rejected) == ([False, True, True, True, True], [])


@pytest.mark.parametrize("stamp", [None, NOW])
def test_an_exposure_of_a_minted_page_is_late_once_that_page_is_whatever_its_timestamp(stamp):
    on_time, late = mint_request_id(NOW - 1799), mint_request_id(NOW - 1801)
    batch = batch_of([exposure(on_time, timestamp=stamp), exposure(late, timestamp=stamp)])
    assert [event.timestamp_ms for event in batch.accepted] == [1000 * (stamp or NOW - 1799)]
    assert [(each.index, each.cause) for each in batch.rejected] == [(1, "late")]
    assert batch.late_exposures == {stamp or NOW - 1801: 1}


@given(
    st.integers(1_200_000_000_000, 4_300_000_000_000),
    st.integers(0, 31),
    st.sampled_from("0123456789abcdefg-"),
)
def test_a_minted_id_gives_back_its_time_and_no_changed_one_does(time_ms, index, digit):
    minted = mint_request_id((time_ms + 0.5) / 1000)
    changed = minted[:index] + digit + minted[index + 1 :]
    assert minted_ms(minted) == time_ms
    assert changed == minted or minted_ms(changed) is None


@given(st.text() | st.uuids().map(lambda each: each.hex) | st.text("123_ é\ud800", min_size=32, max_size=32))
def test_a_callers_own_id_has_no_time(request_id):
    assert minted_ms(request_id) is None
