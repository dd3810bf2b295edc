"""The two Parquet tables of a day: pages as they were served, and the outcomes of their items.

Outcomes are a separate table so that a late click never rewrites a large page. Each outcome carries its
page's timestamp, and both tables are sorted by it, so a reader can join them chunk by chunk.

Brief pages and their outcomes have two more tables of the same form, which only the archiver reads.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
import polars as pl

from mirec.atomic_write import atomic_write
from mirec.errors import InvalidInputError
from mirec.logs.folder import DAY_MS, Part, day_name
from mirec.logs.records import LoggedPage
from mirec.signals import let_ctrl_c_interrupt_system_calls

let_ctrl_c_interrupt_system_calls()

PAGES = "pages"
OUTCOMES = "outcomes"
BRIEF_PAGES = "brief_pages"
BRIEF_OUTCOMES = "brief_outcomes"
PAGE_TABLES = PAGES, BRIEF_PAGES
OUTCOME_TABLES = OUTCOMES, BRIEF_OUTCOMES
# The columns that identify a page in every table.
PAGE_KEY = ["timestamp_ms", "request_id"]

OUTCOME_SCHEMA = pl.Schema(
    {
        "timestamp_ms": pl.Int64(),
        "request_id": pl.String(),
        "item_id": pl.String(),
        "type": pl.String(),
        "value": pl.Float64(),
    }
)
# How much page data a writer buffers before it writes, and a reader loads at once.
BATCH_BYTES = 24 * 2**20

_SHOWN = pl.List(pl.Struct({"item_id": pl.String, "channel": pl.String}))
_PAGE_FIELDS = {
    "timestamp_ms": pl.Int64,
    "request_id": pl.String,
    "user_id": pl.String,
    "logged_ms": pl.Int64,
    "shown": pl.String,
    "page_bytes": pl.Int64,
    "page": pl.String,
}
# Parquet row groups are sized in bytes for pages, and in rows for outcomes.
_ROW_GROUP_BYTES = 4 * 2**20
_ROW_GROUP_ROWS = 50_000
# The approximate memory that a buffered row takes in addition to its JSON text.
_ROW_OVERHEAD_BYTES = 600
_encode = msgspec.json.Encoder().encode


class FileGoneError(FileNotFoundError):
    """The archiver merged, rewrote or deleted a file after it was listed and before it was read."""


class PageRows:
    """A buffer of pages to be written as rows of the pages table."""

    def __init__(self) -> None:
        self._rows: list[tuple[object, ...]] = []
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def full(self) -> bool:
        return self._bytes >= BATCH_BYTES

    def add(self, page: LoggedPage, *, logged_ms: int) -> None:
        """Buffer a page. `logged_ms` is when it reached Redis, or its own timestamp if it was imported."""
        shown = [
            {"item_id": item_id, "channel": slot.channel}
            for item_id, slot in zip(page.shown_ids(), page.shown, strict=True)
        ]
        text = _encode(page).decode()
        metadata = page.timestamp_ms, page.request_id, page.user_id, logged_ms, _encode(shown).decode()
        self._rows.append((*metadata, len(text), text))
        self._bytes += len(text) + _ROW_OVERHEAD_BYTES

    def frame(self) -> pl.DataFrame:
        columns = zip(*self._rows, strict=True) if self._rows else [()] * len(_PAGE_FIELDS)
        frame = pl.DataFrame(dict(zip(_PAGE_FIELDS, columns, strict=True)), schema=_PAGE_FIELDS)
        # Parsing JSON is many times quicker than building nested columns from Python objects.
        return frame.with_columns(pl.col("shown").str.json_decode(_SHOWN))


def deduplicate_outcomes(outcomes: pl.DataFrame) -> pl.DataFrame:
    """Collapse the duplicates of each event into one row that has their largest value."""
    event_key = [name for name in OUTCOME_SCHEMA if name != "value"]
    return outcomes.group_by(event_key, maintain_order=True).agg(pl.col("value").max())


def write_batch(folder: Path, table: str, rows: pl.DataFrame, batch: int) -> list[Path]:
    """Write `rows` as one file for each UTC day, and return the day folders written to.

    Readers ignore the files until the manifest commits `batch`.
    """
    days = []
    for _, day_rows in rows.group_by(pl.col("timestamp_ms") // DAY_MS):
        days.append(folder / day_name(day_rows["timestamp_ms"][0]))
        write_part(Part.from_batches(days[-1], table, batch, batch), day_rows)
    return days


def write_part(part: Part, rows: pl.DataFrame) -> None:
    """Write `rows` to one Parquet file atomically, sorted by time."""
    group_rows = _ROW_GROUP_ROWS
    if "page_bytes" in rows.columns:
        group_rows = max(1, _ROW_GROUP_BYTES * rows.height // max(1, int(rows["page_bytes"].sum())))
    with atomic_write(part.path) as file:
        rows.sort("timestamp_ms", maintain_order=True).write_parquet(
            file, compression="zstd", compression_level=1, row_group_size=group_rows
        )


def scan(parts: Sequence[Part]) -> pl.LazyFrame:
    # Users choose the folder names, so no character in a path may be read as a glob or a Hive partition.
    return pl.scan_parquet([part.path.absolute() for part in parts], glob=False, hive_partitioning=False)


@contextmanager
def translate_read_errors(part: Part) -> Iterator[None]:
    """Turn a failure to read `part` into FileGoneError if the file is gone, else InvalidInputError."""
    try:
        yield
    except (OSError, pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        if not part.path.exists() and not part.path.is_symlink():
            raise FileGoneError(part.path) from None
        raise InvalidInputError(f"cannot read {part.path}: {str(error).splitlines()[0]}") from None
