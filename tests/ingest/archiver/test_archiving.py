"""The archiver run in-process against Redis: joining, losses, compaction and crash recovery."""

import json
import random
import shutil
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.archiver import archive, compaction
from ingest.archiver.archive import feed_folder
from ingest.archiver.compaction import spans_to_merge
from mirec.errors import InvalidInputError, NewerFormatError
from mirec.logs import reading
from mirec.logs.reading import read_pages
from mirec.logs.writing import write_pages
from mirec.store.events import events_key
from mirec.store.pages import is_sampled, pages_key
from tests.support.logged import logged_page
from tests.support.paths import FROZEN_V1

UNSEEN = (False, {})


@pytest.mark.parametrize("seed", range(3))
def test_any_order_of_pages_and_events_gives_the_same_logs(make_feed, seed):
    feed = make_feed("partitions = 3")
    steps = [feed.archive] * 5
    for request in ("a", "b", "c"):
        steps += [lambda request=request: feed.serve(request)] * 2
        events = [
            ("exposure", "v1"),
            ("exposure", "v1"),
            ("click", "p2"),
            *(("stay", "p2", s) for s in (3, 40, 7)),
        ]
        steps += [lambda e=event, r=request: feed.report((e[0], r, *e[1:])) for event in events]
    random.Random(seed).shuffle(steps)
    for step in steps:
        step()
    totals = feed.archive()
    expected = {"v1": (True, {}), "p2": (True, {"click": None, "stay": 40}), "p1": UNSEEN}
    assert feed.archived() == dict.fromkeys("abc", expected)
    assert (totals.pages, totals.repeated_pages, totals.orphan_events) == (3, 3, 0)


def test_where_served_items_count_all_are_seen(make_feed):
    feed = make_feed('count = "served"')
    feed.serve("r")
    feed.report(("exposure", "r", "v1"), ("click", "r", "p1"))
    feed.archive()
    assert feed.archived() == {"r": {"v1": (None, {}), "p2": (None, {}), "p1": (None, {"click": None})}}


def test_orphans_are_counted_once_and_apart_from_events_of_unsampled_pages(make_feed, monkeypatch):
    feed = make_feed('log_sample = 0.5\nlate_events = "1ms"')
    sampled = [name for name in map(str, range(20)) if is_sampled(name, 0.5)]
    unsampled = next(name for name in map(str, range(20)) if name not in sampled)
    feed.serve(sampled[0])
    for _ in range(2):
        feed.report(("click", sampled[1], "v1"))
        feed.archive()
    feed.report(("click", sampled[0], "not shown"), ("click", unsampled, "v1"))
    totals = feed.archive()
    assert (totals.orphan_events, totals.waiting_events, totals.unsampled_events) == (2, 1, 1)
    monkeypatch.setattr(archive, "_MIN_WAIT_SECONDS", 0)
    time.sleep(0.01)
    totals = feed.archive()
    assert (totals.orphan_events, totals.waiting_events) == (2, 0)
    assert not list(feed.logs.glob("waiting-*"))


def test_an_action_after_the_attribution_window_is_counted_as_late(make_feed):
    feed = make_feed('late_events = "1ms"', 'attribution = "1ms"')
    feed.serve("r")
    time.sleep(0.01)
    feed.archive()
    feed.report(("click", "r", "v1"))
    totals = feed.archive()
    assert (totals.late_events, totals.orphan_events) == (1, 0)
    assert feed.archived()["r"]["v1"] == UNSEEN


def test_the_sample_is_the_share_asked_for():
    assert sum(is_sampled(f"r-{number}", 0.1) for number in range(20_000)) == pytest.approx(2000, rel=0.06)
    assert not any(is_sampled(f"r-{number}", 0) for number in range(1000))


