"""Joins events to their pages, whichever arrives first. It does no I/O and reads no clock."""

from collections.abc import Sequence

import polars as pl

from ingest.archiver.progress import Totals
from mirec.logs.tables import OUTCOME_SCHEMA
from mirec.store.pages import is_sampled
from mirec.wire.events import CheckedEvent

EVENT_SCHEMA = pl.Schema(
    {
        "request_id": pl.String(),
        "item_id": pl.String(),
        "type": pl.String(),
        "value": pl.Float64(),
        "arrived_ms": pl.Int64(),
    }
)
# The most events that may wait for their page. Beyond this the oldest are dropped early, so that a flood of
# orphans cannot exhaust memory.
MAX_WAITING = 500_000
# Each batch adds a chunk to the table of recent pages. Above this many, it is copied into one.
_MAX_CHUNKS = 64

_REQUEST_HASH = pl.col("request_id").hash().alias("request")
# What is kept in memory of each recent page. Hashing the ids brings it to about 80 bytes a page. The hashes
# are recomputed at every start, so they need not be stable.
RECENT_PAGE_COLUMNS = (
    _REQUEST_HASH,
    pl.col("timestamp_ms"),
    pl.col("logged_ms"),
    pl.col("shown").list.eval(pl.element().struct.field("item_id").hash() % 2**32).cast(pl.List(pl.UInt32)),
)


def event_rows(events: Sequence[CheckedEvent], *, arrived_ms: int) -> pl.DataFrame:
    """Convert events to a frame with EVENT_SCHEMA. `arrived_ms` is when they reached Redis."""
    columns = {
        "request_id": [event.request_id for event in events],
        "item_id": [event.item_id for event in events],
        "type": [event.type for event in events],
        "value": [event.value for event in events],
        "arrived_ms": [arrived_ms] * len(events),
    }
    return pl.DataFrame(columns, schema=EVENT_SCHEMA)


class Joiner:
    """Joins events to recent pages, holds the events whose page has not arrived, and updates `totals`."""

    def __init__(self, recent: pl.DataFrame, waiting: pl.DataFrame, totals: Totals) -> None:
        """`recent` holds the RECENT_PAGE_COLUMNS of the pages that may still receive events."""
        self._recent = recent
        self.waiting = waiting
        self._totals = totals

    def deduplicate_pages(self, pages: pl.DataFrame) -> pl.DataFrame:
        """Return the pages whose request id is new, and add them to the recent pages."""
        known = self._recent_pages_for(pages)["request"]
        fresh = pages.filter(pl.col("request_id").is_first_distinct() & ~_REQUEST_HASH.is_in(known.implode()))
        self._recent = pl.concat(
            [self._recent, fresh.select(RECENT_PAGE_COLUMNS)], rechunk=self._recent.n_chunks() > _MAX_CHUNKS
        )
        self._totals.pages += fresh.height
        self._totals.repeated_pages += pages.height - fresh.height
        return fresh

    def join_events(self, events: pl.DataFrame, *, log_sample: float) -> pl.DataFrame:
        """Join new and waiting events to the recent pages, and return the matches as outcome rows.

        An event whose page is unknown waits for it. An event for an item that its page did not show is
        dropped as an orphan.
        """
        events = pl.concat([self.waiting, events])
        events = events.group_by("request_id", "item_id", "type", maintain_order=True).agg(
            pl.col("value").max(), pl.col("arrived_ms").min()
        )
        joined = events.with_columns(_REQUEST_HASH).join(
            self._recent_pages_for(events).unique("request", keep="last"),
            "request",
            how="left",
            maintain_order="left",
        )
        unknown = pl.col("timestamp_ms").is_null()
        on_page = pl.col("shown").list.contains((pl.col("item_id").hash() % 2**32).cast(pl.UInt32))
        outcomes = joined.filter(~unknown & on_page).select(OUTCOME_SCHEMA.names())
        waiting = joined.filter(unknown).select(EVENT_SCHEMA.names())
        self._totals.events += outcomes.height
        # Waiting events count as orphans, so subtract those that an earlier call already counted.
        self._totals.orphan_events += events.height - outcomes.height - self.waiting.height
        if log_sample < 1:
            waiting = self._drop_unsampled(waiting, log_sample)
        self._set_waiting(waiting.tail(MAX_WAITING))
        return outcomes

    def expire(self, *, pages_before_ms: int, events_before_ms: int) -> None:
        """Drop the recent pages and waiting events that reached Redis before the given times."""
        # Filtering copies the whole table, so wait until more than 5% of it has expired.
        if (self._recent["logged_ms"] < pages_before_ms).sum() > self._recent.height // 20:
            self._recent = self._recent.filter(pl.col("logged_ms") >= pages_before_ms)
        self._set_waiting(self.waiting.filter(pl.col("arrived_ms") >= events_before_ms))

    def _drop_unsampled(self, events: pl.DataFrame, share: float) -> pl.DataFrame:
        """Drop the events of requests that `log_sample` left out, counting them as unsampled, not orphans."""
        requests = [request for request in events["request_id"].unique() if is_sampled(request, share)]
        sampled = events.filter(pl.col("request_id").is_in(pl.Series(requests, dtype=pl.String).implode()))
        self._totals.unsampled_events += events.height - sampled.height
        self._totals.orphan_events -= events.height - sampled.height
        return sampled

    def _recent_pages_for(self, rows: pl.DataFrame) -> pl.DataFrame:
        return self._recent.filter(pl.col("request").is_in(rows.select(_REQUEST_HASH)["request"].implode()))

    def _set_waiting(self, events: pl.DataFrame) -> None:
        self.waiting = events
        self._totals.waiting_events = events.height
