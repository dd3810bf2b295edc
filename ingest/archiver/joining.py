"""Finds each event's page, whichever came first. No I/O and no clock: times are passed in."""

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
# Beyond this many the oldest give up early, so that a flood of orphans cannot fill the memory.
MAX_WAITING = 500_000

_REQUEST = pl.col("request_id").hash().alias("request")
# Hashes keep a page at about 80 bytes. They are made anew at each start, so they need not be stable.
REMEMBERED = (
    _REQUEST,
    pl.col("timestamp_ms"),
    pl.col("logged_ms"),
    pl.col("shown").list.eval(pl.element().struct.field("item_id").hash() % 2**32).cast(pl.List(pl.UInt32)),
)


def event_rows(events: Sequence[CheckedEvent], *, arrived_ms: int) -> pl.DataFrame:
    columns = {
        "request_id": [event.request_id for event in events],
        "item_id": [event.item_id for event in events],
        "type": [event.type for event in events],
        "value": [event.value for event in events],
        "arrived_ms": [arrived_ms] * len(events),
    }
    return pl.DataFrame(columns, schema=EVENT_SCHEMA)


class Joiner:
    def __init__(self, recent: pl.DataFrame, waiting: pl.DataFrame, totals: Totals) -> None:
        """`recent` holds the REMEMBERED columns of the pages that events may still come for."""
        self._recent, self.waiting, self._totals = recent, waiting, totals

    def new_pages(self, pages: pl.DataFrame) -> pl.DataFrame:
        """Those whose request is not archived yet. They are remembered from here on."""
        known = self._recent_among(pages)["request"]
        fresh = pages.filter(pl.col("request_id").is_first_distinct() & ~_REQUEST.is_in(known.implode()))
        self._recent = pl.concat(
            [self._recent, fresh.select(REMEMBERED)], rechunk=self._recent.n_chunks() > 64
        )
        self._totals.pages += fresh.height
        self._totals.repeated_pages += pages.height - fresh.height
        return fresh

    def outcomes(self, events: pl.DataFrame, *, log_sample: float) -> pl.DataFrame:
        """Of these events and those that waited, the ones whose page is known. The rest wait."""
        events = pl.concat([self.waiting, events])
        events = events.group_by("request_id", "item_id", "type", maintain_order=True).agg(
            pl.col("value").max(), pl.col("arrived_ms").min()
        )
        joined = events.with_columns(_REQUEST).join(
            self._recent_among(events).unique("request", keep="last"),
            "request",
            how="left",
            maintain_order="left",
        )
        unknown = pl.col("timestamp_ms").is_null()
        on_page = pl.col("shown").list.contains((pl.col("item_id").hash() % 2**32).cast(pl.UInt32))
        outcomes = joined.filter(~unknown & on_page).select(OUTCOME_SCHEMA.names())
        waiting = joined.filter(unknown).select(EVENT_SCHEMA.names())
        self._totals.events += outcomes.height
        self._totals.orphan_events += events.height - outcomes.height - self.waiting.height
        if log_sample < 1:
            waiting = self._sampled(waiting, log_sample)
        self._keep_waiting(waiting.tail(MAX_WAITING))
        return outcomes

    def forget(self, *, pages_before_ms: int, events_before_ms: int) -> None:
        # Copying all that is remembered is worth it only once a good part can go.
        if (self._recent["logged_ms"] < pages_before_ms).sum() > self._recent.height // 20:
            self._recent = self._recent.filter(pl.col("logged_ms") >= pages_before_ms)
        self._keep_waiting(self.waiting.filter(pl.col("arrived_ms") >= events_before_ms))

    def _sampled(self, events: pl.DataFrame, share: float) -> pl.DataFrame:
        requests = [request for request in events["request_id"].unique() if is_sampled(request, share)]
        sampled = events.filter(pl.col("request_id").is_in(pl.Series(requests, dtype=pl.String).implode()))
        self._totals.unsampled_events += events.height - sampled.height
        self._totals.orphan_events -= events.height - sampled.height
        return sampled

    def _recent_among(self, rows: pl.DataFrame) -> pl.DataFrame:
        return self._recent.filter(pl.col("request").is_in(rows.select(_REQUEST)["request"].implode()))

    def _keep_waiting(self, events: pl.DataFrame) -> None:
        self.waiting = events
        self._totals.waiting_events = events.height
