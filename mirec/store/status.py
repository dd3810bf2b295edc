"""What the leader publishes for people: the open window, closed windows, and shares and prices over time."""

import asyncio
from collections.abc import Mapping, Sequence
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from mirec.allocation.windows import window_at
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.redis.leases import Write
from mirec.settings import FeedSettings
from mirec.store.counts import PartitionStore, Span, WindowCounts, parse_span, span_text
from mirec.store.data_loss import read_losses
from mirec.store.events import partition_counts
from mirec.store.feed import FeedStore
from mirec.wire.completeness import ChannelCompleteness, Completeness, Loss, Status, WindowSpan
from mirec.wire.status import EventTotals, FeedStatus, SeriesPoint
from mirec.wire.times import iso

KEPT_WINDOWS = 1000
SERIES_POINTS = 300
# The leader publishes at least once a second.
SILENT_AFTER_SECONDS = 3
_WINDOWS_PER_TURN = 10

# `recent` has a point a second. `window` is spaced to cover the latest window, or five short ones.
Series = Literal["recent", "window"]


class ChannelSnapshot(Struct):
    """A channel's bounds and price."""

    min_share: float = 0.0
    max_share: float = 1.0
    price: float = 0.0
    status: Status = "idle"
    projected_share: float | None = None


class WindowRecord(Struct):
    """`ended` comes before the span's end if a change of horizon cut the window short."""

    span: Span
    ended: float
    updated_at: float
    counts: WindowCounts = field(name="tally")
    channels: dict[str, ChannelSnapshot] = field(name="standings")


class Published(Struct):
    window: WindowRecord
    lag: float
    priced_at: float | None
    controllers: int
    totals: EventTotals


_PUBLISHED = VersionedCodec("the feed's status in Redis", Published)
_WINDOW = VersionedCodec("a closed window in Redis", WindowRecord)
_POINT = VersionedCodec("the series of shares in Redis", SeriesPoint)

_NEWEST_WINDOWS = Script("""#!lua flags=no-writes
local spans = redis.call('ZRANGE', KEYS[2], 0, ARGV[1] - 1, 'REV')
return #spans > 0 and redis.call('HMGET', KEYS[1], unpack(spans)) or {}
""")


async def read_status(store: FeedStore, feed: FeedSettings, *, now: float) -> FeedStatus:
    """`feed` is under its live bounds. While no controller runs, the counts stand and the lag grows."""
    stored = await read_published(store)
    losses = await read_losses(store)
    published = stored or await _before_any_controller(store, feed, now)
    silence = max(now - published.window.updated_at, 0.0) if stored else 0.0
    running = stored is not None and silence < SILENT_AFTER_SECONDS
    window = _as_of(published.window, feed, now)
    price_age = None if published.priced_at is None else round(max(now - published.priced_at, 0), 3)
    return FeedStatus(
        completeness=_completeness(store.name, window, published.lag + silence, losses),
        controller="running" if running else "silent" if stored else "never_seen",
        controllers=published.controllers if running else 0,
        price_age_seconds=price_age,
        positions={name: window.counts.positions.get(name, []) for name in feed.channels},
        events=published.totals,
        losses=losses,
    )


async def read_windows(store: FeedStore, *, limit: int = KEPT_WINDOWS) -> list[Completeness]:
    """Closed windows, newest first, each with the bounds that it closed under."""
    stored = await _NEWEST_WINDOWS(store.redis, _window_keys(store), min(max(limit, 1), KEPT_WINDOWS))
    losses = await read_losses(store)
    windows = []
    for index, record in enumerate(stored, 1):
        windows.append(_completeness(store.name, _WINDOW.unpack(record), 0.0, losses))
        # This runs on a ranker's loop, where pages must not wait for a long list.
        if index % _WINDOWS_PER_TURN == 0:
            await asyncio.sleep(0)
    return windows


async def read_series(store: FeedStore, series: Series) -> list[SeriesPoint]:
    """Oldest first."""
    stored = await call(store.redis, "LRANGE", store.key(f"series/{series}"), 0, -1)
    return [_POINT.unpack(point) for point in stored]


async def read_published(store: FeedStore) -> Published | None:
    stored = await call(store.redis, "GET", store.key("status"))
    return _PUBLISHED.unpack(stored) if stored else None


