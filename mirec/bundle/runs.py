"""The record of a bundle's latest training runs: how each model measured, and why one was refused."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from mirec.atomic_write import atomic_write
from mirec.bundle.description import BundleError
from mirec.bundle.folder import RUNS_FILE, read_versioned, write_lock

_FORMAT_VERSION = 1
_KEPT_RUNS = 20

# "forced" is a model that went live although the gate refused it. "failed" is a run that gave no model.
Outcome = Literal["accepted", "forced", "refused", "failed"]


class Figures(Struct):
    """How well one model predicted an action. AUC is None if all items had the action, or none."""

    log_loss: float
    auc: float | None


class Comparison(Struct):
    """The new model, a constant guess and the current model, measured on the same pages."""

    action: str
    pages: int
    # The items seen on those pages, and how many of them had the action.
    rows: int
    positives: int
    new: Figures
    constant: Figures
    # None if the folder held no usable model, or one that does not predict the action.
    current: Figures | None = None
    current_model: str | None = None
    # True if the current model may have been fitted on these pages, which flatters it.
    current_may_be_fitted: bool = False
    # The callers' scores, if there is no `current` to compare with.
    callers: Figures | None = None


class Run(Struct):
    """One training run. `model` and `comparison` are None if it stopped before it had a model."""

    ended_ms: int
    outcome: Outcome
    # Why it was refused, would have been refused, or failed.
    reason: str | None = None
    model: str | None = None
    # The number of pages in the logs that it read.
    pages: int = 0
    comparison: Comparison | None = None


class _RunsFile(Struct):
    version: int
    runs: list[Run]


def read_runs(path: Path) -> list[Run]:
    """The runs recorded in a bundle's folder, newest first. Raises BundleError if the record is damaged."""
    file = path / RUNS_FILE
    return read_versioned(file, _RunsFile, _FORMAT_VERSION).runs if file.is_file() else []


def record_run(path: Path, run: Run) -> None:
    """Add a run to the record in an existing folder. A damaged record starts again."""
    with write_lock(path):
        runs = [run]
        with suppress(BundleError):
            runs += read_runs(path)
        with atomic_write(path / RUNS_FILE) as file:
            content = _RunsFile(_FORMAT_VERSION, runs[:_KEPT_RUNS])
            file.write(msgspec.json.format(msgspec.json.encode(content)) + b"\n")
