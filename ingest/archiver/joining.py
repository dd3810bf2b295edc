"""Joins events to their pages, whichever arrives first. It does no I/O and reads no clock."""

from collections.abc import Sequence

import polars as pl

from ingest.archiver.progress import ArchiveTotals
from mirec.logs.tables import OUTCOME_SCHEMA
from mirec.parsing.times import LATEST_MS
from mirec.store.pages import is_sampled
from mirec.wire.events import EXPOSURE, CheckedEvent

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
        # Whether it named a user. The id is not kept with a request id, since the page tells whose it is.
        "names_user": pl.Boolean(),
        # As in `CheckedEvent`.
        "channel": pl.String(),
        "needs_page": pl.Boolean(),
        "is_undated": pl.Boolean(),
        "time_is_estimated": pl.Boolean(),
    }
)
# The columns of an event that decide its page.
PAGE_QUERY = ["request_id", "user_id", "before_ms", "item_id"]
# The columns that tell one report from another. An action's values stay apart, because the controller may
# have joined some of them itself.
_REPORT = [*PAGE_QUERY, "type", "value", "unverified"]
# When a page was served, or earlier. A request may bring its own `timestamp_ms`.
SERVED_MS = pl.min_horizontal("timestamp_ms", "logged_ms")
# The most events that may wait for their page. Beyond this some are dropped early, so that a flood of
# orphans cannot exhaust memory.
MAX_WAITING = 500_000
# Each batch adds a chunk to the table of recent pages. Above this many, it is copied into one.
_MAX_CHUNKS = 64
# The values of the columns that a release's file of waiting events may lack.
_DEFAULTS = {
    "user_id": "",
    "before_ms": 0,
    "unverified": False,
    "searched": False,
    "names_user": False,
    "channel": None,
    "needs_page": True,
    "is_undated": False,
    "time_is_estimated": True,
}
# The rows that the joiner gives: outcomes, each with whether its page is a brief one.
_OUTCOME_COLUMNS = [*OUTCOME_SCHEMA.names(), "is_brief"]

_REQUEST_HASH = pl.col("request_id").hash().alias("request")
# What is kept in memory of each recent page. Hashing the ids brings it to about 80 bytes a page. The hashes
# are recomputed at every start, so they need not be stable.
RECENT_PAGE_COLUMNS = (
    _REQUEST_HASH,
    pl.col("timestamp_ms"),
    pl.col("logged_ms"),
    pl.col("is_brief"),
    pl.col("shown").list.eval(pl.element().struct.field("item_id").hash() % 2**32).cast(pl.List(pl.UInt32)),
)


def event_rows(events: Sequence[CheckedEvent], arrived_ms: Sequence[int]) -> pl.DataFrame:
    """Convert events to a frame with EVENT_SCHEMA. `arrived_ms` is when each reached Redis."""
    columns = {
        "request_id": [event.request_id for event in events],
        "item_id": [event.item_id for event in events],
        "type": [event.type for event in events],
        "value": [event.value for event in events],
        "arrived_ms": arrived_ms,
        "stamped_ms": [event.timestamp_ms for event in events],
        "user_id": ["" if event.request_id else event.user_id for event in events],
        "before_ms": [0 if event.request_id else event.timestamp_ms for event in events],
        "unverified": [event.is_unverified for event in events],
        "searched": [False] * len(events),
        "names_user": [event.user_id is not None for event in events],
        "channel": [event.channel for event in events],
        "needs_page": [event.needs_page for event in events],
        "is_undated": [event.is_undated for event in events],
        "time_is_estimated": [event.time_is_estimated for event in events],
    }
    return pl.DataFrame(columns, schema=EVENT_SCHEMA)


def with_all_columns(events: pl.DataFrame) -> pl.DataFrame:
    """Add the columns that a file of waiting events lacks if an earlier release wrote it."""
    defaults = {name: pl.lit(value, EVENT_SCHEMA[name]) for name, value in _DEFAULTS.items()}
    defaults["stamped_ms"] = pl.col("arrived_ms")
    return events.select(name if name in events else defaults[name].alias(name) for name in EVENT_SCHEMA)


