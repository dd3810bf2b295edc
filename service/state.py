"""The state of one ranker worker."""

import logging
import os
import secrets
import socket
from functools import partial

from fastapi import Request

from mirec.allocation import Allocator
from mirec.page import PageRules
from mirec.redis.connection import connect, multiplexed
from mirec.redis.keys import Keys
from mirec.settings import FeedSettings, Settings
from mirec.store.events import append_events
from mirec.store.feed import FeedStore
from mirec.store.pages import PageEntry, append_pages
from mirec.structured_log import FailureLog
from mirec.wire.decoding import clipped
from mirec.wire.events import CheckedEvent
from service.background.outbox import Outbox
from service.http.admission import Admission
from service.http.problems import Problem
from service.items.cache import ItemCache
from service.items.loader import ItemLoader
from service.metrics.worker import FeedMetrics
from service.ranking.batcher import ScoringBatcher
from service.ranking.circuit_breaker import CircuitBreaker

MEGABYTE = 2**20

logger = logging.getLogger(__name__)


class FeedState:
    def __init__(self, store: FeedStore, settings: Settings, worker_id: str) -> None:
        self.store = store
        self.name = name = store.name
        self.settings = feed = settings.feeds[name]
        self.channels = list(feed.channels)
        self.channel_numbers = {name: number for number, name in enumerate(feed.channels)}
        self.rules = PageRules.from_settings(feed)
        self.allocator = Allocator(feed, worker_id)
        self.prices_readable = True
        self.cache = ItemCache(settings.serving.item_cache_mb * MEGABYTE // len(settings.feeds), None)
        # The next bundle's cache, which must hear of changed items while it fills.
        self.warming_cache: ItemCache | None = None
        # Why the bundle now at the feed's path is not the one in use.
        self.model_error: str | None = None
        self.model_failures = FailureLog(logger, "scoring with the model", feed=name)
        self.metrics = FeedMetrics(name)
        self.pages: Outbox[PageEntry] = Outbox(
            f"pages of {name}",
            partial(append_pages, store, feed, budget_bytes=settings.serving.page_log_mb * MEGABYTE),
            capacity_bytes=32 * MEGABYTE,
            batch=8,
            dropped=self.metrics.dropped["pages"],
        )
        self.exposures: Outbox[CheckedEvent] = Outbox(
            f"exposures of {name}",
            partial(append_events, store, feed),
            capacity_bytes=32 * MEGABYTE,
            batch=1000,
            dropped=self.metrics.dropped["exposures"],
        )

    @property
    def model_id(self) -> str | None:
        return self.cache.bundle.id if self.cache.bundle else None

    def apply_bounds(self, feed: FeedSettings) -> None:
        self.settings = feed
        self.allocator.set_feed(feed)


class WorkerState:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # Containers often share a host name and a process id.
        self.worker_id = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self.keys = Keys(settings.namespace)
        self.redis = connect(settings.redis_address)
        # For events, logs and reports.
        self.writing_redis = multiplexed(self.redis)
        # Apart, so that ranking never waits behind a flood of those.
        self.ranking_redis = multiplexed(
            connect(settings.redis_address, timeout=max(1, settings.serving.redis_deadline))
        )
        self.circuit_breaker = CircuitBreaker(settings.serving.redis_deadline)
        self.admission = Admission(settings.serving.max_queue)
        self.batcher = ScoringBatcher()
        self.feeds = {
            name: FeedState(FeedStore(self.writing_redis, self.keys, name), settings, self.worker_id)
            for name in settings.feeds
        }
        self.items = ItemLoader(self.keys, self._caches)
        self.draining = False

    def feed(self, name: str) -> FeedState:
        if name not in self.feeds:
            raise Problem(404, f"unknown feed {clipped(name)!r}", "feed")
        return self.feeds[name]

    def _caches(self) -> list[ItemCache]:
        return [cache for feed in self.feeds.values() for cache in (feed.cache, feed.warming_cache) if cache]


def worker_state(request: Request) -> WorkerState:
    worker: WorkerState = request.app.state.worker
    return worker
