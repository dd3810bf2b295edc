"""Erased users leave the archive."""

import asyncio
import time

import pytest

from ingest.archiver import erasing
from ingest.archiver.progress import read_progress
from ingest.archiver.runner import archive_once
from mirec.logs import reading
from mirec.logs.folder import day_folders
from mirec.logs.reading import read_pages
from mirec.logs.writing import write_pages
from mirec.wire.events import CheckedEvent
from tests.ingest.archiver.conftest import ArchivedFeed
from tests.support.logged import logged_page
from tests.support.waiting import wait_for


def test_nothing_of_the_user_stays_and_nothing_of_others_goes(feed):
    feed.archived_long_ago(20, "secret old", user_id="secret")
    feed.serve("secret new", user_id="secret")
    feed.serve("kept", user_id="other")
    feed.serve("anonymous")
    feed.report(("click", "secret new", "v1"), ("click", "kept", "v1"))
    feed.archive()
    feed.serve("secret, not yet archived", user_id="secret")
    feed.report_checked(CheckedEvent("purchase", "", "p1", int(time.time() * 1000), user_id="secret"))
    feed.report(("click", "secret, not yet archived", "v1"))
    feed.erase("secret")
    # Long enough for all of this to be archived and erased in one batch.
    time.sleep(0.35)
    assert feed.archive().erased_pages == 3
    assert "secret" not in feed.everything_on_disk()
    assert {name: page["v1"][0] for name, page in feed.archived().items()} == {
        "kept": True,
        "anonymous": False,
    }


def test_a_running_archiver_erases_and_keeps_the_users_later_pages(feed, start_command):
    start_command("archive", "--config", feed.config)
    feed.serve("before", user_id="u")
    wait_for(feed.archived, timeout=60)
    feed.erase("u")
    time.sleep(0.002)
    feed.serve("after", user_id="u")
    wait_for(lambda: set(feed.archived()) == {"after"}, timeout=60)


def test_a_reader_neither_skips_nor_repeats_pages_when_a_file_is_rewritten_under_it(feed, monkeypatch):
    monkeypatch.setattr(reading, "BATCH_BYTES", 1000)
    feed.serve("erased", user_id="u", age=0.01)
    names = [f"r{number}" for number in range(20)]
    feed.serve(*names)
    feed.archive()
    pages = read_pages(feed.logs)
    first = [next(pages).request_id for _ in range(3)]
    feed.erase("u")
    assert feed.archive().erased_pages == 1
    assert first + [page.request_id for page in pages] == ["erased", *names]


class KilledError(BaseException):
    pass


@pytest.mark.parametrize(
    ("table", "is_written", "counted"), [("outcomes", True, 0), ("pages", False, 0), ("pages", True, 3)]
)
def test_erased_pages_are_counted_once_and_only_when_gone(feed, monkeypatch, table, is_written, counted):
    feed.serve("a", "b", "c", user_id="u")
    feed.serve("kept")
    feed.report(("click", "a", "v1"), ("click", "kept", "v1"))
    feed.archive()
    feed.erase("u")
    write_part = erasing.write_part

    def write_and_die(part, rows):
        if is_written or not part.path.name.startswith(table):
            write_part(part, rows)
        if part.path.name.startswith(table):
            raise KilledError

    with monkeypatch.context() as patch:
        patch.setattr(erasing, "write_part", write_and_die)
        with pytest.raises(KilledError):
            feed.archive()

    assert (read_progress(feed.logs)[1].totals.erased_pages, len(feed.archived())) == (0, 4 - counted)
    assert (feed.archive().erased_pages, list(feed.archived())) == (3, ["kept"])


def renamed(feed, archive=""):
    """The same deployment after its feed has been given another name."""
    text = (
        feed.config.read_text()
        .replace("feeds.home", "feeds.new")
        .replace("[archive]", f"[archive]\n{archive}")
    )
    feed.config.write_text(text)
    return ArchivedFeed(feed.config)


@pytest.mark.parametrize("is_running", [False, True])
def test_erasure_and_retention_reach_the_logs_of_a_former_feed(feed, start_command, is_running):
    feed.archived_long_ago(20, "too old")
    feed.serve("secret page", user_id="secret")
    feed.serve("kept", user_id="other")
    feed.report(("click", "secret page", "v1"))
    feed.archive()
    imported = feed.logs.with_name("imported")
    write_pages(imported, [logged_page("theirs", 1000, user_id="secret")])
    later = renamed(feed, 'retention = "10d"')
    if is_running:
        start_command("archive", "--config", feed.config)
        wait_for(lambda: len(day_folders(feed.logs)) == 1, timeout=60)
    feed.erase("secret")

    asyncio.run(archive_once(later.settings))

    assert list(feed.archived()) == ["kept"]
    assert "secret" not in feed.everything_on_disk()
    assert read_progress(feed.logs)[1].totals.erased_pages == 1
    assert [page.request_id for page in read_pages(imported)] == ["theirs"]


def test_a_feed_that_comes_back_erases_the_pages_that_it_left_unread(feed):
    feed.archive()
    feed.serve("secret page", user_id="secret")
    feed.serve("kept", user_id="other")
    feed.erase("secret")
    asyncio.run(archive_once(renamed(feed).settings))

    feed.archive()

    assert list(feed.archived()) == ["kept"]


def test_a_former_feed_leaves_nothing_in_redis_for_long(feed, valkey):
    feed.archive()
    streams = [feed.keys.partition("home", 0, name) for name in ("pages", "events")]
    for stream in streams:
        valkey.client.delete(stream)
        valkey.client.xadd(stream, {"v1": "old"}, id=f"{int((time.time() - 9 * 3600) * 1000)}-0")
        valkey.client.xadd(stream, {"v1": "new"})

    asyncio.run(archive_once(renamed(feed).settings))

    assert [[fields for _, fields in valkey.client.xrange(key)] for key in streams] == [[{b"v1": b"new"}]] * 2
