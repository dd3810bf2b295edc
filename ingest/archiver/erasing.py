"""Removes the pages of erased users, and those pages' outcomes, from the files of an archive."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import polars as pl

from ingest.archiver.joining import SERVED_MS
from ingest.archiver.scanning import file_groups, query
from mirec.logs.folder import Part, day_folders
from mirec.logs.tables import OUTCOME_TABLES, PAGE_KEY, PAGE_TABLES, PAGES, write_part
from mirec.store.erasures import Erasure

ERASURE_SCHEMA = pl.Schema({"user_id": pl.String(), "erased_ms": pl.Int64()})


def erasure_rows(erasures: Sequence[Erasure]) -> pl.DataFrame:
    return pl.DataFrame(erasures, schema=ERASURE_SCHEMA, orient="row")


def erase_pages(folder: Path, erasures: pl.DataFrame) -> Iterator[pl.Series | Part | None]:
    """Remove the pages that were served to these users before they were erased.

    Yield the request ids of each day's pages before they go, each file of whole pages just before it is
    rewritten, and None after each piece of work. Outcomes go first, since after a crash only their pages
    could tell whose they are.
    """
    for day in day_folders(folder):
        found: list[pl.DataFrame] = []
        for table in PAGE_TABLES:
            for parts in file_groups(day, table):
                found += filter(len, query(parts, partial(_pages_of, erasures=erasures)))
                yield None
        if not found:
            continue
        pages = pl.concat(found).unique()
        yield pages["request_id"]
        for table in OUTCOME_TABLES + PAGE_TABLES:
            yield from _remove(day, table, pages)


def _pages_of(pages: pl.LazyFrame, erasures: pl.DataFrame) -> pl.LazyFrame:
    return pages.join(erasures.lazy(), "user_id").filter(pl.col("erased_ms") >= SERVED_MS).select(PAGE_KEY)


def _remove(day: Path, table: str, pages: pl.DataFrame) -> Iterator[Part | None]:
    """Rewrite each of a table's files that has rows of these pages."""

    def erased(rows: pl.LazyFrame) -> pl.LazyFrame:
        return rows.select(PAGE_KEY).join(pages.lazy(), PAGE_KEY, how="semi")

    def kept(rows: pl.LazyFrame) -> pl.LazyFrame:
        return rows.join(pages.lazy(), PAGE_KEY, how="anti", maintain_order="left")

    for parts in file_groups(day, table):
        for part in parts if any(map(len, query(parts, erased))) else ():
            # It may have been merged into another file since the last piece of work, so begin again.
            if not part.path.exists():
                yield from _remove(day, table, pages)
                return
            for rows in query([part], kept) if any(map(len, query([part], erased))) else ():
                if table == PAGES:
                    yield part
                if rows.height:
                    write_part(part, rows)
                else:
                    part.path.unlink()
                yield None
        yield None