class LogJoiner:
    """Joins events to recent pages, holds the events whose page has not arrived, and updates `totals`."""

    def __init__(
        self, recent: pl.DataFrame, waiting: pl.DataFrame, totals: ArchiveTotals, *, prompt_ms: int
    ) -> None:
        """`recent` holds the RECENT_PAGE_COLUMNS of the pages that may still receive events.

        An action that arrives within `prompt_ms` of its page is surely one that the controller has joined.
        """
        self._recent = recent
        self._prompt_ms = prompt_ms
        self.waiting = waiting
        self._totals = totals

    def deduplicate_pages(self, pages: pl.DataFrame) -> pl.DataFrame:
        """Return the pages whose request id is new, and add them to the recent pages."""
        known = self._recent_pages_for(pages)["request"]
        fresh = pages.filter(pl.col("request_id").is_first_distinct() & ~_REQUEST_HASH.is_in(known.implode()))
        self._recent = pl.concat(
            [self._recent, fresh.select(RECENT_PAGE_COLUMNS)], rechunk=self._recent.n_chunks() > _MAX_CHUNKS
        )
        self._totals.pages += _count_whole(fresh)
        self._totals.repeated_pages += _count_whole(pages) - _count_whole(fresh)
        return fresh

    def join_events(self, events: pl.DataFrame, *, log_sample: float, exposure_sample: float) -> pl.DataFrame:
        """Join new and waiting events to the recent pages, and return the matches as outcome rows.

        An event whose page is unknown waits for it, unless that page is not in the sample. Exposures are of
        recent pages, so theirs is the fraction that is being logged now. An event for an item that its page
        did not show is dropped as an orphan. A late or unverified action waits for the search, because only
        the files have its page's receipt and user, and its earlier outcomes.
        """
        events = pl.concat([self.waiting, events]).unique(_REPORT, keep="first", maintain_order=True)
        joined = events.with_columns(_REQUEST_HASH).join(
            self._recent_pages_for(events).unique("request", keep="last"),
            "request",
            how="left",
            maintain_order="left",
        )
        unknown = pl.col("timestamp_ms").is_null()
        is_late = (pl.col("type") != EXPOSURE) & (pl.col("arrived_ms") - SERVED_MS > self._prompt_ms)
        needs_files = is_late | pl.col("unverified")
        on_page = pl.col("shown").list.contains((pl.col("item_id").hash() % 2**32).cast(pl.UInt32))
        outcomes = joined.filter(~unknown & on_page & ~needs_files).select(_OUTCOME_COLUMNS)
        waiting = joined.filter(unknown | (on_page & needs_files))
        # An event whose page has come since the last search is searched for again.
        waiting = waiting.with_columns(pl.col("searched") & unknown).select(EVENT_SCHEMA.names())
        self._count_joined(outcomes)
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

    def oldest_recent_page_ms(self, events: pl.DataFrame) -> int:
        """The earliest timestamp among these events' pages in memory, or a time after every page."""
        return min(self._recent_pages_for(events)["timestamp_ms"], default=LATEST_MS)

    def events_of(self, matches: pl.DataFrame, *, window_ms: int) -> pl.DataFrame:
        """The waiting events that the search has matched, in order of arrival, with their pages' columns.

        `in_time` tells whether each happened within `window_ms` of its page.
        """
        events = self.waiting.join(matches, PAGE_QUERY, maintain_order="left")
        return events.sort("arrived_ms", maintain_order=True).with_columns(
            in_time=pl.col("stamped_ms") - pl.col("logged_ms") <= window_ms
        )

    def join_found(self, events: pl.DataFrame) -> pl.DataFrame:
        """Take the result of `events_of` out of the waiting events, and return it as outcome rows."""
        in_time = events.filter("in_time").with_columns(request_id="page_request_id")
        self._set_waiting(self.waiting.join(events, PAGE_QUERY, how="anti", maintain_order="left"))
        self._totals.orphan_events -= events.height
        self._totals.late_events += events.height - in_time.height
        self._count_joined(in_time)
        return in_time.select(_OUTCOME_COLUMNS)

    def end_search(self, searched: pl.DataFrame) -> None:
        """Note that the disk has no page for those of the `searched` events that are still waiting.

        An event with a request id goes on waiting, since its page may yet come. One without is dropped.
        """
        same = [*_REPORT, "arrived_ms"]
        marked = self.waiting.join(
            searched.select(*same, ended=True), same, how="left", nulls_equal=True, maintain_order="left"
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

    def _count_joined(self, outcomes: pl.DataFrame) -> None:
        self._totals.events += _count_whole(outcomes)
        self._totals.unsampled_events += outcomes.height - _count_whole(outcomes)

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


def _count_whole(rows: pl.DataFrame) -> int:
    """How many rows are of pages that were logged whole."""
    return rows.height - int(rows["is_brief"].sum())
