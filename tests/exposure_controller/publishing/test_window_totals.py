from exposure_controller.publishing.window_totals import WindowTotals
from mirec.store.counts import PartitionDelta, PartitionProgress, WindowCounts
from mirec.store.status import KEPT_WINDOWS, ChannelSnapshot, WindowRecord


def count(ledger, partition, span, ads, whole=False):
    ledger.absorb(
        partition, PartitionDelta(PartitionProgress(), {span: WindowCounts({"ads": ads})}, whole, 0)
    )


def advance(ledger, now, floor=0.1, horizon=10):
    span = now // horizon * horizon, (now // horizon + 1) * horizon
    standings = {"ads": ChannelSnapshot(floor, 1, -0.5, "on_track")}
    return ledger.advance(WindowRecord(span, span[1], now, ledger.tally(span), standings))


def test_a_late_event_amends_a_window_that_keeps_the_bounds_it_closed_under():
    ledger = WindowTotals({}, None)
    count(ledger, 0, (0, 10), 3)
    assert advance(ledger, 9) == {}
    assert advance(ledger, 10, floor=0.3)[0, 10].counts.exposures == {"ads": 3}
    count(ledger, 1, (0, 10), 2)
    amended = advance(ledger, 25, floor=0.3)[0, 10]
    assert amended.counts.exposures == {"ads": 5}
    assert amended.channels["ads"] == ChannelSnapshot(0.1, 1, -0.5, "on_track")


def test_an_event_stamped_ahead_waits_for_its_window():
    ledger = WindowTotals({}, None)
    count(ledger, 0, (10, 20), 1)
    assert advance(ledger, 9) == {}
    closed = advance(ledger, 31)
    assert closed[10, 20].counts.exposures == {"ads": 1}
    assert closed[0, 10].channels["ads"].status == "idle"


def test_a_change_of_horizon_closes_the_open_window_and_changing_back_reopens_it():
    ledger = WindowTotals({}, None)
    count(ledger, 0, (0, 100), 7)
    advance(ledger, 41, horizon=100)
    cut = advance(ledger, 42)[0, 100]
    assert (cut.ended, cut.counts.exposures) == (42, {"ads": 7})
    assert advance(ledger, 43, horizon=100)[0, 100] is None
    assert ledger.tally((0, 100)).exposures == {"ads": 7}


def test_a_shard_that_lost_its_data_does_not_lower_a_listed_window():
    ledger = WindowTotals({}, None)
    count(ledger, 0, (0, 10), 9)
    advance(ledger, 11)
    count(ledger, 0, (0, 10), 1, whole=True)
    assert advance(ledger, 12) == {}


def test_only_the_newest_windows_stay_listed():
    ledger, listed = WindowTotals({}, None), {}
    for now in range(KEPT_WINDOWS + 51):
        listed |= advance(ledger, now, horizon=1)
    assert sorted(span[0] for span, record in listed.items() if record) == [*range(50, KEPT_WINDOWS + 50)]
