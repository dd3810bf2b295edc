"""Publishes a feed's status in Redis as its leader would, for tests that run no controller."""

import time

from mirec.redis.keys import Keys
from mirec.settings import FeedSettings
from mirec.store.counts import WindowCounts
from mirec.store.feed import FeedStore
from mirec.store.status import PublishedStatus, WindowRecord, span_at, status_write
from mirec.wire.status import EventTotals


def publish_status(valkey, feed, snapshots):
    """Publish an empty window with these snapshots by channel, for a feed with the default horizon."""
    now = time.time()
    span = span_at(FeedSettings(channels={name: {} for name in snapshots}), now)
    window = WindowRecord(span, span[1], now, WindowCounts(), snapshots)
    published = PublishedStatus(window, lag=0.0, priced_at=now, controllers=1, totals=EventTotals())
    command, key, arguments = status_write(FeedStore(valkey.client, Keys("mirec"), feed), published)
    valkey.client.execute_command(command, key, *arguments)