async def read_window_records(store: FeedStore) -> dict[Span, WindowRecord]:
    """Needs a redis-py client, which turns the reply into a dict; a multiplexed connection does not."""
    stored = await call(store.redis, "HGETALL", _window_keys(store)[0])
    return {parse_span(span): _WINDOW.unpack(record) for span, record in stored.items()}


def status_write(store: FeedStore, published: Published) -> Write:
    return "SET", store.key("status"), [_PUBLISHED.pack(published)]


def window_writes(store: FeedStore, changes: Mapping[Span, WindowRecord | None]) -> list[Write]:
    """None removes a window from the list."""
    records, order = _window_keys(store)
    writes: list[Write] = []
    for span, record in changes.items():
        name = span_text(span)
        if record is None:
            writes += [("HDEL", records, [name]), ("ZREM", order, [name])]
        else:
            writes += [("HSET", records, [name, _WINDOW.pack(record)]), ("ZADD", order, [record.ended, name])]
    return writes


def series_writes(store: FeedStore, series: Series, point: SeriesPoint) -> list[Write]:
    key = store.key(f"series/{series}")
    return [("RPUSH", key, [_POINT.pack(point)]), ("LTRIM", key, [-SERIES_POINTS, -1])]


def span_at(feed: FeedSettings, moment: float) -> Span:
    window = window_at(feed, moment)
    return round(window.start), round(window.end)


def channel_snapshots(feed: FeedSettings, known: Mapping[str, ChannelSnapshot]) -> dict[str, ChannelSnapshot]:
    """The feed's channels and bounds, with what else is known of each."""
    return {
        name: replace(
            known.get(name, ChannelSnapshot()), min_share=channel.min_share, max_share=channel.max_share
        )
        for name, channel in feed.channels.items()
    }


def _window_keys(store: FeedStore) -> list[str]:
    return [store.key("windows"), store.key("windows/order")]


async def _before_any_controller(store: FeedStore, feed: FeedSettings, now: float) -> Published:
    partitions = range((await partition_counts(store, feed))[-1])
    lag = max([(await PartitionStore(store, at).read_changes()).lag for at in partitions])
    span = span_at(feed, now)
    return Published(WindowRecord(span, span[1], span[0], WindowCounts(), {}), lag, None, 0, EventTotals())


def _as_of(window: WindowRecord, feed: FeedSettings, now: float) -> WindowRecord:
    """The window that is open now, under the bounds in force now, even before the leader sees either."""
    span = span_at(feed, max(now, window.updated_at))
    if span != window.span:
        prices = {name: ChannelSnapshot(price=standing.price) for name, standing in window.channels.items()}
        window = WindowRecord(span, span[1], window.updated_at, WindowCounts(), prices)
    return replace(window, channels=channel_snapshots(feed, window.channels))


def _completeness(feed_name: str, window: WindowRecord, lag: float, losses: Sequence[Loss]) -> Completeness:
    exposures = window.counts.exposures
    total = sum(exposures.values())
    span = WindowSpan(iso(window.span[0]), iso(window.ended))
    return Completeness(
        feed=feed_name,
        window=span,
        updated_at=iso(window.updated_at),
        lag_seconds=round(lag, 3),
        exposures=total,
        channels={
            name: _channel(standing, exposures.get(name, 0), window.counts.clicks.get(name, 0), total)
            for name, standing in window.channels.items()
        },
        removed_channels={name: count for name, count in exposures.items() if name not in window.channels},
        # Times in this one form sort as text.
        losses=[loss for loss in losses if span.start <= loss.at and (loss.since or "") < span.end],
    )


def _channel(standing: ChannelSnapshot, exposures: int, clicks: int, total: int) -> ChannelCompleteness:
    share = exposures / total if total else 0.0
    return ChannelCompleteness(
        exposures=exposures,
        share=share,
        min_share=standing.min_share,
        max_share=standing.max_share,
        completeness=share / standing.min_share if standing.min_share else None,
        price=standing.price,
        status=standing.status,
        projected_share=standing.projected_share,
        clicks=clicks,
        click_rate=clicks / exposures if exposures else None,
    )
