"""The in-memory state of one ranker worker, shared by its routes and background jobs."""

import logging
import os
import secrets
import socket
import time
from functools import partial

from fastapi import Request

from mirec.allocation import Allocator
from mirec.allocation.receipts import ServedPage
from mirec.live import ItemEvidence
from mirec.page import PageRules
from mirec.redis.connection import connect, multiplexed
from mirec.redis.keys import Keys
from mirec.settings import FeedSettings, Settings
from mirec.store.feed import FeedStore
from mirec.store.pages import PageEntry, append_pages
from mirec.store.receipts import append_receipts
from mirec.store.served_slots import write_served_slots
from mirec.structured_log import FailureLog
from mirec.wire.decoding import clipped
from service.background.outbox import Outbox
from service.drift.samples import DriftSamples
from service.http.admission import AdmissionControl
from service.http.problems import Problem
from service.http.rate_limit import RateLimiter
from service.items.cache import ItemCache
from service.items.loader import ItemLoader
from service.metrics.worker import FeedMetrics
from service.model_history import ModelHistoryReader
from service.ranking.circuit_breaker import CircuitBreaker

_MEGABYTE = 2**20

logger = logging.getLogger(__name__)


class FeedState:
    """One feed's state on one worker: its settings, allocator, item cache, metrics and outboxes."""

    def __init__(self, store: FeedStore, settings: Settings, worker_id: str) -> None:
        self.store = store
        self.name = name = store.name
        self.settings = feed = settings.feeds[name]
        self.channels = list(feed.channels)
        self.channel_indices = {name: index for index, name in enumerate(feed.channels)}
        self.rules = PageRules.from_settings(feed)
        self.allocator = Allocator(feed, worker_id)
        # False while the latest attempt to read prices from Redis has failed.
        self.prices_readable = True
        # The cache also holds the bundle in use, so replacing it switches the model.
        self.item_cache = ItemCache(settings.serving.item_cache_mb * _MEGABYTE // len(settings.feeds), None)
        # The next bundle's cache while it is being filled. Changed items must be invalidated in it too.
        self.warming_item_cache: ItemCache | None = None
        # Why the bundle at the feed's path was refused, if it was.
        self.model_error: str | None = None
        # None until the feed has a model.
        self.drift_samples: DriftSamples | None = None
        # What live learning knows of the items, by model. Empty while that cannot be read from Redis.
        self.live_items: dict[str, ItemEvidence] = {}
        self.model_history = ModelHistoryReader(feed.model)
        self.model_failures = FailureLog(logger, "scoring with the model", feed=name)
        self.metrics = FeedMetrics(name)
        self.page_outbox: Outbox[PageEntry] = Outbox(
            f"pages of {name}",
            partial(append_pages, store, feed, budget_bytes=settings.serving.page_log_mb * _MEGABYTE),
            capacity_bytes=32 * _MEGABYTE,
            batch_size=16,
            dropped=self.metrics.dropped["pages"],
        )

        async def send_receipts(pages: list[ServedPage]) -> None:
            if settings.takes_client_events:
                await write_served_slots(store, feed, pages)
            await append_receipts(store, feed, worker_id, self.allocator.stored, pages)

        self.receipt_outbox: Outbox[ServedPage] = Outbox(
            f"receipts of {name}",
            send_receipts,
            capacity_bytes=32 * _MEGABYTE,
            batch_size=50,
            # Where served items are counted, a lost receipt is a page of lost exposures.
            dropped=self.metrics.dropped["exposures" if feed.count == "served" else "receipts"],
            count=lambda page: len(page.item_ids) if feed.count == "served" else 1,
        )

    @property
    def model_id(self) -> str | None:
        return self.item_cache.bundle.id if self.item_cache.bundle else None

    def apply_bounds(self, feed: FeedSettings) -> None:
        """Switch to settings that differ from the current ones only in their floors and caps."""
        self.settings = feed
        self.allocator.set_feed(feed, time.time())


class WorkerState:
    """One worker's state: its feeds, and the Redis connections and other resources that they share."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        # The random suffix is needed because containers often share a host name and a process id.
        self.worker_id = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(2)}"
        self.keys = Keys(settings.namespace)
        self.redis = connect(settings.redis_address)
        # Carries events, page logs and reports.
        self.writing_redis = multiplexed(self.redis)
        # A separate connection, so that ranking never waits behind a burst of those writes.
        self.ranking_redis = multiplexed(
            connect(settings.redis_address, timeout=max(1, settings.serving.redis_deadline))
        )
        self.circuit_breaker = CircuitBreaker(settings.serving.redis_deadline)
        self.admission = AdmissionControl(settings.serving.max_queue)
        self.client_limiter = RateLimiter(settings.limits.client_events, settings.client_address_header)
        self.feeds = {
            name: FeedState(FeedStore(self.writing_redis, self.keys, name), settings, self.worker_id)
            for name in settings.feeds
        }
        self.item_loader = ItemLoader(self.keys, self._item_caches)
        # Set at shutdown, to make the readiness probe fail.
        self.draining = False

    def get_feed(self, name: str) -> FeedState:
        """Return the named feed, or raise a 404 `Problem`."""
        if name not in self.feeds:
            raise Problem(404, f"unknown feed {clipped(name)!r}", "feed")
        return self.feeds[name]

    def _item_caches(self) -> list[ItemCache]:
        return [
            cache
            for feed in self.feeds.values()
            for cache in (feed.item_cache, feed.warming_item_cache)
            if cache
        ]


def worker_state(request: Request) -> WorkerState:
    """Return the state of the worker that is handling `request`."""
    worker: WorkerState = request.app.state["worker"]
    return worker
