"""Streams a log folder's pages in time order with their outcomes, also while the archiver writes to it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import msgspec
import polars as pl

from mirec.errors import InvalidInputError
from mirec.logs.folder import Part, day_folders, find_logs, live_parts, read_manifest
from mirec.logs.records import LoggedPage
from mirec.logs.tables import BATCH_BYTES, OUTCOMES, PAGES, FileGoneError, largest_reports, reading, scan
from mirec.wire.events import EXPOSURE

_decode = msgspec.json.Decoder(LoggedPage).decode
# Events of one page by its time and request id: item, type and value.
_Outcomes = dict[tuple[int, str], list[tuple[str, str, float | None]]]
_MAX_LISTINGS = 20


def read_pages(folder: Path) -> Iterator[LoggedPage]:
    """Holds a batch of pages in memory, and a few bytes for each page of one day."""
    folder = find_logs(folder)
    committed = read_manifest(folder).batch
    return (page for day in day_folders(folder) for page in _read_day(day, committed))


def count_pages(folder: Path) -> int:
    folder = find_logs(folder)
    committed = read_manifest(folder).batch
    return sum(_count_day(day, committed) for day in day_folders(folder))


def _count_day(day: Path, committed: int) -> int:
    while True:
        try:
            count = 0
            for part in _list(day, PAGES, committed):
                with reading(part):
                    count += scan([part]).select(pl.len()).collect().item()
            return count
        except FileGoneError:
            continue


def _read_day(day: Path, committed: int) -> Iterator[LoggedPage]:
    reached = -(2**62)
    given_at_reached: set[str] = set()
    already_given: set[str] = set()
    while True:
        try:
            for page in _joined_pages(day, committed, since_ms=reached):
                if page.timestamp_ms > reached:
                    reached, given_at_reached, already_given = page.timestamp_ms, set(), set()
                if page.request_id not in already_given:
                    given_at_reached.add(page.request_id)
                    yield page
            return
        except FileGoneError:
            already_given = given_at_reached.copy()


def _joined_pages(day: Path, committed: int, *, since_ms: int) -> Iterator[LoggedPage]:
    parts = _list(day, PAGES, committed)
    if not parts:
        return
    spans = {part: _time_span(part) for part in _list(day, OUTCOMES, committed)}
    for chunk in _chunks(parts, since_ms):
        first, last = chunk["timestamp_ms"][0], chunk["timestamp_ms"][-1]
        overlapping = [part for part, (start, end) in spans.items() if start <= last and end >= first]
        outcomes = _load_outcomes(overlapping, first, last)
        for text in _load_pages(parts, chunk):
            try:
                page = _decode(text)
            except msgspec.DecodeError as error:
                raise InvalidInputError(f"{day} holds a damaged page: {error}") from None
            if events := outcomes.get((page.timestamp_ms, page.request_id)):
                _apply(events, page)
            yield page


def _list(day: Path, table: str, committed: int) -> list[Part]:
    """A listing made during a merge can miss both the old files and the new, so two must agree."""
    parts = live_parts(day, table, committed)
    for _ in range(_MAX_LISTINGS):
        parts, earlier = live_parts(day, table, committed), parts
        if parts == earlier:
            break
    return parts


def _chunks(parts: Sequence[Part], since_ms: int) -> list[pl.DataFrame]:
    """Where each page lies (`part`, `row`), in time order, cut into pieces that fit in memory."""
    places = []
    for number, part in enumerate(parts):
        with reading(part):
            sizes = scan([part]).select("timestamp_ms", "page_bytes").collect()
        places.append(sizes.with_row_index("row").with_columns(part=pl.lit(number)))
    ordered = pl.concat(places).filter(pl.col("timestamp_ms") >= since_ms)
    ordered = ordered.sort("timestamp_ms", maintain_order=True)
    return ordered.with_columns(chunk=pl.col("page_bytes").cum_sum() // BATCH_BYTES).partition_by("chunk")


def _load_pages(parts: Sequence[Part], chunk: pl.DataFrame) -> pl.Series:
    pieces = []
    # Every file is in time order, so a chunk takes one run of rows from it.
    runs = chunk.group_by("part").agg(pl.col("row").min(), pl.len()).sort("part")
    for number, row, length in runs.iter_rows():
        with reading(parts[number]):
            pieces.append(scan([parts[number]]).select("timestamp_ms", "page").slice(row, length).collect())
    return pl.concat(pieces).sort("timestamp_ms", maintain_order=True)["page"].cast(pl.Binary)


def _time_span(part: Part) -> tuple[int, int]:
    time = pl.col("timestamp_ms")
    with reading(part):
        start, end = scan([part]).select(start=time.min(), end=time.max()).collect().row(0)
    return start, end


def _load_outcomes(parts: Sequence[Part], first_ms: int, last_ms: int) -> _Outcomes:
    pieces = []
    for part in parts:
        with reading(part):
            pieces.append(scan([part]).filter(pl.col("timestamp_ms").is_between(first_ms, last_ms)).collect())
    outcomes: _Outcomes = {}
    for time, request_id, *event in largest_reports(pl.concat(pieces)).iter_rows() if pieces else ():
        outcomes.setdefault((time, request_id), []).append(tuple(event))
    return outcomes


def _apply(events: Sequence[tuple[str, str, float | None]], page: LoggedPage) -> None:
    slots = dict(zip(page.shown_ids(), page.shown, strict=True))
    for item_id, event_type, value in events:
        if (slot := slots.get(item_id)) is None:
            continue
        # Whoever acted on an item saw it, even if the exposure went unreported.
        if slot.seen is not None:
            slot.seen = True
        if event_type != EXPOSURE:
            slot.actions[event_type] = value