def test_the_stream_is_capped_in_bytes_and_what_it_drops_is_reported(feed, valkey):
    feed.serve(*map(str, range(100)), budget_bytes=250_000)
    feed.serve("big-1", "big-2", "big-3", padding=100_000, budget_bytes=250_000)
    assert valkey.client.xlen(pages_key(feed.keys, "home", 0)) == 2
    assert feed.archive().lost_pages == 101
    assert set(feed.archived()) == {"big-2", "big-3"}


def test_archived_pages_leave_redis_and_free_their_budget(feed, valkey):
    for round_number in range(4):
        feed.serve(*(f"{round_number}-{n}" for n in range(40)), padding=1000, budget_bytes=70_000)
        totals = feed.archive()
        assert valkey.client.xlen(pages_key(feed.keys, "home", 0)) <= 1
    assert (totals.pages, totals.lost_pages) == (160, 0)


def test_a_page_whose_events_were_dropped_is_not_archived_as_unclicked(feed, valkey):
    feed.serve("old")
    feed.report(("click", "old", "v1"))
    time.sleep(0.01)
    feed.report(("click", "new", "v1"))
    feed.serve("new")
    valkey.client.xtrim(events_key(feed.keys, "home", 0), maxlen=1, approximate=False)
    assert feed.archive().lost_pages == 1
    assert set(feed.archived()) == {"new"}


def test_garbage_is_skipped_and_a_pipelines_events_are_joined(feed, valkey):
    pages = pages_key(feed.keys, "home", 0)
    events = events_key(feed.keys, "home", 0)
    frozen = (FROZEN_V1 / "page_entry.json").read_bytes()
    for entry in ({"x": "y"}, {"v1": "{"}, {"v1": frozen.replace("é".encode(), b"\xff")}):
        valkey.client.xadd(pages, entry)
    valkey.client.xadd(pages, {"v1": frozen.replace(b'"rank":1', b'"rank":9')})
    feed.serve("r")
    valkey.client.xadd(events, {"json": json.dumps({"type": "click", "request_id": "r", "item_id": "v1"})})
    assert feed.archive().unreadable == 4
    assert feed.archived()["r"]["v1"] == (True, {"click": None})


def test_a_newer_releases_page_is_refused_by_name_and_left_in_redis(feed, valkey):
    valkey.client.xadd(pages_key(feed.keys, "home", 0), {"v2": "?"})
    with pytest.raises(NewerFormatError, match="page stream has format version 2"):
        feed.archive()
    assert valkey.client.xlen(pages_key(feed.keys, "home", 0)) == 1


def test_a_version_1_archive_goes_on_with_a_version_1_entry(make_feed, valkey):
    feed = make_feed('late_events = "36500d"', 'retention = "36500d"')
    shutil.copytree(FROZEN_V1 / "logs", feed.logs)
    valkey.client.xadd(pages_key(feed.keys, "home", 0), {"v1": (FROZEN_V1 / "page_entry.json").read_bytes()})
    assert feed.archive().pages == 2
    # The click for r-2 was among the frozen folder's waiting events.
    assert feed.archived()["r-2"]["v1"] == (True, {"click": None})


def test_archiving_goes_on_after_redis_is_flushed(feed, valkey):
    feed.serve("a", "b")
    feed.archive()
    valkey.client.flushall()
    feed.serve("c")
    feed.report(("click", "a", "v1"))
    feed.archive()
    assert {name: page["v1"][0] for name, page in feed.archived().items()} == {
        "a": True,
        "b": False,
        "c": False,
    }


def test_two_archives_each_get_every_page(make_feed):
    first = make_feed(archive='dir = "one"')
    second = make_feed(archive='dir = "two"', name="second.toml")
    second.archive()
    first.serve("a", "b", "c")
    first.archive()
    second.archive()
    assert set(first.archived()) == set(second.archived()) == set("abc")


def test_days_past_retention_are_deleted(make_feed):
    feed = make_feed(archive='retention = "3d"')
    for days in (0, 2, 5):
        feed.serve(f"{days} days old", age=days * 86400)
    feed.archive()
    assert list(feed.archived()) == ["2 days old", "0 days old"]


