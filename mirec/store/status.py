"""The status that the leader publishes: the open window, closed windows, and shares and prices over time."""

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
from mirec.store.archivers import read_archive_status
from mirec.store.counts import PartitionStore, Span, WindowCounts, parse_span, span_text
from mirec.store.data_loss import read_losses
from mirec.store.events import register_partition_count
from mirec.store.feed import FeedStore
from mirec.wire.completeness import ChannelCompleteness, Completeness, Loss, Status, WindowSpan
from mirec.wire.status import EventTotals, FeedStatus, SeriesPoint
from mirec.wire.times import iso

# How many closed windows are kept, and how many points of each series.
KEPT_WINDOWS = 1000
SERIES_POINTS = 300
# The controller counts as silent once its status is this old. The leader publishes at least once a second.
SILENT_AFTER_SECONDS = 3
# Closed windows to decode between yields to the event loop.
_WINDOWS_PER_YIELD = 10
# The fields that a `ChannelSnapshot` takes from the settings.
_BOUND_FIELDS = ("min_share", "max_share", "min_total", "max_total", "cost")

# `recent` has a point a second. `window` is spaced to cover one horizon, or five minutes if that is longer.
SeriesSpan = Literal["recent", "window"]


class ChannelSnapshot(Struct):
    """A channel's or group's bounds, price, status and views at one moment."""

    min_share: float = 0.0
    max_share: float = 1.0
    price: float = 0.0
    status: Status = "idle"
    projected_share: float | None = None
    view_rate: float | None = None
    view_delay_seconds: float | None = None
    views_overdue: bool = False
    min_total: float = 0.0
    max_total: float | None = None
    cost: str | None = None
    projected_total: float | None = None
    cost_price: float | None = None
    # The part of the two totals that an experiment's arm has.
    part_of_totals: float = 1.0

    def bounds_only(self) -> "ChannelSnapshot":
        return ChannelSnapshot(**{name: getattr(self, name) for name in _BOUND_FIELDS})


class WindowRecord(Struct):
    """One window's counts, channels and groups, as stored for the open window and for each closed one.

    `ended` is the span's end, or earlier if a change of horizon cut the window short. Times are epoch
    seconds.
    """

    span: Span
    ended: float
    updated_at: float
    # `tally` and `standings` are the stored names of these two fields.
    counts: WindowCounts = field(name="tally")
    channels: dict[str, ChannelSnapshot] = field(name="standings")
    groups: dict[str, ChannelSnapshot] = {}


class PublishedStatus(Struct):
    """The feed's status as the leader last published it.

    `lag` is the age in seconds of the oldest uncounted event, `priced_at` the time of the last price update,
    and `controllers` the number that are running.
    """

    window: WindowRecord
    lag: float
    priced_at: float | None
    controllers: int
    totals: EventTotals


_PUBLISHED = VersionedCodec("the feed's status in Redis", PublishedStatus)
_WINDOW = VersionedCodec("a closed window in Redis", WindowRecord)
_POINT = VersionedCodec("the series of shares in Redis", SeriesPoint)

# Returns the records of up to `limit` closed windows, newest first.
_NEWEST_WINDOWS = Script("""#!lua flags=no-writes
local records_key = KEYS[1]
local order_key = KEYS[2]  -- Each window's span, scored by when it ended.
local limit = ARGV[1]

local spans = redis.call('ZRANGE', order_key, 0, limit - 1, 'REV')
return #spans > 0 and redis.call('HMGET', records_key, unpack(spans)) or {}
""")


