import codecs
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.errors import InvalidInputError
from mirec.settings import Limits
from mirec.wire.events import CheckedEvent, check_events, needing_pages, reject_unknown_pages
from tests.support.controller import click, exposure, settings_of

FEED = settings_of().feeds["home"]
NOW = 1_797_757_200


def check(body, **limits):
    body = body if isinstance(body, bytes) else json.dumps({"events": body}).encode()
    return check_events(body, FEED, Limits(**limits), now_ms=NOW * 1000)


def test_integer_ids_are_their_decimal_strings_and_null_is_absent():
    accepted, _ = check([exposure(7, 8, user_id=9, position=None, timestamp=None)])
    assert accepted == [CheckedEvent("exposure", "7", "8", NOW * 1000, "products", None, "9")]


@pytest.mark.parametrize(
    "stamp", ["2026-12-20T08:59:00Z", "2026-12-20T09:59:00+01:00", NOW - 60, (NOW - 60) * 1000]
)
def test_every_form_of_timestamp_means_the_same(stamp):
    assert check([click("r", timestamp=stamp)])[0][0].timestamp_ms == (NOW - 60) * 1000


@pytest.mark.parametrize(
    ("bad", "named", "cause"),
    [
        ({"type": "click", "item_id": "i"}, "request_id", "invalid"),
        (exposure("r", channel="toys"), "toys", "unknown_channel"),
        (exposure("r", timestamp=NOW - 1801), "late_events", "late"),
        (exposure("r", timestamp=NOW + 61), "future", "future"),
        (exposure("r", timestamp="yesterday"), "timestamp", "invalid"),
        (exposure("r", position=-1), "position", "invalid"),
        (exposure("r", colour="red"), "colour", "invalid"),
        (exposure("r" * 257), "request_id", "invalid"),
        (exposure("r", ""), "item_id", "invalid"),
        (exposure(True), "request_id", "invalid"),
        (click("r", value=1e300), "value", "invalid"),
        (None, "object", "invalid"),
    ],
)
def test_a_bad_event_is_named_and_does_not_sink_the_batch(bad, named, cause):
    accepted, (rejection,) = check([exposure("a"), bad, exposure("b")])
    assert [event.request_id for event in accepted] == ["a", "b"]
    assert (rejection.index, rejection.cause) == (1, cause)
    assert named in rejection.reason


@pytest.mark.parametrize(
    "body", [b"", b"[]", b"{}", b'{"events": 3}', b'{"events": [], "x": 1}', b'{"events": [{']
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


def test_exposure_without_a_channel_is_rejected_at_its_own_index_if_its_page_is_unknown():
    sent = [
        exposure("known", channel=None),
        None,
        exposure("lost", channel=None),
        exposure("lost"),
        click("lost"),
    ]
    events, rejected = check(sent)
    assert needing_pages(events) == {"known", "lost"}
    events, rejected = reject_unknown_pages(events, rejected, {"lost"})
    assert [(event.request_id, event.channel) for event in events] == [
        ("known", None),
        ("lost", "products"),
        ("lost", None),
    ]
    assert [(each.index, each.cause) for each in rejected] == [(1, "invalid"), (2, "invalid")]
    assert rejected[1].reason.startswith("channel: is required")
