"""Writes a new log folder, either completely or not at all."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl
from msgspec.structs import replace

from mirec.atomic_write import UNFINISHED_SUFFIX
from mirec.errors import InvalidInputError
from mirec.logs.folder import LOG_VERSION, MANIFEST, LogManifest, day_folders, read_manifest, write_manifest
from mirec.logs.records import LoggedPage, Shown
from mirec.logs.tables import OUTCOME_SCHEMA, OUTCOMES, PAGES, PageRows, write_batch
from mirec.wire.events import EXPOSURE


def write_pages(folder: Path, pages: Iterable[LoggedPage], *, overwrite: bool = False) -> int:
    """Write `pages` as a log folder, and return how many there were.

    They may come in any order, though time order produces fewer files.
    """
    check_destination(folder, overwrite=overwrite)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    # If the folder exists, stage inside it: it may be a separate volume under a read-only parent.
    scratch_parent = folder if folder.exists() else folder.parent
    with tempfile.TemporaryDirectory(UNFINISHED_SUFFIX, ".logs-", scratch_parent) as scratch:
        staged = Path(scratch) / "new"
        staged.mkdir()
        count = _write_batches(staged, iter(pages))
        check_destination(folder, overwrite=overwrite)
        _move_into_place(staged, folder, Path(scratch) / "old")
    return count


def check_destination(folder: Path, *, overwrite: bool) -> None:
    """Raise InvalidInputError unless logs may be written to `folder`.

    `overwrite` allows replacing imported logs only, because an archive cannot be recreated.
    """
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InvalidInputError(f"{folder} is a file, but logs are a folder")
    if all(path.name.startswith(".") for path in folder.iterdir()):
        return
    if not (folder / MANIFEST).is_file():
        raise InvalidInputError(f"{folder} already holds other files; name a new or empty folder")
    if read_manifest(folder).archiver is not None:
        raise InvalidInputError(f"{folder} is an archive of served pages; name a new folder")
    if not overwrite:
        raise InvalidInputError(f"{folder} already holds logs; name a new folder, or add --overwrite")


def _write_batches(folder: Path, pages: Iterator[LoggedPage]) -> int:
    count = batch = 0
    while True:
        rows, outcomes = _next_batch(pages)
        if not rows:
            write_manifest(folder, LogManifest(LOG_VERSION, batch))
            return count
        count += len(rows)
        batch += 1
        write_batch(folder, PAGES, rows.frame(), batch)
        write_batch(folder, OUTCOMES, outcomes, batch)


def _next_batch(pages: Iterator[LoggedPage]) -> tuple[PageRows, pl.DataFrame]:
    """Take one batch of pages, and split it into the pages as served and their outcome rows."""
    rows = PageRows()
    outcomes: list[tuple[object, ...]] = []
    for page in pages:
        for item_id, slot in zip(page.shown_ids(), page.shown, strict=True):
            events = {EXPOSURE: None, **slot.actions} if slot.seen else slot.actions
            outcomes += ((page.timestamp_ms, page.request_id, item_id, *event) for event in events.items())
        as_served = [
            Shown(slot.channel, slot.rank, None if slot.seen is None else False) for slot in page.shown
        ]
        rows.add(replace(page, shown=as_served), logged_ms=page.timestamp_ms)
        if rows.full:
            break
    return rows, pl.DataFrame(outcomes, schema=OUTCOME_SCHEMA, orient="row")


def _move_into_place(staged: Path, folder: Path, discarded: Path) -> None:
    """Move the staged logs to `folder`, and any days that it already holds to `discarded`."""
    if not folder.exists():
        staged.rename(folder)
        return
    # Keep the folder itself, since it may be the working directory or hold the user's own files.
    # Remove the manifest first and add the new one last, so that a half-replaced folder is never read.
    (folder / MANIFEST).unlink(missing_ok=True)
    discarded.mkdir()
    for day in day_folders(folder):
        day.rename(discarded / day.name)
    for path in (*day_folders(staged), staged / MANIFEST):
        path.rename(folder / path.name)
