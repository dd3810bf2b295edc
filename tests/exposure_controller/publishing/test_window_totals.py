from exposure_controller.publishing.window_totals import WindowTotals
from mirec.store.counts import PartitionDelta, PartitionProgress, WindowCounts
from mirec.store.status import KEPT_WINDOWS, ChannelSnapshot, WindowRecord


def count(totals, partition, span, ads, is_full=False):
    totals.apply(
        partition, PartitionDelta(PartitionProgress(), {span: WindowCounts({"ads": ads})}, is_full, 0)
    )


def advance(totals, now, floor=0.1, horizon=10):
    span = now // horizon * horizon, (now // horizon + 1) * horizon
    channels = {"ads": ChannelSnapshot(floor, 1, -0.5, "on_track")}
    return totals.advance(WindowRecord(span, span[1], now, totals.counts_in(span), channels))


def test_a_late_event_amends_a_window_that_keeps_the_bounds_it_closed_under():
    totals = WindowTotals({}, None)
    count(totals, 0, (0, 10), 3)
    assert advance(totals, 9) == {}
    assert advance(totals, 10, floor=0.3)[0, 10].counts.exposures == {"ads": 3}
    count(totals, 1, (0, 10), 2)
    amended = advance(totals, 25, floor=0.3)[0, 10]
    assert amended.counts.exposures == {"ads": 5}
    assert amended.channels["ads"] == ChannelSnapshot(0.1, 1, -0.5, "on_track")


def test_an_event_stamped_ahead_waits_for_its_window():
    totals = WindowTotals({}, None)
    count(totals, 0, (10, 20), 1)
    assert advance(totals, 9) == {}
    closed = advance(totals, 31)
    assert closed[10, 20].counts.exposures == {"ads": 1}
    assert closed[0, 10].channels["ads"].status == "idle"


def test_a_change_of_horizon_closes_the_open_window_and_changing_back_reopens_it():
    totals = WindowTotals({}, None)
    count(totals, 0, (0, 100), 7)
    advance(totals, 41, horizon=100)
    cut = advance(totals, 42)[0, 100]
    assert (cut.ended, cut.counts.exposures) == (42, {"ads": 7})
    assert advance(totals, 43, horizon=100)[0, 100] is None
    assert totals.counts_in((0, 100)).exposures == {"ads": 7}


def test_a_shard_that_lost_its_data_does_not_lower_a_listed_window():
    totals = WindowTotals({}, None)
    count(totals, 0, (0, 10), 9)
    advance(totals, 11)
    count(totals, 0, (0, 10), 1, is_full=True)
    assert advance(totals, 12) == {}


def test_only_the_newest_windows_stay_listed():
    totals = WindowTotals({}, None)
    listed = {}
    for now in range(KEPT_WINDOWS + 51):
        listed |= advance(totals, now, horizon=1)
    assert sorted(span[0] for span, record in listed.items() if record) == [*range(50, KEPT_WINDOWS + 50)]
