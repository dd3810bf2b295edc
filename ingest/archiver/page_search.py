"""Finds on disk the pages of events that the pages in memory cannot place.

Those are events of older pages, and actions that name a user in place of a page. One pass over the pages'
small columns serves any number of events, so it needs no index, and memory does not grow with the archive.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import polars as pl

from ingest.archiver.joining import PAGE_QUERY
from ingest.archiver.scanning import file_groups, query
from mirec.logs.folder import day_folders, day_name
from mirec.logs.tables import PAGES

# An action stamped in whole seconds can seem to come this long before its page.
_ROUNDING_MS = 1000


def search_pages(folder: Path, wanted: pl.DataFrame, *, since_ms: int) -> Iterator[pl.DataFrame | None]:
    """Search the days from that of `since_ms` on, newest first, for each of the `wanted` PAGE_QUERY rows.

    After each day, yield the rows that it answers, with the `page_request_id`, `page_user_id`, `timestamp_ms`
    and `logged_ms` of the latest page that showed the item. Yield None after each smaller piece of work.
    """
    for day in reversed(day_folders(folder)):
        if wanted.is_empty() or day.name < day_name(max(since_ms, 0)):
            return
        found = None
        for parts in file_groups(day, PAGES):
            for slots in query(parts, partial(_slots_of_interest, wanted=wanted)):
                if slots.height:
                    matches = _matches(wanted, slots)
                    found = _latest(matches if found is None else pl.concat([found, matches]))
            yield None
        if found is not None:
            wanted = wanted.join(found, PAGE_QUERY, how="anti")
            yield found


def _slots_of_interest(pages: pl.LazyFrame, wanted: pl.DataFrame) -> pl.LazyFrame:
    """One row for each slot of the pages that have a wanted request id or user."""
    return (
        pages.filter(
            pl.col("request_id").is_in(wanted["request_id"].implode())
            | pl.col("user_id").is_in(wanted["user_id"].implode())
        )
        .select(
            "timestamp_ms",
            "logged_ms",
            page_request_id="request_id",
            page_user_id="user_id",
            item_id=pl.col("shown").list.eval(pl.element().struct.field("item_id")),
        )
        .explode("item_id")
    )


def _matches(wanted: pl.DataFrame, slots: pl.DataFrame) -> pl.DataFrame:
    by_request = wanted.join(slots.with_columns(request_id="page_request_id"), ["request_id", "item_id"])
    by_user = wanted.join(slots.with_columns(user_id="page_user_id"), ["user_id", "item_id"])
    served_ms = pl.min_horizontal("timestamp_ms", "logged_ms")
    return pl.concat([by_request, by_user.filter(served_ms <= pl.col("before_ms") + _ROUNDING_MS)])


def _latest(matches: pl.DataFrame) -> pl.DataFrame:
    return matches.sort("timestamp_ms", "logged_ms").unique(PAGE_QUERY, keep="last")
