import asyncio
import time

import polars as pl
import pytest

from ingest.archiver.runner import archive_once
from mirec.logs.folder import read_manifest, write_manifest
from mirec.logs.reading import read_pages
from mirec.logs.tables import PAGES, PageRows, write_batch
from mirec.redis.connection import connect
from mirec.redis.keys import Keys
from mirec.settings import load_settings
from mirec.store.erasures import Erasure, record_erasure
from mirec.store.events import append_events
from mirec.store.feed import FeedStore
from mirec.store.histories import erase_user
from mirec.store.pages import append_pages, brief_entry, packed_receipt, page_entry
from mirec.store.receipts import append_receipts
from mirec.wire.events import CheckedEvent
from tests.support.logged import logged_page, outcomes


class ArchivedFeed:
    """A test feed: appends pages and events to Redis as a ranker does, and reads back the archive."""

    def __init__(self, config):
        self.config = config
        self.settings = load_settings(config, environ={})
        self.keys = Keys(self.settings.namespace)
        self.logs = self.settings.archive_dir / "home"

    def with_redis(self, action):
        async def run():
            redis = connect(self.settings.redis_address, timeout=10)
            try:
                return await action(FeedStore(redis, self.keys, "home"), self.settings.feeds["home"])
            finally:
                await redis.aclose()

        return asyncio.run(run())

    def serve(self, *request_ids, age=0.0, padding=0, budget_bytes=2**28, **fields):
        served_ms = int((time.time() - age) * 1000)
        pages = [logged_page(name, served_ms, padding=padding, **fields) for name in request_ids]
        entries = list(map(page_entry, pages))
        self.with_redis(lambda store, feed: append_pages(store, feed, entries, budget_bytes=budget_bytes))

    def report(self, *events):
        """Append events, each given as (type, request id, item id) with an optional value."""
        now_ms = int(time.time() * 1000)
        checked = [CheckedEvent(*event[:3], now_ms, "videos", value=(*event, None)[3]) for event in events]
        self.with_redis(lambda store, feed: append_events(store, feed, checked))

    def report_checked(self, *actions):
        self.with_redis(lambda store, feed: append_events(store, feed, actions))

    def log(self, *pages, brief=False, **fields):
        """Store `ServedPage`s as a ranker does: their receipts, and their entries in the page stream."""

        def entry(feed, served):
            if brief:
                return brief_entry(feed, served)
            receipt = packed_receipt(feed, served)
            served_ms = int(served.served_at * 1000)
            return page_entry(
                logged_page(served.request_id, served_ms, user_id=served.user_id, receipt=receipt, **fields)
            )

        async def append(store, feed):
            await append_receipts(store, feed, "worker", lambda *_, is_retry: None, pages)
            await append_pages(store, feed, [entry(feed, each) for each in pages], budget_bytes=2**28)

        self.with_redis(append)

    def erase(self, user):
        erasure = Erasure(user, int(time.time() * 1000))

        async def erase(store, _):
            await record_erasure(store.redis, store.keys, erasure, keep_seconds=3600)
            await erase_user(store.redis, self.settings, user, now_ms=erasure.erased_ms)

        self.with_redis(erase)

    def everything_on_disk(self):
        return "".join(pl.read_parquet(path).write_json() for path in self.logs.rglob("*.parquet"))

    def archived_long_ago(self, days, *request_ids, **fields):
        """Put pages in the archive as if they had been served and archived that many days ago."""
        self.archive()
        served_ms = int((time.time() - days * 86400) * 1000)
        rows = PageRows()
        for name in request_ids:
            page = logged_page(name, served_ms, **fields)
            for slot in page.shown:
                slot.seen = False
            rows.add(page, logged_ms=served_ms)
        manifest = read_manifest(self.logs)
        manifest.batch += 1
        write_batch(self.logs, PAGES, rows.frame(), manifest.batch)
        write_manifest(self.logs, manifest)

    def archive(self):
        return asyncio.run(archive_once(self.settings))["home"]

    def archived(self):
        """Return each archived page's outcomes by request id."""
        pages = list(read_pages(self.logs)) if (self.logs / "logs.json").exists() else []
        by_request = {page.request_id: outcomes(page) for page in pages}
        assert len(by_request) == len(pages), "a page was doubled"
        return by_request


@pytest.fixture
def make_feed(valkey, write_settings):
    def make(feed="", archive="", name="mirec.toml"):
        text = f"""
            redis_url = "{valkey.url}"
            [archive]
            flush_interval = "50ms"
            {archive}
            [feeds.home]
            {feed}
            [feeds.home.channels.products]
            [feeds.home.channels.videos]
        """
        return ArchivedFeed(write_settings(text, name))

    return make


@pytest.fixture
def feed(make_feed):
    return make_feed()
