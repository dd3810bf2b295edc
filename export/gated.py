"""Exports a newly trained model through the gate, and records the outcome in the bundle's folder."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from export.bundle import bundle_files, checked_files, write_bundle
from mirec.bundle import Bundle
from mirec.bundle.folder import model_id
from mirec.bundle.runs import Outcome, Run, record_run
from models.evaluation.gate import Candidate, judge
from models.training.run import Trained


class GatedExport(NamedTuple):
    """What became of a model, and the largest difference that `check_parity` found."""

    run: Run
    beats_constant: bool
    difference_from_torch: float


def export_through_gate(
    trained: Trained,
    path: Path,
    current: Bundle | None,
    *,
    weights: Mapping[str, float],
    is_unattended: bool,
    force: bool,
) -> GatedExport:
    """Make the model the current one at `path`, unless the gate refuses it and `force` is false.

    `is_unattended` means that nobody will read a warning, so a first model must beat a constant guess.
    """
    checkpoint, holdout, dataset = trained
    assert holdout is not None
    files, bundle, difference = checked_files(checkpoint)
    candidate = Candidate(
        bundle,
        Bundle(bundle.id, bundle_files(holdout.checkpoint)),
        holdout.read_pages,
        not holdout.is_new_to_current,
        dataset.validation_slice.outcomes.actions,
        dataset.validation_slice.earlier_rates,
    )
    verdict = judge(candidate, current, weights)
    reason = dataset.fault or verdict.refusal
    if is_unattended and not (reason or current or verdict.beats_constant):
        reason = "the model is not clearly better than a constant guess; it may need more logs"
    outcome: Outcome = "accepted" if reason is None else "forced" if force else "refused"
    if outcome != "refused":
        write_bundle(checkpoint, files, path)
    run = Run(_now_ms(), outcome, reason, model_id(files), checkpoint.source.pages, verdict.comparison)
    _record(path, run)
    return GatedExport(run, verdict.beats_constant, difference)


def record_broken_logs(path: Path, reason: str, pages: int) -> None:
    """Record a run that was refused before it had a model."""
    _record(path, Run(_now_ms(), "refused", reason, pages=pages))


def _record(path: Path, run: Run) -> None:
    # A refused first run leaves no folder behind.
    if path.is_dir():
        record_run(path, run)


def _now_ms() -> int:
    return round(time.time() * 1000)
