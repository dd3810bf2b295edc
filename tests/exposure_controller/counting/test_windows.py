from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from exposure_controller.counting.windows import drop_oldest_windows
from mirec.store.counts import WindowCounts
from mirec.store.status import KEPT_WINDOWS
from tests.support.controller import settings_of
from tests.support.joining import Partition, clicked, seen

FEED = settings_of(horizon="10s", late_events="60s").feeds["home"]
CHANNELS = list(FEED.channels)


@given(
    st.lists(st.tuples(st.lists(st.tuples(st.booleans(), st.integers(0, 25))), st.booleans()), max_size=12)
)
def test_any_order_of_repeats_and_restarts_counts_as_a_set_would(batches):
    partition = Partition(FEED)
    for step, (batch, restart) in enumerate(batches):
        events = [
            clicked(str(n)) if is_click else seen(str(n), channel=CHANNELS[n % 2]) for is_click, n in batch
        ]
        partition.take(events, at_ms=step * 9000)
        if restart:
            partition = partition.successor()
    sent = {event for batch, _ in batches for event in batch}
    window = partition.windows.get((0, 10), WindowCounts())
    assert window.exposures == Counter(CHANNELS[n % 2] for is_click, n in sent if not is_click)
    assert window.clicks == Counter(
        CHANNELS[n % 2] for is_click, n in sent if is_click and (False, n) in sent
    )


def test_ids_that_run_together_are_different_events():
    assert Partition(FEED).take([seen("ab", "c"), seen("a", "bc")]).added_exposures == 2


def test_an_event_counts_in_the_window_of_its_timestamp_and_at_its_position():
    partition = Partition(FEED)
    partition.take([seen("a", second=9, position=2), seen("b", second=10), seen("c", position=10**6)])
    assert partition.windows == {
        (0, 10): WindowCounts({"ads": 2}, {}, {"ads": [0, 0, 1]}),
        (10, 20): WindowCounts({"ads": 1}),
    }


def test_a_click_finds_its_channel_after_the_channels_are_reordered():
    before = Partition(FEED)
    before.take([seen("r")])
    after = before.successor(settings_of(horizon="10s", channels={"ads": {}, "live": {}}).feeds["home"])
    after.take([clicked("r"), clicked("unseen", channel="live")])
    assert after.windows[0, 10].clicks == {"ads": 1, "live": 1}


def test_a_partition_keeps_every_window_that_can_be_listed_and_few_more():
    windows = {(start, start + 1): WindowCounts() for start in range(3 * KEPT_WINDOWS)}
    dropped = drop_oldest_windows(windows)
    assert KEPT_WINDOWS < len(windows) < 1.2 * KEPT_WINDOWS
    assert max(dropped) < min(windows)
