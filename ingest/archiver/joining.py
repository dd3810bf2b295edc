"""Joins events to their pages, whichever arrives first. It does no I/O and reads no clock."""

from collections.abc import Sequence

import polars as pl

from ingest.archiver.progress import ArchiveTotals
from mirec.logs.tables import OUTCOME_SCHEMA
from mirec.store.pages import is_sampled
from mirec.wire.events import CLICK, EXPOSURE, CheckedEvent

EVENT_SCHEMA = pl.Schema(
    {
        "request_id": pl.String(),
        "item_id": pl.String(),
        "type": pl.String(),
        "value": pl.Float64(),
        "arrived_ms": pl.Int64(),
        "stamped_ms": pl.Int64(),
        # For an action with no request id: its user, and its time again. Otherwise "" and 0.
        "user_id": pl.String(),
        "before_ms": pl.Int64(),
        # Whether it came with a client key, and so joins a history only once its page tells whose.
        "unverified": pl.Boolean(),
        # Whether the pages on disk have been searched for it.
        "searched": pl.Boolean(),
    }
)
# The columns of an event that decide its page.
PAGE_QUERY = ["request_id", "user_id", "before_ms", "item_id"]
# The most events that may wait for their page. Beyond this some are dropped early, so that a flood of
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
    """Convert events to a frame with EVENT_SCHEMA. `arrived_ms` is when the last of them reached Redis."""
    columns = {
        "request_id": [event.request_id for event in events],
        "item_id": [event.item_id for event in events],
        "type": [event.type for event in events],
        "value": [event.value for event in events],
        "arrived_ms": [arrived_ms] * len(events),
        "stamped_ms": [event.timestamp_ms for event in events],
        "user_id": ["" if event.request_id else event.user_id for event in events],
        "before_ms": [0 if event.request_id else event.timestamp_ms for event in events],
        "unverified": [event.is_unverified for event in events],
        "searched": [False] * len(events),
    }
    return pl.DataFrame(columns, schema=EVENT_SCHEMA)


def with_all_columns(events: pl.DataFrame) -> pl.DataFrame:
    """Add the columns that a file of waiting events lacks if the first release wrote it."""
    if "stamped_ms" in events.columns:
        return events
    defaults = {"user_id": "", "before_ms": 0, "unverified": False, "searched": False}
    literals = (pl.lit(value, EVENT_SCHEMA[name]).alias(name) for name, value in defaults.items())
    return events.with_columns(pl.col("arrived_ms").alias("stamped_ms"), *literals)


