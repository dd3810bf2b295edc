"""Looks after the embedded Valkey's append-only file: a snapshot, and files of the writes since."""

import asyncio
import logging
import os
import re
import shutil
import subprocess
import time
from contextlib import aclosing, suppress
from datetime import UTC, datetime
from pathlib import Path

from mirec.atomic_write import atomic_write
from mirec.redis.connection import READ_ERRORS, Client, connect, pause
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.erasures import read_erasures
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

_MANIFEST_ENTRY = re.compile(rb"^file (\S+) seq \d+ type i\b", re.MULTILINE)
_POLL_SECONDS = 2
# A rewrite is followed by a rest of this many times as long as it took, up to the maximum.
_REST_FACTOR = 100
_MAX_REST_SECONDS = 4 * 3600
# How long an erasure spares a later copy of damaged bytes, which may still hold the erased user's data.
_SPARE_COPY_SECONDS = 6 * 3600


def cut_damage(folder: Path, valkey: Path) -> bool:
    """Move all from the first damage on to a copy, as Valkey cannot load past it. Return False if none.

    Valkey's own checker finds the damage. Its `--fix` would keep no copy, and given the manifest, it takes
    the snapshots of Valkey 9 for damaged.
    """
    manifest = folder / "appendonlydir" / "appendonly.aof.manifest"
    names = _MANIFEST_ENTRY.findall(manifest.read_bytes()) if manifest.exists() else []
    files = [path for name in names if (path := manifest.parent / os.fsdecode(name)).exists()]
    for index, path in enumerate(files):
        # The server's program is the checker when it is run under the checker's name.
        check = subprocess.run(
            ["valkey-check-aof", path], executable=valkey, capture_output=True, check=False
        )
        if check.returncode and (intact := re.search(rb"ok_up_to=(\d+)", check.stdout)):
            copy = _move_out(folder, {path: int(intact[1])} | dict.fromkeys(files[index + 1 :], 0))
            logger.error(
                "cut a damaged tail from Valkey's append-only file: the writes in the copy are lost",
                extra={
                    "file": path,
                    "at_byte": int(intact[1]),
                    "cut_bytes": copy.stat().st_size,
                    "copy": copy,
                },
            )
            return True
    return False


def _move_out(folder: Path, offsets: dict[Path, int]) -> Path:
    """Move each file's bytes from its offset on to one new file, which is on disk before anything is cut."""
    copy = folder / f"cut-{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.aof"
    with atomic_write(copy) as output:
        for path, offset in offsets.items():
            with path.open("rb") as file:
                file.seek(offset)
                shutil.copyfileobj(file, output)
    # The damaged file is cut last, so that a repair that is interrupted is made again.
    for path, offset in reversed(offsets.items()):
        os.truncate(path, offset)
    return copy


async def rewrite_after_erasures(settings: Settings, folder: Path) -> None:
    """Have Valkey replace its files with a new snapshot after each erasure, until cancelled.

    An erased user's pages and events leave Valkey's memory only once they are archived or expire. So the
    files are rewritten again whenever the erasure's age has doubled since the last rewrite.
    """
    failures = FailureLog(logger, "rewriting Valkey's append-only file")
    rewritten_at = 0.0
    async with aclosing(connect(settings.redis_address)) as redis:
        while True:
            now = time.time()
            try:
                from_ms = max(int(1000 * (2 * rewritten_at - now)), 0)
                if erasures := await read_erasures(redis, Keys(settings.namespace), from_ms=from_ms):
                    _delete_copies(folder, max(erasures[-1].erased_ms / 1000, now - _SPARE_COPY_SECONDS))
                    await _rewrite(redis)
                    rewritten_at = now
                    await pause(min(_REST_FACTOR * (time.time() - now), _MAX_REST_SECONDS))
                failures.succeeded()
            except READ_ERRORS as error:
                failures.failed(error)
            await pause(_POLL_SECONDS)


async def _rewrite(redis: Client) -> None:
    await redis.bgrewriteaof()
    while (state := await redis.info("persistence"))["aof_rewrite_in_progress"]:
        await asyncio.sleep(0.02)
    if state["aof_last_bgrewrite_status"] != "ok":
        raise OSError("Valkey could not write a snapshot; is the disk full?")


def _delete_copies(folder: Path, made_before: float) -> None:
    """Delete the copies of damaged bytes, and the snapshots that a killed Valkey left unfinished."""
    for copy in (*folder.glob("*cut-*.aof*"), *folder.glob("temp-*.aof")):
        with suppress(FileNotFoundError):
            if copy.stat().st_mtime < made_before:
                copy.unlink()
