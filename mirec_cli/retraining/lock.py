"""Keeps two retrainers from training into one model folder, and remembers a run that was cut off."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_LOCK_FILE = ".retrain.lock"


class RunLock:
    """The held lock. Its file has one byte while a run is under way, and is otherwise empty."""

    def __init__(self, descriptor: int) -> None:
        # For the training process to inherit, so that the lock lasts as long as it does.
        self.descriptor = descriptor

    def unfinished_run_ms(self) -> int | None:
        """When a run started that was never marked as ended, as after a power cut. None if there is none."""
        status = os.fstat(self.descriptor)
        return status.st_mtime_ns // 10**6 if status.st_size else None

    def mark_started(self) -> None:
        os.ftruncate(self.descriptor, 1)
        os.fsync(self.descriptor)

    def mark_ended(self) -> None:
        os.ftruncate(self.descriptor, 0)


@contextmanager
def try_run_lock(folder: Path) -> Iterator[RunLock | None]:
    """Create the folder if need be, and hold its lock. Yields None if another process has it."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / _LOCK_FILE).open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            is_held = False
        else:
            is_held = True
        yield RunLock(file.fileno()) if is_held else None
