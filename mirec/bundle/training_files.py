"""Where training keeps its checkpoint and scratch folders, for the run and for erasure to find them."""

import fcntl
import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mirec.bundle.folder import write_lock
from mirec.errors import MirecError

CHECKPOINT_SUFFIX = ".checkpoint"
# The retrainer keeps a feed's checkpoint as <data_dir>/<RETRAINING_FOLDER>/<feed>/<RETRAINING_CHECKPOINT>.
RETRAINING_FOLDER = "training"
RETRAINING_CHECKPOINT = "checkpoint"


def default_checkpoint(bundle: Path) -> Path:
    return Path(f"{bundle.resolve()}{CHECKPOINT_SUFFIX}")


@contextmanager
def scratch_folder(checkpoint: Path, name: str) -> Iterator[Path]:
    """A temporary folder for one process of a run, which has its own `name`. It is locked while in use.

    It is beside the checkpoint, because /tmp is often in memory. Its name is fixed, so the next run removes
    whatever a killed run left behind.
    """
    folder = checkpoint.with_name(f".{checkpoint.name}.shards-{name}")
    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        with write_lock(checkpoint.parent):
            folder.mkdir(mode=0o700, exist_ok=True)
            try:
                stack.enter_context(_exclusive_use(folder))
            except BlockingIOError:
                raise MirecError(f"another run is training with the checkpoint {checkpoint}") from None
        stack.callback(shutil.rmtree, folder)
        yield folder


def remove_abandoned_scratch(checkpoint: Path) -> None:
    """Delete the scratch folders of killed runs. The caller holds the `write_lock` of their parent."""
    for folder in checkpoint.parent.glob(f".{glob.escape(checkpoint.name)}.shards-*"):
        with suppress(BlockingIOError, FileNotFoundError), _exclusive_use(folder):
            shutil.rmtree(folder)


@contextmanager
def _exclusive_use(folder: Path) -> Iterator[None]:
    """Lock the folder, or raise BlockingIOError if another process has."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)
