"""What the joiner remembers and forgets as time passes."""

import random
from collections import Counter

import pytest

from exposure_controller.joining import page_table, waiting_actions
from mirec.store.events import remembered_ms
from mirec.wire.events import CheckedEvent
from tests.support.controller import page, settings_of
from tests.support.joining import Partition, clicked, late_action, seen

FEED = settings_of(late_events="200s", model="bundle").feeds["home"]
KEPT_SECONDS = remembered_ms(FEED) // 1000


def page_at(request, second):
    served = page(request, model=request)
    served.served_at = second
    return served


def totals(partition, kind):
    (window,) = partition.windows.values()
    return getattr(window, kind)


@pytest.mark.parametrize("seed", range(3))
def test_every_repeat_within_late_events_is_known_while_pages_expire(seed, monkeypatch):
    monkeypatch.setattr(page_table, "_MIN_CAPACITY", 1)
    rng = random.Random(seed)
    partition, due, exposed = Partition(FEED), {}, 0
    for second in range(0, 1500, 5):
        request = f"r{second}"
        pages = [page_at(request, second)] if second < 1000 else []
        for item in rng.sample("pa", rng.randint(0, 2)) if pages else ():
            exposed += 1
            seen_at = second + rng.choice([0, 5, 60, 65, 100, 195])
            for at in (seen_at, seen_at + 200):
                due.setdefault(at, []).append(seen(request, item, second=seen_at))
        joined = partition.take(due.pop(second, []), pages, at_ms=1000 * second)
        for each in joined.exposures:
            for details, served_ms in zip(each.slots.pages, each.slots.served_ms, strict=True):
                assert f"r{served_ms // 1000}".encode() in details.prediction
        if rng.random() < 0.2:
            partition = partition.successor()
    assert sum(totals(partition, "exposures").values()) == exposed
    assert not list(partition.joiner.all_slots())


def test_a_prompt_exposure_is_stored_in_about_a_byte():
    partition, items = Partition(FEED), list(map(str, range(100)))
    partition.take(pages=[page("r", items, [0] * 100)], at_ms=1000)
    partition.take([seen("r", item, second=2) for item in items], at_ms=2000)
    assert len(partition.chunks[-1][1]) < 130


@pytest.mark.parametrize("channel", [None, "products"])
@pytest.mark.parametrize("archiver_delay", [1, 2 * KEPT_SECONDS])
def test_a_click_on_a_forgotten_page_ends_up_once_in_the_pages_channel(channel, archiver_delay):
    partition, served = Partition(FEED), page_at("r", 0)
    partition.take([seen("r", "a")], [served])
    event = clicked("r", "a", channel, second=1000)
    partition.take([event], at_ms=1_000_000)
    action = late_action(event, served, FEED, was_seen=True)
    joined = partition.take(late_actions=[action, action], at_ms=1000 * (1000 + archiver_delay))
    assert totals(partition, "clicks") == {"ads": 1}
    assert [each.is_first.tolist() for each in joined.actions] == [[False]]


def test_a_flood_of_made_up_actions_takes_bounded_room_and_later_ones_still_wait(monkeypatch):
    monkeypatch.setattr(waiting_actions, "_MAX_WAITING", 100)
    partition = Partition(FEED)
    partition.take([CheckedEvent(f"kind{n}", "flood", "p", 0) for n in range(1050)] + [clicked("r", "a")])
    joined = partition.successor().take(pages=[page_at("flood", 0), page_at("r", 0)])
    types = Counter(kind for each in joined.actions for kind in each.types)
    assert types["click"] == 1
    assert types.total() <= 100
