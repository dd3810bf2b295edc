from collections import Counter

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from exposure_controller.counting.counter import EventCounter, drop_oldest_windows
from exposure_controller.counting.dedup import UNSEEN, FingerprintIndex, hashes_of
from mirec.store.counts import WindowCounts
from mirec.store.status import KEPT_WINDOWS
from mirec.wire.events import CheckedEvent
from tests.support.controller import settings_of

FEED = settings_of(horizon="10s", late_events="60s").feeds["home"]
CHANNELS = list(FEED.channels)


def seen(request, item="i", channel="ads", second=0, position=None):
    return CheckedEvent("exposure", request, item, second * 1000, channel, position)


def clicked(request, item="i", channel=None):
    return CheckedEvent("click", request, item, 0, channel)


def count(counter, events, *, now_ms=0, receipts=()):
    return counter.count(
        events, now_ms=now_ms, through_ms=now_ms, arrived_ms=[now_ms] * len(events), receipts=receipts
    )


@given(
    st.lists(st.tuples(st.lists(st.tuples(st.booleans(), st.integers(0, 25))), st.booleans()), max_size=12)
)
def test_any_order_of_repeats_and_restarts_counts_as_a_set_would(batches):
    counter = EventCounter(FEED, {})
    stored = []
    for step, (batch, restart) in enumerate(batches):
        events = [
            clicked(str(n)) if is_click else seen(str(n), channel=CHANNELS[n % 2]) for is_click, n in batch
        ]
        if fingerprints := count(counter, events, now_ms=step * 9000).fingerprints:
            stored.append((step * 9000, fingerprints))
        if restart:
            counter = EventCounter(FEED, counter.windows)
            counter.load_fingerprints(stored)
    sent = {event for batch, _ in batches for event in batch}
    window = counter.windows.get((0, 10), WindowCounts())
    assert window.exposures == Counter(CHANNELS[n % 2] for is_click, n in sent if not is_click)
    assert window.clicks == Counter(
        CHANNELS[n % 2] for is_click, n in sent if is_click and (False, n) in sent
    )


def test_ids_that_run_together_are_different_events():
    assert count(EventCounter(FEED, {}), [seen("ab", "c"), seen("a", "bc")]).exposures == 2


def test_an_event_counts_in_the_window_of_its_timestamp_and_at_its_position():
    counter = EventCounter(FEED, {})
    count(counter, [seen("a", second=9, position=2), seen("b", second=10), seen("c", position=10**6)])
    assert counter.windows == {
        (0, 10): WindowCounts({"ads": 2}, {}, {"ads": [0, 0, 1]}),
        (10, 20): WindowCounts({"ads": 1}),
    }


def test_a_click_finds_its_channel_after_the_channels_are_reordered():
    before = EventCounter(FEED, {})
    fingerprints = count(before, [seen("r")]).fingerprints
    after = EventCounter(settings_of(horizon="10s", channels={"ads": {}, "live": {}}).feeds["home"], {})
    after.load_fingerprints([(0, fingerprints)])
    count(after, [clicked("r"), clicked("unseen", channel="live")])
    assert after.windows[0, 10].clicks == {"ads": 1, "live": 1}


def test_fingerprints_last_their_time_and_memory_stays_bounded():
    index = FingerprintIndex(keep_ms=60_000)
    batches = []
    for second in range(300):
        batches.append(hashes_of([seen(str(second), str(item)) for item in range(10)]))
        index.add(batches[-1] | np.uint64(3), index.generation_at(second * 1000))
        index.expire(second * 1000)
        assert (index.find(np.concatenate(batches[-61:])).channels == 3).all()
        assert len(index) <= 10 * 70
    assert (index.find(np.concatenate(batches[:-70])).channels == UNSEEN).all()


def test_fingerprints_are_found_among_millions():
    numbers = np.arange(1, 1_200_001, dtype=np.uint64) * np.uint64(1024)
    index = FingerprintIndex(keep_ms=1000)
    index.add(numbers | np.uint64(7), generation=0)
    present = np.concatenate([numbers[:3], numbers[3::997], numbers[-3:]])
    assert (index.find(present).channels == 7).all()
    assert (
        index.find(np.concatenate([present - np.uint64(256), present + np.uint64(256)])).channels == UNSEEN
    ).all()


def test_a_partition_keeps_every_window_that_can_be_listed_and_few_more():
    windows = {(start, start + 1): WindowCounts() for start in range(3 * KEPT_WINDOWS)}
    dropped = drop_oldest_windows(windows)
    assert KEPT_WINDOWS < len(windows) < 1.2 * KEPT_WINDOWS
    assert max(dropped) < min(windows)
