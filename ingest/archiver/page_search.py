"""Finds on disk the pages of events that the pages in memory cannot place.

Those are late actions, events of older pages, and actions that name a user in place of a page. One pass over
the pages' small columns serves any number of events, so it needs no index, and memory does not grow with the
archive.
"""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import msgspec
import polars as pl

from ingest.archiver.joining import PAGE_QUERY, SERVED_MS
from ingest.archiver.scanning import file_groups, query
from mirec.logs.folder import Part, day_folders, day_name
from mirec.logs.records import LoggedPage
from mirec.logs.tables import BRIEF_PAGES, OUTCOME_SCHEMA, OUTCOME_TABLES, PAGE_TABLES

# An action stamped in whole seconds can seem to come this long before its page.
_ROUNDING_MS = 1000

_decode = msgspec.json.Decoder(LoggedPage).decode
# Brief pages by their timestamps and request ids.
_Pages = dict[tuple[int, str], LoggedPage]


class DayMatches(NamedTuple):
    """What one day's files hold for the events that are searched for."""

    # PAGE_QUERY rows, with the `page_request_id`, `page_user_id`, `timestamp_ms`, `logged_ms` and `is_brief`
    # of the latest page that showed the item.
    matches: pl.DataFrame
    # Those pages, less any that are damaged.
    pages: _Pages
    # The outcomes that those pages have so far.
    outcomes: pl.DataFrame


def search_pages(folder: Path, wanted: pl.DataFrame, *, since_ms: int) -> Iterator[DayMatches | None]:
    """Search the days from that of `since_ms` on, newest first, for each of the `wanted` PAGE_QUERY rows.

    Yield what each day has, if anything, and None after each smaller piece of work.
    """
    for day in reversed(day_folders(folder)):
        if wanted.is_empty() or day.name < day_name(max(since_ms, 0)):
            return
        if found := (yield from _search_day(day, wanted)):
            wanted = wanted.join(found.matches, PAGE_QUERY, how="anti")
            yield found


def _search_day(day: Path, wanted: pl.DataFrame) -> Generator[None, None, DayMatches | None]:
    found = None
    pages: _Pages = {}
    for table in PAGE_TABLES:
        for parts in file_groups(day, table):
            for slots in filter(len, query(parts, partial(_slots_of_interest, wanted=wanted))):
                matches = _matches(wanted, slots).with_columns(is_brief=table == BRIEF_PAGES)
                found = _latest(matches if found is None else pl.concat([found, matches]))
                pages |= _load_pages(parts, matches.join(found, [*PAGE_QUERY, "timestamp_ms"], how="semi"))
            yield None
    if found is None or found.is_empty():
        return None
    outcomes = [OUTCOME_SCHEMA.to_frame()]
    for table in OUTCOME_TABLES:
        for parts in file_groups(day, table):
            outcomes += query(parts, partial(_rows_of, matches=found))
            yield None
    return DayMatches(found, pages, pl.concat(outcomes))


def _load_pages(parts: Sequence[Part], matches: pl.DataFrame) -> _Pages:
    """Read the matched pages a file at a time, since whole pages are large."""
    pages = {}
    for part in parts if matches.height else ():
        for rows in query([part], lambda rows: _rows_of(rows, matches).select("page")):
            for text in rows["page"]:
                with suppress(msgspec.DecodeError, LookupError):
                    page = _decode(text).brief()
                    pages[page.timestamp_ms, page.request_id] = page
    return pages


def _rows_of(rows: pl.LazyFrame, matches: pl.DataFrame) -> pl.LazyFrame:
    """The rows of the matched pages. The range of times lets polars skip row groups unread."""
    times = matches["timestamp_ms"]
    return rows.filter(
        pl.col("timestamp_ms").is_between(min(times), max(times)),
        pl.col("request_id").is_in(matches["page_request_id"].implode()),
    )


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
    return pl.concat([by_request, by_user.filter(pl.col("before_ms") + _ROUNDING_MS >= SERVED_MS)])


def _latest(matches: pl.DataFrame) -> pl.DataFrame:
    return matches.sort("timestamp_ms", "logged_ms").unique(PAGE_QUERY, keep="last")