class LogJoiner:
    """Joins events to recent pages, holds the events whose page has not arrived, and updates `totals`."""

    def __init__(self, recent: pl.DataFrame, waiting: pl.DataFrame, totals: ArchiveTotals) -> None:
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

    def join_events(self, events: pl.DataFrame, *, log_sample: float, exposure_sample: float) -> pl.DataFrame:
        """Join new and waiting events to the recent pages, and return the matches as outcome rows.

        An event whose page is unknown waits for it, unless that page is not in the sample. Exposures are of
        recent pages, so theirs is the fraction that is being logged now. An event for an item that its page
        did not show is dropped as an orphan.
        """
        events = pl.concat([self.waiting, events])
        events = events.group_by(*PAGE_QUERY, "type", "unverified", maintain_order=True).agg(
            pl.col("value").max(), pl.col("arrived_ms", "stamped_ms").min(), pl.col("searched").all()
        )
        joined = events.with_columns(_REQUEST_HASH).join(
            self._recent_pages_for(events).unique("request", keep="last"),
            "request",
            how="left",
            maintain_order="left",
        )
        unknown = pl.col("timestamp_ms").is_null() | pl.col("unverified")
        on_page = pl.col("shown").list.contains((pl.col("item_id").hash() % 2**32).cast(pl.UInt32))
        outcomes = joined.filter(~unknown & on_page).select(OUTCOME_SCHEMA.names())
        waiting = joined.filter(unknown).select(EVENT_SCHEMA.names())
        self._totals.events += outcomes.height
        # Waiting events count as orphans, so subtract those that an earlier call already counted.
        self._totals.orphan_events += events.height - outcomes.height - self.waiting.height
        waiting = self._drop_unsampled(waiting, pl.col("type") == EXPOSURE, exposure_sample)
        waiting = self._drop_unsampled(waiting, pl.col("request_id") != "", log_sample)
        if waiting.height > MAX_WAITING:
            # Keep actions that may yet be found, such as late purchases, ahead of everything else.
            is_valuable = ~pl.col("searched") & ~pl.col("unverified") & (pl.col("type") != EXPOSURE)
            waiting = waiting.sort(is_valuable, "arrived_ms").tail(MAX_WAITING)
        self._set_waiting(waiting)
        return outcomes

    def unsearched(self, *, arrived_by_ms: int) -> pl.DataFrame:
        """The waiting events that arrived by this time, and that the disk has not been searched for."""
        return self.waiting.filter(~pl.col("searched") & (pl.col("arrived_ms") <= arrived_by_ms))

    def join_found(self, found: pl.DataFrame, *, window_ms: int) -> tuple[pl.DataFrame, list[CheckedEvent]]:
        """Join waiting events to the pages that `search_pages` found, if they came within `window_ms`.

        Return the outcome rows, and the unverified clicks with their pages' users.
        """
        joined = self.waiting.join(found, PAGE_QUERY).with_columns(request_id="page_request_id")
        in_time = joined.filter(pl.col("stamped_ms") - pl.col("logged_ms") <= window_ms)
        self._set_waiting(self.waiting.join(found, PAGE_QUERY, how="anti", maintain_order="left"))
        self._totals.orphan_events -= joined.height
        self._totals.events += in_time.height
        self._totals.late_events += joined.height - in_time.height
        verified = joined.filter("unverified", type=CLICK).select("item_id", "stamped_ms", "page_user_id")
        clicks = [
            CheckedEvent(CLICK, "", item_id, stamped_ms, user_id=user_id, time_is_estimated=True)
            for item_id, stamped_ms, user_id in verified.iter_rows()
        ]
        return in_time.select(OUTCOME_SCHEMA.names()), clicks

    def end_search(self, wanted: pl.DataFrame) -> None:
        """Note that the disk has no page for what is left of the `wanted` PAGE_QUERY rows.

        An event with a request id goes on waiting, since its page may yet come. One without is dropped.
        """
        marked = self.waiting.join(
            wanted.with_columns(ended=True), PAGE_QUERY, how="left", maintain_order="left"
        )
        marked = marked.with_columns(searched=pl.col("searched") | pl.col("ended").is_not_null())
        waiting = marked.remove(pl.col("searched") & (pl.col("request_id") == "")).drop("ended")
        self._totals.pageless_actions += marked.height - waiting.height
        self._totals.orphan_events -= marked.height - waiting.height
        self._set_waiting(waiting)

    def forget_users(self, erasures: pl.DataFrame) -> None:
        """Drop the waiting actions that name these users and came before their `erased_ms`."""
        waiting = self.waiting.join(erasures, "user_id", how="left", maintain_order="left")
        waiting = waiting.remove(pl.col("stamped_ms") <= pl.col("erased_ms")).drop("erased_ms")
        self._totals.orphan_events -= self.waiting.height - waiting.height
        self._set_waiting(waiting)

    def forget_pages(self, request_ids: pl.Series) -> None:
        """Drop erased pages from memory, so that their events bring nothing back."""
        self._recent = self._recent.remove(pl.col("request").is_in(request_ids.hash().implode()))

    def expire(self, *, pages_before_ms: int, events_before_ms: int) -> None:
        """Drop the recent pages and the searched events that reached Redis before these times."""
        # Filtering copies the whole table, so wait until more than 5% of it has expired.
        if (self._recent["logged_ms"] < pages_before_ms).sum() > self._recent.height // 20:
            self._recent = self._recent.filter(pl.col("logged_ms") >= pages_before_ms)
        self._set_waiting(self.waiting.remove(pl.col("searched") & (pl.col("arrived_ms") < events_before_ms)))

    def _drop_unsampled(self, events: pl.DataFrame, which: pl.Expr, share: float) -> pl.DataFrame:
        """Drop `which` events if their requests are not in the sample, and count them as unsampled."""
        if share >= 1:
            return events
        requests = [each for each in events.filter(which)["request_id"].unique() if is_sampled(each, share)]
        in_sample = pl.col("request_id").is_in(pl.Series(requests, dtype=pl.String).implode())
        sampled = events.filter(~which | in_sample)
        self._totals.unsampled_events += events.height - sampled.height
        self._totals.orphan_events -= events.height - sampled.height
        return sampled

    def _recent_pages_for(self, rows: pl.DataFrame) -> pl.DataFrame:
        return self._recent.filter(pl.col("request").is_in(rows.select(_REQUEST_HASH)["request"].implode()))

    def _set_waiting(self, events: pl.DataFrame) -> None:
        self.waiting = events
        self._totals.waiting_events = events.height
