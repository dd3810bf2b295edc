"""The in-memory state of one ranker worker, shared by its routes and background jobs."""

import os
import secrets
import socket

from fastapi import Request

from mirec.redis.connection import connect, multiplexed
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.feed import FeedStore
from mirec.wire.decoding import clipped
from service.config import feed_config
from service.http.admission import AdmissionControl
from service.http.problems import Problem
from service.http.rate_limit import RateLimiter
from service.items.cache import ItemCache
from service.items.loader import ItemLoader
from service.request.inline_features import ValidFeatures
from service.resources import FeedResources
from service.store.circuit_breaker import CircuitBreaker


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
            name: FeedResources(FeedStore(self.writing_redis, self.keys, name), settings, self.worker_id)
            for name in settings.feeds
        }
        # By feed. A live change replaces the feed's entry.
        self.configs = {name: feed_config(name, feed) for name, feed in settings.feeds.items()}
        self.valid_features = ValidFeatures()
        self.item_loader = ItemLoader(self.keys, self._item_caches, self._prefetch_usage)
        # Set at shutdown, to make the readiness probe fail.
        self.draining = False

    def get_feed(self, name: str) -> FeedResources:
        """Return the named feed, or raise a 404 `Problem`."""
        if name not in self.feeds:
            raise Problem(404, f"unknown feed {clipped(name)!r}", "feed")
        return self.feeds[name]

    def _prefetch_usage(self, features: list[bytes]) -> None:
        for feed in self.feeds.values():
            if feed.usage:
                feed.usage.prefetch(features)

    def _item_caches(self) -> list[ItemCache]:
        return [
            cache
            for feed in self.feeds.values()
            for model in feed.models.values()
            for cache in (model.item_cache, model.warming_item_cache)
            if cache
        ]


def worker_state(request: Request) -> WorkerState:
    """Return the state of the worker that is handling `request`."""
    worker: WorkerState = request.app.state["worker"]
    return worker