async def read_status(store: FeedStore, feed: FeedSettings, *, now: float) -> FeedStatus:
    """Return the feed's current status. `feed` must have its live bounds applied.

    While no controller runs, the counts stay as they were last published and the lag grows.
    """
    stored = await read_published(store)
    losses = await read_losses(store)
    published = stored or await _initial_status(store, feed, now)
    status_age = max(now - published.window.updated_at, 0.0) if stored else 0.0
    running = stored is not None and status_age < SILENT_AFTER_SECONDS
    window = _open_window(published.window, feed, now)
    price_age = None if published.priced_at is None else round(max(now - published.priced_at, 0), 3)
    return FeedStatus(
        completeness=window_completeness(store.name, window, published.lag + status_age, losses),
        controller="running" if running else "silent" if stored else "never_seen",
        controllers=published.controllers if running else 0,
        price_age_seconds=price_age,
        positions={name: window.counts.positions.get(name, []) for name in feed.channels},
        events=published.totals,
        losses=losses,
        archive=await read_archive_status(store),
    )


async def read_windows(store: FeedStore, *, limit: int = KEPT_WINDOWS) -> list[Completeness]:
    """Return the closed windows, newest first, each with the bounds that it closed under."""
    stored = await _NEWEST_WINDOWS(store.redis, _window_keys(store), min(max(limit, 1), KEPT_WINDOWS))
    losses = await read_losses(store)
    windows = []
    for index, record in enumerate(stored, 1):
        windows.append(window_completeness(store.name, _WINDOW.unpack(record), 0.0, losses))
        # This runs on a ranker's event loop, so yield to keep a long list from delaying rank requests.
        if index % _WINDOWS_PER_YIELD == 0:
            await asyncio.sleep(0)
    return windows


async def read_series(store: FeedStore, series: SeriesSpan) -> list[SeriesPoint]:
    """Return the points of a series, oldest first."""
    stored = await call(store.redis, "LRANGE", store.key(f"series/{series}"), 0, -1)
    return [_POINT.unpack(point) for point in stored]


async def read_published(store: FeedStore) -> PublishedStatus | None:
    stored = await call(store.redis, "GET", store.key("status"))
    return _PUBLISHED.unpack(stored) if stored else None


async def read_window_records(store: FeedStore) -> dict[Span, WindowRecord]:
    """Return the records of all closed windows.

    Needs a redis-py client, which turns the reply into a dict; a multiplexed connection does not.
    """
    stored = await call(store.redis, "HGETALL", _window_keys(store)[0])
    return {parse_span(span): _WINDOW.unpack(record) for span, record in stored.items()}


def status_write(store: FeedStore, published: PublishedStatus) -> Write:
    return "SET", store.key("status"), [_PUBLISHED.pack(published)]


def window_writes(store: FeedStore, changes: Mapping[Span, WindowRecord | None]) -> list[Write]:
    """The writes that store or replace closed windows. A record of None deletes its window."""
    records_key, order_key = _window_keys(store)
    writes: list[Write] = []
    for span, record in changes.items():
        name = span_text(span)
        if record is None:
            writes += [("HDEL", records_key, [name]), ("ZREM", order_key, [name])]
        else:
            writes += [
                ("HSET", records_key, [name, _WINDOW.pack(record)]),
                ("ZADD", order_key, [record.ended, name]),
            ]
    return writes


def series_writes(store: FeedStore, series: SeriesSpan, point: SeriesPoint) -> list[Write]:
    """The writes that append a point to a series and drop the oldest beyond `SERIES_POINTS`."""
    key = store.key(f"series/{series}")
    return [("RPUSH", key, [_POINT.pack(point)]), ("LTRIM", key, [-SERIES_POINTS, -1])]


def span_at(feed: FeedSettings, moment: float) -> Span:
    """The span of the window that contains `moment`, which is in epoch seconds."""
    window = window_at(feed, moment)
    return round(window.start), round(window.end)


def with_bounds_of(
    feed: FeedSettings, known: Mapping[str, ChannelSnapshot]
) -> list[dict[str, ChannelSnapshot]]:
    """Snapshots of the feed's channels, and of its groups: bounds from `feed`, and all else from `known`."""
    return [
        {
            name: replace(
                known.get(name, ChannelSnapshot()), **{key: getattr(each, key) for key in _BOUND_FIELDS}
            )
            for name, each in table.items()
        }
        for table in (feed.channels, feed.groups)
    ]


