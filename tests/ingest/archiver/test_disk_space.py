"""The reserve of free space, the size limit, and retention on a disk that takes no writes."""

import resource
import shutil

import psutil
import pytest

from mirec.logs.folder import day_folders
from mirec.store.archivers import read_archive_status
from tests.support.waiting import wait_for

NAMES = [f"r{number}" for number in range(400)]


def status_of(feed):
    return feed.with_redis(lambda store, _: read_archive_status(store))


def size_of(day):
    return sum(path.stat().st_size for path in day.iterdir())


@pytest.mark.parametrize(
    ("total_gb", "free_gb", "logged"), [(500, 4, 1), (500, 3, 0.5), (500, 2, 0), (10, 1.25, 0.25), (10, 0, 0)]
)
def test_by_default_fewer_pages_are_logged_as_the_disk_fills(feed, monkeypatch, total_gb, free_gb, logged):
    feed.archived_long_ago(5, "old")
    usage = shutil.disk_usage(feed.logs)._replace(total=total_gb * 1e9, free=free_gb * 1e9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    feed.serve(*NAMES)
    feed.report(("purchase", "old", "p1", 5), *(("exposure", name, "v1") for name in NAMES))
    totals = feed.archive()
    assert totals.pages == pytest.approx(logged * len(NAMES), abs=40 if 0 < logged < 1 else 0)
    assert (totals.skipped_pages, totals.orphan_events) == (len(NAMES) - totals.pages, 0)
    pages = feed.archived()
    assert pages.pop("old")["p1"] == (True, {"purchase": 5})
    assert all(page["v1"] == (True, {}) for page in pages.values())


def test_an_archiver_that_is_short_of_space_says_so(make_feed, start_command, start_server):
    feed = make_feed(archive='reserve = "1PB"')
    feed.serve("r")
    archiver = start_command("archive", "--config", feed.config)
    status = wait_for(lambda: status_of(feed), timeout=60)
    assert (status.logged, status.limited_by, status.error) == (0, "reserve", None)
    wait_for(lambda: "pages were not logged for lack of disk space" in archiver.output())
    server = start_server("serve", "--config", feed.config)
    assert 'mirec_archive_logged_fraction{feed="home"} 0.0' in server.http.get("/metrics").text


def test_the_size_limit_drops_the_oldest_days_and_then_logs_fewer_pages(make_feed):
    feed = make_feed()
    for days in (3, 2, 1):
        feed.archived_long_ago(days, f"{days} days old")
    feed.serve("today")
    feed.archive()
    newest_two = sum(map(size_of, day_folders(feed.logs)[-2:]))
    feed = make_feed(archive=f"max_size = {newest_two}")
    feed.archive()
    assert list(feed.archived()) == ["1 days old", "today"]
    feed = make_feed(archive='max_size = "1kB"')
    feed.serve("one too many")
    assert feed.archive().skipped_pages == 1
    assert list(feed.archived()) == ["today"]


def test_retention_runs_while_writes_fail_and_archiving_then_carries_on(make_feed, start_command):
    feed = make_feed(archive='retention = "3d"')
    archiver = start_command("archive", "--config", feed.config)
    wait_for(lambda: status_of(feed), timeout=60)
    process = psutil.Process(archiver.pid)
    process.rlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    feed.serve("r")
    assert "too large" in wait_for(lambda: status_of(feed).error).lower()
    old_day = feed.logs / "2020-01-01"
    old_day.mkdir()
    wait_for(lambda: not old_day.exists())
    process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY, resource.RLIM_INFINITY))
    wait_for(lambda: "r" in feed.archived() and not status_of(feed).error)
