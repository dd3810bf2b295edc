from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.allocation import window_at
from tests.support.feeds import feed_with


def window(moment, zone, horizon="1d"):
    feed = feed_with({"a": {}}, horizon=horizon, timezone=zone)
    found = window_at(feed, datetime.fromisoformat(moment).timestamp())
    return datetime.fromtimestamp(found.start, ZoneInfo(zone)).isoformat(), (found.end - found.start) / 3600


@pytest.mark.parametrize(
    ("moment", "zone", "start", "hours"),
    [
        ("2026-06-01T23:30Z", "UTC", "2026-06-01T00:00:00+00:00", 24),
        ("2026-06-01T23:30Z", "Asia/Kolkata", "2026-06-02T00:00:00+05:30", 24),
        ("2026-03-29T12:00Z", "Europe/Berlin", "2026-03-29T00:00:00+01:00", 23),
        ("2026-10-25T12:00Z", "Europe/Berlin", "2026-10-25T00:00:00+02:00", 25),
        # Clocks there skip midnight in March, and have it twice in November.
        ("2026-03-08T12:00Z", "America/Havana", "2026-03-08T01:00:00-04:00", 23),
        ("2026-11-01T12:00Z", "America/Havana", "2026-11-01T00:00:00-04:00", 25),
    ],
)
def test_a_day_runs_from_local_midnight_to_local_midnight(moment, zone, start, hours):
    assert window(moment, zone) == (start, hours)


def test_a_week_starts_on_monday():
    assert window("2026-10-25T12:00Z", "Europe/Berlin", "7d") == ("2026-10-19T00:00:00+02:00", 169)


def test_short_windows_start_at_multiples_of_their_length():
    assert window_at(feed_with({"a": {}}, horizon="30s"), 95.5) == (90, 120)


@given(
    st.sampled_from(["UTC", "America/Havana", "America/Santiago", "Australia/Lord_Howe", "Pacific/Apia"]),
    st.sampled_from(["7s", "15m", "1d", "3d"]),
    st.floats(0, 4e9) | st.floats(1_325_100_000, 1_325_400_000),
)
def test_windows_follow_each_other_without_gap_or_overlap(zone, horizon, moment):
    feed = feed_with({"a": {}}, horizon=horizon, timezone=zone)
    found = window_at(feed, moment)
    assert found.start <= moment < found.end
    assert window_at(feed, found.start) == window_at(feed, found.end - 0.001) == found
    assert window_at(feed, found.end).start == found.end
