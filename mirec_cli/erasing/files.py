"""Finds the bundles and checkpoints that mirec manages, and rewrites those that have an erased user."""

import io
import logging
import pickle
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from zipfile import BadZipFile

import msgspec
import numpy as np

import mirec_cli
from mirec.atomic_write import UNFINISHED_SUFFIX
from mirec.bundle.description import ARRAYS_FILE, DESCRIPTION_FILE, ModelDescription
from mirec.bundle.folder import model_folders, replace_content, replace_model_file, write_lock
from mirec.bundle.training_files import (
    CHECKPOINT_SUFFIX,
    RETRAINING_CHECKPOINT,
    RETRAINING_FOLDER,
    default_checkpoint,
    remove_abandoned_scratch,
)
from mirec.bundle.user_rows import VIEWER_EMBEDDINGS, blank_users, packed_arrays
from mirec.errors import MirecError
from mirec.features.known_users import UserTimes
from mirec.settings import Settings
from mirec_cli.erasing.checkpoints import checkpoint_without_users

logger = logging.getLogger(__name__)

# The demo's model is part of the installation, and was trained on simulated users.
_PACKAGE = Path(mirec_cli.__file__).resolve().parent
# Matches the names of a default checkpoint and of its temporary files, and captures the bundle's.
_BESIDE_BUNDLE = re.compile(rf"\.?(.+){re.escape(CHECKPOINT_SUFFIX)}(\.shards-\w+|{UNFINISHED_SUFFIX})?")
# What a file can raise if it is damaged, from a later release, or out of reach.
_FILE_ERRORS = (
    *(BadZipFile, EOFError, LookupError, TypeError, ValueError, pickle.UnpicklingError, zlib.error),
    *(msgspec.DecodeError, MirecError, OSError),
)


def erase_from_files(settings: Settings, erasures: UserTimes, *, copy_seconds: float) -> Iterator[str]:
    """Yield a problem for each file that may still have one of the users.

    `copy_seconds` is as in `model_folders`.
    """
    bundles = _bundles(settings)
    for bundle in filter(Path.is_dir, bundles):
        yield from _problems(bundle, partial(_erase_from_bundle, bundle, erasures, copy_seconds))
    retrainers = [each / RETRAINING_CHECKPOINT for each in (settings.data_dir / RETRAINING_FOLDER).glob("*/")]
    for checkpoint in (*map(default_checkpoint, bundles), *retrainers):
        if checkpoint.parent.is_dir():
            yield from _problems(checkpoint, partial(_erase_from_checkpoint, checkpoint, erasures))


def _bundles(settings: Settings) -> list[Path]:
    """The model folders of all feeds and arms, and those that removed feeds left in the data folder."""
    named = [feed.model for feed in settings.feeds.values()]
    named += [arm.model for feed in settings.feeds.values() for arm in feed.arms.values()]
    left = [
        entry.with_name(match[1]) if (match := _BESIDE_BUNDLE.fullmatch(entry.name)) else entry
        for entry in (settings.data_dir / "models").glob("*")
    ]
    paths = {path.resolve() for path in (*named, *left) if path}
    return sorted(path for path in paths if not path.is_relative_to(_PACKAGE))


def _problems(path: Path, erase: Callable[[], list[str] | None]) -> list[str]:
    try:
        return erase() or []
    except _FILE_ERRORS as error:
        return [f"{path}: {type(error).__name__}: {error}"]


def _erase_from_bundle(bundle: Path, erasures: UserTimes, copy_seconds: float) -> list[str]:
    with write_lock(bundle):
        return [
            problem
            for model in model_folders(bundle, copy_seconds=copy_seconds)
            for problem in _problems(model, partial(_erase_from_model, model, erasures))
        ]


def _erase_from_model(model: Path, erasures: UserTimes) -> None:
    file = model / ARRAYS_FILE
    _remove_unfinished(file)
    if not file.is_file():
        return
    arrays = dict(np.load(io.BytesIO(file.read_bytes()), allow_pickle=False))
    schema = msgspec.json.decode((model / DESCRIPTION_FILE).read_bytes(), type=ModelDescription).schema
    if blank_users(arrays, [arrays[VIEWER_EMBEDDINGS]], schema.channels, erasures):
        replace_model_file(file, packed_arrays(arrays))
        logger.info("erased users from a model", extra={"path": str(model)})


def _erase_from_checkpoint(file: Path, erasures: UserTimes) -> None:
    with write_lock(file.parent):
        remove_abandoned_scratch(file)
        _remove_unfinished(file)
        if file.is_file() and (content := checkpoint_without_users(file.read_bytes(), erasures)):
            replace_content(file, content)
            logger.info("erased users from a checkpoint", extra={"path": str(file)})


def _remove_unfinished(file: Path) -> None:
    """Delete what a process that was killed had written of this file."""
    # On a read-only volume, deleting a file fails even if there is none.
    if (unfinished := file.with_name(f".{file.name}{UNFINISHED_SUFFIX}")).exists():
        unfinished.unlink()
