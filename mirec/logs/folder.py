"""The layout of a log folder: the manifest `logs.json`, and a folder of Parquet files for each UTC day.

Rows are written in numbered batches, and each file is named after the batches it holds. A file is live from
when the manifest commits its first batch until a merged file covers it. One rename therefore commits any
change, and readers need no lock.
"""

import re
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import msgspec

from mirec.atomic_write import atomic_write
from mirec.errors import InvalidInputError, require_version

LOG_VERSION = 1
MANIFEST = "logs.json"
DAY_MS = 86_400_000

_DAY_NAME = re.compile(r"\d{4}-\d\d-\d\d")
_PART_NAME = re.compile(r"(?P<table>[a-z_]+)-(?P<first>\d+)-(?P<last>\d+)\.parquet")


class LogManifest(msgspec.Struct):
    """The contents of `logs.json`."""

    version: int
    # The number of the last committed batch.
    batch: int = 0
    # The archiver's progress, committed together with the rows that it covers. None for imported logs.
    archiver: dict[str, object] | None = None


class Part(NamedTuple):
    """A file that holds one table's rows of the batches `first` to `last`."""

    path: Path
    first: int
    last: int

    @classmethod
    def from_batches(cls, folder: Path, table: str, first: int, last: int) -> "Part":
        return cls(folder / f"{table}-{first:08d}-{last:08d}.parquet", first, last)


def find_logs(path: Path) -> Path:
    """Return `path` if it is a log folder, or else the only log folder up to two levels below it.

    This lets users name an archive's root or a data folder.
    """
    if (path / MANIFEST).is_file():
        return path
    if not path.is_dir():
        problem = "is a file; `mirec import` makes logs from files" if path.exists() else "does not exist"
        raise InvalidInputError(f"{path} {problem}")
    found = sorted(
        manifest.parent
        for pattern in (f"[!.]*/{MANIFEST}", f"[!.]*/[!.]*/{MANIFEST}")
        for manifest in path.glob(pattern)
    )
    if not found:
        raise InvalidInputError(f"{path} holds no mirec logs; `mirec import` and `mirec archive` write them")
    if len(found) > 1:
        raise InvalidInputError(f"{path} holds several logs; name one: {', '.join(map(str, found[:8]))}")
    return found[0]


def read_manifest(folder: Path) -> LogManifest:
    path = folder / MANIFEST
    try:
        fields = msgspec.json.decode(path.read_bytes(), type=dict[str, object])
        # Comes first, so that a later release's layout is not reported as damage.
        if isinstance(version := fields.get("version"), int):
            require_version(f"the log folder {folder}", found=version, supported=LOG_VERSION)
        return msgspec.convert(fields, LogManifest)
    except msgspec.DecodeError as error:
        raise InvalidInputError(f"{path} is damaged: {error}") from None


def write_manifest(folder: Path, manifest: LogManifest) -> None:
    with atomic_write(folder / MANIFEST) as file:
        file.write(msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")


def day_name(timestamp_ms: int) -> str:
    """Return the name of the folder for a timestamp's UTC day, such as `2026-03-14`."""
    return (date(1970, 1, 1) + timedelta(days=timestamp_ms // DAY_MS)).isoformat()


def day_start_ms(day: Path) -> int:
    """The inverse of `day_name`, for a day's folder."""
    return (date.fromisoformat(day.name) - date(1970, 1, 1)).days * DAY_MS


def day_folders(folder: Path) -> list[Path]:
    """List a log folder's day folders, oldest first."""
    return sorted(path for path in folder.iterdir() if _DAY_NAME.fullmatch(path.name))


def all_parts(folder: Path, table: str) -> list[Part]:
    """List a table's files in `folder` by first batch, with a merged file before the files it covers."""
    matches = (_PART_NAME.fullmatch(path.name) for path in folder.glob(f"{table}-*.parquet"))
    parts = [Part(folder / match[0], int(match["first"]), int(match["last"])) for match in matches if match]
    return sorted(parts, key=lambda part: (part.first, -part.last))


def live_parts(folder: Path, table: str, committed: int) -> list[Part]:
    """List the files to read: those that start by batch `committed` and that no merged file covers."""
    parts: list[Part] = []
    for part in all_parts(folder, table):
        if part.first <= committed and (not parts or part.first > parts[-1].last):
            parts.append(part)
    return parts