def test_small_files_are_merged_even_under_a_reader(feed, monkeypatch):
    def add(numbers):
        for number in numbers:
            feed.serve(f"{number}a", f"{number}b", f"{number}c")
            feed.report(("click", f"{number}b", "v1"))
            feed.archive()

    monkeypatch.setattr(reading, "BATCH_BYTES", 1000)
    add(range(6))
    before = list(read_pages(feed.logs))
    reader = read_pages(feed.logs)
    read = [next(reader), next(reader)]
    add(range(6, 10))
    assert len(list(feed.logs.glob("*/pages-*"))) < 10
    assert [*read, *reader][:18] == before
    assert sum(page["v1"][0] for page in feed.archived().values()) == 10


@given(st.lists(st.integers(1, 40 * 2**20), max_size=40), st.booleans())
def test_merges_are_of_neighbours_and_fit_in_memory(sizes, quiet):
    previous_stop = 0
    for span in spans_to_merge(sizes, quiet=quiet):
        assert previous_stop <= span.start < span.stop - 1
        assert sum(sizes[span]) <= 64 * 2**20
        previous_stop = span.stop


def test_a_day_of_small_batches_is_rewritten_only_a_few_times():
    sizes = []
    rewritten = 0
    for _ in range(17_280):
        sizes.append(20_000)
        for span in reversed(list(spans_to_merge(sizes, quiet=False))):
            rewritten += sum(sizes[span])
            sizes[span] = [sum(sizes[span])]
    assert len(sizes) < 30
    assert rewritten < 10 * sum(sizes)


class Crash(BaseException):
    """Simulates the process dying. It is a BaseException so that no error handler catches it."""


def crash(*_):
    raise Crash


@pytest.mark.parametrize("where", ["before the commit", "before Redis is told", "inside a merge"])
def test_a_crash_at_each_step_neither_loses_nor_doubles(feed, monkeypatch, where):
    feed.serve("a")
    feed.report(("click", "b", "v1"))
    feed.archive()
    feed.serve("b")
    with monkeypatch.context() as patch:
        if where == "before the commit":
            patch.setattr(archive, "write_manifest", crash)
        elif where == "before Redis is told":
            patch.setattr("ingest.archiver.reader.FeedReader.release", crash)
        else:
            patch.setattr(compaction, "_QUIET_SECONDS", -1)
            patch.setattr(
                compaction, "write_part", lambda *part, write=compaction.write_part: crash(write(*part))
            )
        with pytest.raises(Crash):
            feed.archive()
    assert set(feed.archived()) == ({"a"} if where == "before the commit" else {"a", "b"})
    totals = feed.archive()
    assert {name: page["v1"][0] for name, page in feed.archived().items()} == {"a": False, "b": True}
    assert (totals.pages, totals.repeated_pages, totals.events, totals.orphan_events) == (2, 0, 1, 0)


def test_imported_and_archived_logs_are_never_written_over_each_other(feed, tmp_path):
    write_pages(feed.logs, [logged_page("imported", 5)])
    with pytest.raises(InvalidInputError, match="holds imported logs"):
        feed.archive()
    feed.logs.rename(tmp_path / "imported")
    feed.archive()
    with pytest.raises(InvalidInputError, match="archive of served pages"):
        write_pages(feed.logs, [], overwrite=True)


def test_days_are_not_cleared_away_because_their_manifest_is_missing(feed):
    feed.serve("a")
    feed.archive()
    (feed.logs / "logs.json").unlink()
    with pytest.raises(InvalidInputError, match=r"no logs\.json"):
        feed.archive()
    assert list(feed.logs.glob("*/pages-*"))


@pytest.mark.parametrize("name", ["..", ".", "a\\b", "首页", "%2E"])
def test_a_feeds_folder_is_inside_the_archive(feed, name):
    folder = feed_folder(feed.settings, name)
    assert folder.resolve().parent == feed.settings.archive_dir.resolve()
    assert folder != feed_folder(feed.settings, "." if name != "." else "..")
