"""Erased users leave the archive."""

import time

import polars as pl

from mirec.logs import reading
from mirec.logs.reading import read_pages
from mirec.store.erasures import Erasure, record_erasure
from mirec.wire.events import CheckedEvent
from tests.support.waiting import wait_for


def erase(feed, user):
    erasure = Erasure(user, int(time.time() * 1000))
    feed.with_redis(lambda store, _: record_erasure(store.redis, store.keys, erasure, keep_seconds=3600))


def everything_on_disk(feed):
    return "".join(pl.read_parquet(path).write_json() for path in feed.logs.rglob("*.parquet"))


def test_nothing_of_the_user_stays_and_nothing_of_others_goes(feed):
    feed.archived_long_ago(20, "secret old", user_id="secret")
    feed.serve("secret new", user_id="secret")
    feed.serve("kept", user_id="other")
    feed.serve("anonymous")
    feed.report(("click", "secret new", "v1"), ("click", "kept", "v1"))
    feed.archive()
    feed.serve("secret, not yet archived", user_id="secret")
    feed.report_uncounted(CheckedEvent("purchase", "", "p1", int(time.time() * 1000), user_id="secret"))
    feed.report(("click", "secret, not yet archived", "v1"))
    erase(feed, "secret")
    # Long enough for all of this to be archived and erased in one batch.
    time.sleep(0.35)
    assert feed.archive().erased_pages == 3
    assert "secret" not in everything_on_disk(feed)
    assert {name: page["v1"][0] for name, page in feed.archived().items()} == {
        "kept": True,
        "anonymous": False,
    }


def test_a_running_archiver_erases_and_keeps_the_users_later_pages(feed, start_command):
    start_command("archive", "--config", feed.config)
    feed.serve("before", user_id="u")
    wait_for(feed.archived, timeout=60)
    erase(feed, "u")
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
    erase(feed, "u")
    assert feed.archive().erased_pages == 1
    assert first + [page.request_id for page in pages] == ["erased", *names]