def _window_keys(store: FeedStore) -> list[str]:
    return [store.key("windows"), store.key("windows/order")]


async def _initial_status(store: FeedStore, feed: FeedSettings, now: float) -> PublishedStatus:
    """The status before any controller has published one: an empty window, and the streams' lag."""
    partitions = range((await register_partition_count(store, feed))[-1])
    lag = max([(await PartitionStore(store, partition).read_changes()).lag for partition in partitions])
    span = span_at(feed, now)
    return PublishedStatus(
        WindowRecord(span, span[1], span[0], WindowCounts(), {}), lag, None, 0, EventTotals()
    )


def _open_window(window: WindowRecord, feed: FeedSettings, now: float) -> WindowRecord:
    """The window that is open now, under the current bounds, even if the leader has seen neither yet."""
    span = span_at(feed, max(now, window.updated_at))
    known = window.channels | window.groups
    if span != window.span:
        known = {
            name: replace(snapshot, status="idle", projected_share=None, projected_total=None)
            for name, snapshot in known.items()
        }
        window = WindowRecord(span, span[1], window.updated_at, WindowCounts(), {})
    channels, groups = with_bounds_of(feed, known)
    return replace(window, channels=channels, groups=groups)


def window_completeness(
    feed_name: str, window: WindowRecord, lag: float, losses: Sequence[Loss]
) -> Completeness:
    counts = window.counts
    exposures = counts.exposures
    total = sum(exposures.values())
    span = WindowSpan(iso(window.span[0]), iso(window.ended))
    # The losses that overlap the window. These ISO times all have one format, so they compare as text.
    losses = [loss for loss in losses if span.start <= loss.at and (loss.since or "") < span.end]
    if counts.late_exposures:
        detail = f"{counts.late_exposures:,} reports of exposures came after late_events, and were refused"
        losses.append(Loss("late", iso(window.updated_at), span.start, detail))
    return Completeness(
        feed=feed_name,
        window=span,
        updated_at=iso(window.updated_at),
        lag_seconds=round(lag, 3),
        exposures=total,
        channels={
            name: _channel_completeness(
                snapshot, exposures.get(name, 0), counts.clicks.get(name, 0), counts.cost_of(name), total
            )
            for name, snapshot in window.channels.items()
        },
        removed_channels={name: count for name, count in exposures.items() if name not in window.channels},
        losses=losses,
        groups={
            name: _channel_completeness(
                snapshot,
                counts.of_group(name),
                counts.of_group(name, clicks=True),
                counts.cost_of(name),
                total,
            )
            for name, snapshot in window.groups.items()
        },
    )


def _channel_completeness(
    snapshot: ChannelSnapshot, exposures: int, clicks: int, cost: float, window_exposures: int
) -> ChannelCompleteness:
    share = exposures / window_exposures if window_exposures else 0.0
    total = cost if snapshot.cost else exposures
    min_total = snapshot.part_of_totals * snapshot.min_total
    floors = (share, snapshot.min_share), (total, min_total)
    return ChannelCompleteness(
        exposures=exposures,
        share=share,
        min_share=snapshot.min_share,
        max_share=snapshot.max_share,
        completeness=min((reached / floor for reached, floor in floors if floor), default=None),
        price=snapshot.price,
        status=snapshot.status,
        projected_share=snapshot.projected_share,
        clicks=clicks,
        click_rate=clicks / exposures if exposures else None,
        view_rate=snapshot.view_rate,
        view_delay_seconds=snapshot.view_delay_seconds,
        views_overdue=snapshot.views_overdue,
        total=total,
        min_total=min_total,
        max_total=snapshot.max_total and snapshot.part_of_totals * snapshot.max_total,
        projected_total=snapshot.projected_total,
        cost=snapshot.cost,
        cost_price=snapshot.cost_price,
    )
