"""The one way in which a command puts a model in a bundle's folder: through the gate, with a record of it."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import msgspec

from export.bundle import bundle_files, checked_files
from mirec.bundle import Bundle, load_bundle
from mirec.bundle.description import DESCRIPTION_FILE, ModelDescription
from mirec.bundle.folder import FolderState, ModelChangedError, read_state, write_files
from mirec.bundle.runs import Outcome, Run, record_run
from models.evaluation.gate import Challenger, GateDecision, Trial, judge
from models.training.checkpoint import Checkpoint
from models.training.run import Trained


class Destination(NamedTuple):
    """A bundle's folder as it was when the command started, and what its models are judged by."""

    path: Path
    state: FolderState
    current: Bundle | None
    # Empty if no settings give the folder to a feed.
    weights: Mapping[str, float]
    # The weighted actions without which rankers refuse a model.
    required_actions: Sequence[str]
    # Why the gate refuses any model for this folder, if it does.
    refusal: str | None

    @property
    def current_fitted_ms(self) -> tuple[int, int] | None:
        return self.current.description.fitted_ms if self.current else None


class Unjudged(NamedTuple):
    """A checkpoint whose logs are not at hand."""

    checkpoint: Checkpoint
    reason: str


class GatedExport(NamedTuple):
    """What became of a model, and the largest difference that `check_parity` found."""

    run: Run
    difference_from_torch: float


def export_through_gate(model: Trained | Unjudged, destination: Destination, *, force: bool) -> GatedExport:
    """Make the model the folder's current one, unless the gate refuses it and `force` is false.

    Not even `force` overrides a rollback that came after the command started.
    """
    checkpoint = model.checkpoint
    files, bundle, difference = checked_files(checkpoint)
    state = read_state(destination.path)
    if state != destination.state and not state.rolled_back:
        # Another model has gone live meanwhile. It is the one to compare with, and may have seen any page.
        current = load_bundle(destination.path) if state.current else None
        destination = destination._replace(state=state, current=current)
        if isinstance(model, Trained):
            model = model._replace(holdouts=[model.holdouts[0]._replace(is_new_to_current=False)])
    comparison, reason = _verdict(model, bundle, destination)
    if missing := [name for name in destination.required_actions if name not in bundle.actions]:
        reason = (
            f"rankers would refuse it: {missing[0]} has a weight, but the model has learned no such event"
        )
    reason = destination.refusal or _repeats_rolled_back(checkpoint.description, destination) or reason
    outcome: Outcome = "accepted" if reason is None else "forced" if force else "refused"
    if outcome != "refused":
        try:
            write_files(destination.path, files, replacing=destination.state)
        except ModelChangedError as error:
            outcome, reason = "refused", str(error)
    run = Run(_now_ms(), outcome, reason, bundle.id, checkpoint.source.pages, comparison)
    _record(destination.path, run)
    return GatedExport(run, difference)


def record_early_refusal(path: Path, reason: str, pages: int) -> None:
    """Record a run that was refused before it had a model."""
    _record(path, Run(_now_ms(), "refused", reason, pages=pages))


def _verdict(model: Trained | Unjudged, bundle: Bundle, destination: Destination) -> GateDecision:
    if isinstance(model, Unjudged):
        return GateDecision(None, f"the model cannot be judged: {model.reason}")
    checkpoint, holdouts, dataset = model
    trials = [
        Trial(Bundle(bundle.id, bundle_files(each.checkpoint)), each.read_pages, not each.is_new_to_current)
        for each in holdouts
    ]
    validation = dataset.validation_slice
    challenger = Challenger(bundle, trials, validation.outcomes.actions, validation.earlier_rates)
    weights = destination.weights or dict.fromkeys(checkpoint.source.actions.wanted, 1.0)
    verdict = judge(challenger, destination.current, weights)
    return verdict._replace(refusal=dataset.fault or verdict.refusal)


def _repeats_rolled_back(new: ModelDescription, destination: Destination) -> str | None:
    """Say so if the new model's logs span the last page of a model that was rolled back, or may."""
    if (rolled_back := destination.state.rolled_back) is None:
        return None
    try:
        content = (destination.path / rolled_back / DESCRIPTION_FILE).read_bytes()
        old_ms = msgspec.json.decode(content, type=ModelDescription).fitted_ms
    except (OSError, msgspec.DecodeError):
        old_ms = None
    if old_ms and new.fitted_ms and not new.fitted_ms[0] <= old_ms[1] <= new.fitted_ms[1]:
        return None
    return (
        f"model {rolled_back} was rolled back, and this one is from the same logs; "
        f"to allow that, run mirec rollback {destination.path} --unpin"
    )


def _record(path: Path, run: Run) -> None:
    # A refused first run leaves no folder behind.
    if path.is_dir():
        record_run(path, run)


def _now_ms() -> int:
    return round(time.time() * 1000)
