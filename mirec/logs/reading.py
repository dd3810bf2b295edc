"""Reads a log folder's pages, joined with their outcomes. It is safe while the archiver is writing."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec
import polars as pl

from mirec.errors import InvalidInputError
from mirec.logs.folder import DAY_MS, Part, day_folders, day_start_ms, find_logs, live_parts, read_manifest
from mirec.logs.records import LoggedPage
from mirec.logs.tables import (
    BATCH_BYTES,
    OUTCOMES,
    PAGES,
    FileGoneError,
    deduplicate_outcomes,
    scan,
    translate_read_errors,
)
from mirec.wire.events import EXPOSURE

_decode = msgspec.json.Decoder(LoggedPage).decode
# Maps a page's (timestamp_ms, request_id) to its events, each an (item_id, type, value).
_Outcomes = dict[tuple[int, str], list[tuple[str, str, float | None]]]
# How many times a folder is listed again while waiting for two listings to agree.
_MAX_LISTINGS = 20


class TimeRange(NamedTuple):
    """The times from `since_ms` up to, but not including, `until_ms`. By default, all times."""

    since_ms: int = -(2**62)
    until_ms: int = 2**62


ALL_TIME = TimeRange()


def read_pages(folder: Path, span: TimeRange = ALL_TIME) -> Iterator[LoggedPage]:
    """Stream the pages in time order, with their outcomes filled in.

    Memory holds one chunk of pages, plus a few bytes for each page of the current day.
    """
    folder = find_logs(folder)
    committed = read_manifest(folder).batch
    return (page for day in _days(folder, span) for page in _read_day(day, committed, span))


def count_pages(folder: Path, span: TimeRange = ALL_TIME) -> int:
    folder = find_logs(folder)
    committed = read_manifest(folder).batch
    return sum(_count_day(day, committed, span) for day in _days(folder, span))


def _days(folder: Path, span: TimeRange) -> list[Path]:
    return [day for day in day_folders(folder) if span.since_ms - DAY_MS < day_start_ms(day) < span.until_ms]


def _within(span: TimeRange) -> pl.Expr:
    return pl.col("timestamp_ms").is_between(*span, closed="left")


def _count_day(day: Path, committed: int, span: TimeRange) -> int:
    while True:
        try:
            count = 0
            for part in _stable_parts(day, PAGES, committed):
                with translate_read_errors(part):
                    count += scan([part]).filter(_within(span)).select(pl.len()).collect().item()
            return count
        except FileGoneError:
            continue


def _read_day(day: Path, committed: int, span: TimeRange) -> Iterator[LoggedPage]:
    """Yield each of a day's pages once, even if the archiver merges or rewrites its files during the read.

    When a file changes, reading restarts at the latest timestamp reached, and skips the pages already
    yielded with that timestamp.
    """
    latest_ms = span.since_ms
    yielded_at_latest: set[str] = set()
    skip_ids: set[str] = set()
    while True:
        try:
            for page in _joined_pages(day, committed, span._replace(since_ms=latest_ms)):
                if page.timestamp_ms > latest_ms:
                    latest_ms = page.timestamp_ms
                    yielded_at_latest = set()
                    skip_ids = set()
                if page.request_id not in skip_ids:
                    yielded_at_latest.add(page.request_id)
                    yield page
            return
        except FileGoneError:
            skip_ids = yielded_at_latest.copy()


def _joined_pages(day: Path, committed: int, span: TimeRange) -> Iterator[LoggedPage]:
    parts = _stable_parts(day, PAGES, committed)
    if not parts:
        return
    versions = {part: _version(part) for part in parts}
    spans = {part: _time_span(part) for part in _stable_parts(day, OUTCOMES, committed)}
    for chunk in _plan_chunks(parts, span):
        first_ms, last_ms = chunk["timestamp_ms"][0], chunk["timestamp_ms"][-1]
        overlapping = [part for part, (start, end) in spans.items() if start <= last_ms and end >= first_ms]
        outcomes = _load_outcomes(overlapping, first_ms, last_ms)
        texts = _load_pages(parts, chunk)
        # Erasing a user rewrites a file under its own name, which moves the rows that the plan refers to.
        for part in (parts[index] for index in chunk["part"].unique()):
            if _version(part) != versions[part]:
                raise FileGoneError(part.path)
        for text in texts:
            try:
                page = _decode(text)
            except msgspec.DecodeError as error:
                raise InvalidInputError(f"{day} holds a damaged page: {error}") from None
            if events := outcomes.get((page.timestamp_ms, page.request_id)):
                _apply_outcomes(events, page)
            yield page


def _version(part: Part) -> tuple[int, int]:
    with translate_read_errors(part):
        status = part.path.stat()
    return status.st_ino, status.st_mtime_ns


def _stable_parts(day: Path, table: str, committed: int) -> list[Part]:
    """List a table's live files until two listings in a row agree.

    A single listing made during a merge can miss both the old files and the new one.
    """
    parts = live_parts(day, table, committed)
    for _ in range(_MAX_LISTINGS):
        previous = parts
        parts = live_parts(day, table, committed)
        if parts == previous:
            break
    return parts


def _plan_chunks(parts: Sequence[Part], span: TimeRange) -> list[pl.DataFrame]:
    """Sort the pages' locations (`part`, `row`) by time, and split them into chunks that fit in memory."""
    locations = []
    for part_index, part in enumerate(parts):
        with translate_read_errors(part):
            sizes = scan([part]).select("timestamp_ms", "page_bytes").collect()
        locations.append(sizes.with_row_index("row").with_columns(part=pl.lit(part_index)))
    ordered = pl.concat(locations).filter(_within(span))
    ordered = ordered.sort("timestamp_ms", maintain_order=True)
    return ordered.with_columns(chunk=pl.col("page_bytes").cum_sum() // BATCH_BYTES).partition_by("chunk")


def _load_pages(parts: Sequence[Part], chunk: pl.DataFrame) -> pl.Series:
    """Load the JSON of a chunk's pages, in time order."""
    pieces = []
    # Every file is in time order, so a chunk takes one contiguous range of rows from it.
    runs = chunk.group_by("part").agg(pl.col("row").min(), pl.len()).sort("part")
    for part_index, row, length in runs.iter_rows():
        with translate_read_errors(parts[part_index]):
            pieces.append(
                scan([parts[part_index]]).select("timestamp_ms", "page").slice(row, length).collect()
            )
    return pl.concat(pieces).sort("timestamp_ms", maintain_order=True)["page"].cast(pl.Binary)


def _time_span(part: Part) -> tuple[int, int]:
    time = pl.col("timestamp_ms")
    with translate_read_errors(part):
        start, end = scan([part]).select(start=time.min(), end=time.max()).collect().row(0)
    return start, end


def _load_outcomes(parts: Sequence[Part], first_ms: int, last_ms: int) -> _Outcomes:
    pieces = []
    for part in parts:
        with translate_read_errors(part):
            pieces.append(scan([part]).filter(pl.col("timestamp_ms").is_between(first_ms, last_ms)).collect())
    outcomes: _Outcomes = {}
    for timestamp_ms, request_id, *event in (
        deduplicate_outcomes(pl.concat(pieces)).iter_rows() if pieces else ()
    ):
        outcomes.setdefault((timestamp_ms, request_id), []).append(tuple(event))
    return outcomes


def _apply_outcomes(events: Sequence[tuple[str, str, float | None]], page: LoggedPage) -> None:
    slots = dict(zip(page.shown_ids(), page.shown, strict=True))
    for item_id, event_type, value in events:
        if (slot := slots.get(item_id)) is None:
            continue
        # An action implies that the item was seen, even if no exposure was reported.
        if slot.seen is not None:
            slot.seen = True
        if event_type != EXPOSURE:
            slot.actions[event_type] = value
