"""Repairs the embedded Valkey's append-only file, which a power cut or a kill can leave damaged.

The file is a base snapshot and a series of incremental files, which hold commands in Redis's wire format.
Valkey can load only the commands before the first damage, so the rest is moved to a file of its own.
"""

import logging
import mmap
import os
import re
import shutil
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from mirec.atomic_write import atomic_write

logger = logging.getLogger(__name__)

# A command's number of arguments and its name, and then the length that precedes each further argument.
_COMMAND_START = re.compile(rb"\*([1-9]\d{0,9})\r\n(?=\$\d{1,2}\r\n([A-Za-z][\w.-]*)\r\n)")
_ARGUMENT_LENGTH = re.compile(rb"\$(\d{1,18})\r\n")
_LINE_END = b"\r\n"
_MANIFEST_ENTRY = re.compile(rb"^file (\S+) seq \d+ type i\b", re.MULTILINE)


def ends_mid_command(folder: Path) -> bool:
    """A check for damage that reads two bytes of each incremental file in Valkey's `folder`.

    It finds most damage before Valkey spends time loading, and one kind that Valkey might load: zeros in
    place of the end of the last argument.
    """
    for path in _incremental_files(folder):
        with path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - len(_LINE_END)))
            if file.read() not in (b"", _LINE_END):
                return True
    return False


def cut_damage(folder: Path) -> bool:
    """Cut everything from the first damage on, keeping a copy, and log it. Return False if there is none."""
    files = [path for path in _incremental_files(folder) if path.stat().st_size]
    for index, path in enumerate(files):
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            intact_bytes, damage_at = _find_damage(content)
            if intact_bytes == len(content):
                continue
            commands_follow = _COMMAND_START.search(content, damage_at + 1) is not None
        later_files = files[index + 1 :]
        copy = _move_out(folder, [(path, intact_bytes), *((later, 0) for later in later_files)])
        logger.error(
            "Valkey's append-only file is damaged before its end: all later writes were moved to the copy"
            if commands_follow or later_files
            else "cut a damaged tail from Valkey's append-only file: its last writes are lost",
            extra={"file": path, "at_byte": intact_bytes, "cut_bytes": copy.stat().st_size, "copy": copy},
        )
        return True
    return False


def _incremental_files(folder: Path) -> list[Path]:
    """The incremental files, in the order in which Valkey loads them."""
    manifest = folder / "appendonlydir" / "appendonly.aof.manifest"
    names = _MANIFEST_ENTRY.findall(manifest.read_bytes()) if manifest.exists() else []
    return [path for name in names if (path := manifest.parent / os.fsdecode(name)).exists()]


def _find_damage(content: mmap.mmap) -> tuple[int, int]:
    """Return how many bytes can be loaded, and where the whole commands end.

    The two differ if the commands end inside a transaction, which counts only with its EXEC.
    """
    loadable = position = 0
    in_transaction = False
    while command := _COMMAND_START.match(content, position):
        end = _end_of_arguments(content, command.end(), int(command[1]))
        if end is None:
            break
        position = end
        name = command[2].upper()
        in_transaction = name == b"MULTI" or (in_transaction and name != b"EXEC")
        if not in_transaction:
            loadable = position
    return loadable, position


def _end_of_arguments(content: mmap.mmap, position: int, count: int) -> int | None:
    """The offset after the `count` arguments that start at `position`, or None if one is not whole."""
    for _ in range(count):
        length = _ARGUMENT_LENGTH.match(content, position)
        if length is None:
            return None
        end = length.end() + int(length[1])
        position = end + len(_LINE_END)
        if content[end:position] != _LINE_END:
            return None
    return position


def _move_out(folder: Path, cuts: Sequence[tuple[Path, int]]) -> Path:
    """Move each file's bytes from its offset on to one new file, which is on disk before anything is cut."""
    copy = folder / f"cut-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.aof"
    with atomic_write(copy) as output:
        for path, offset in cuts:
            with path.open("rb") as file:
                file.seek(offset)
                shutil.copyfileobj(file, output)
    # The damaged file is cut last, so that a repair that is interrupted is made again.
    for path, offset in reversed(cuts):
        with path.open("r+b") as file:
            file.truncate(offset)
            os.fsync(file.fileno())
    return copy
