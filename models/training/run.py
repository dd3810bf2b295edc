"""Runs a whole training job, from a log folder to a checkpoint."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from rich.progress import Progress

from mirec.bundle.description import Architecture, ModelDescription
from mirec.bundle.training_files import scratch_folder
from mirec.errors import InvalidInputError
from mirec.features.effects import AllEffects, Effects
from mirec.features.encoder import Encoder
from mirec.logs.reading import TimeRange, read_pages
from mirec.logs.records import LoggedPage
from mirec.parsing.absent import is_no_user
from models.dataset.prepare import Dataset, prepare
from models.network.model import PcrCarNetwork
from models.training.calibration import Calibration, calibrate
from models.training.checkpoint import Checkpoint, TrainingSource, save_checkpoint
from models.training.distillation import distil_light_scorer
from models.training.distributed import TrainingWorker
from models.training.holdout import Holdout, hold_out
from models.training.loop import Recipe, Trainer


class Trained(NamedTuple):
    """A finished run. Only the worker of rank 0 has `holdouts`, and the dataset's shards are gone."""

    checkpoint: Checkpoint
    holdouts: list[Holdout]
    dataset: Dataset


def train(
    logs: Path,
    start: TrainingSource | Checkpoint,
    checkpoint_path: Path,
    recipe: Recipe,
    *,
    worker: TrainingWorker,
    bars: Progress,
    is_export: bool = False,
    refuse_broken: bool = True,
    current_fitted_ms: tuple[int, int] | None = None,
) -> Trained:
    """Train, calibrate and distil a model, saving a checkpoint after every epoch and at the end.

    A run that starts from a checkpoint resumes it. Every worker encodes the logs itself, beside
    `checkpoint_path`, so workers need no shared disk. Only rank 0 writes the checkpoint. An export writes
    none, so it may run beside the training. `current_fitted_ms` is as in `hold_out`.
    """
    resumed, source = (start, start.source) if isinstance(start, Checkpoint) else (None, start)
    saves = worker.rank == 0 and not is_export
    holdouts = []
    with scratch_folder(checkpoint_path, "export" if is_export else str(worker.rank)) as scratch:
        dataset = _prepare(logs, source, scratch, bars, refuse_broken, resumed.encoder if resumed else None)
        if resumed and dataset.profile.fingerprint != source.fingerprint:
            raise InvalidInputError(f"the checkpoint was made from other pages than {logs} starts with")
        source.fingerprint = dataset.profile.fingerprint
        source.logs = str(logs.resolve())
        if resumed:
            dataset = _without_erased_users(dataset, resumed)
        sizes = resumed.description.architecture if resumed else None
        trainer = new_trainer(dataset, replace(recipe, seed=source.seed), worker, sizes)
        if resumed:
            trainer.restore(resumed.trainer_state, resumed.progress)
        while not trainer.finished:
            task = bars.add_task(f"Epoch {trainer.progress.epochs + 1}", total=trainer.steps)
            trainer.run_epoch(partial(bars.advance, task))
            outcome = f"Epoch {trainer.progress.epochs}: validation loss {trainer.progress.losses[-1]:.4f}"
            bars.update(task, description=outcome)
            if saves:
                save_checkpoint(make_checkpoint(trainer, dataset, source), checkpoint_path)
        best = trainer.best()
        checkpoint = make_checkpoint(trainer, dataset, source, calibrate(best, dataset))
        checkpoint.light = distil_light_scorer(best, dataset)
        if saves:
            save_checkpoint(checkpoint, checkpoint_path)
        if worker.rank == 0:
            read = partial(_read_pages, logs)
            holdouts = hold_out(
                checkpoint, best, dataset, read, current_fitted_ms=current_fitted_ms, scratch=scratch
            )
    return Trained(checkpoint, holdouts, dataset)


def new_trainer(
    dataset: Dataset, recipe: Recipe, worker: TrainingWorker | None = None, sizes: Architecture | None = None
) -> Trainer:
    """A trainer for a new network, initialised from the recipe's seed."""
    torch.manual_seed(recipe.seed)
    return Trainer(PcrCarNetwork(dataset.profile.encoder, sizes or Architecture()), dataset, recipe, worker)


def make_checkpoint(
    trainer: Trainer, dataset: Dataset, source: TrainingSource, calibration: Calibration | None = None
) -> Checkpoint:
    """A checkpoint of the trainer's current state, uncalibrated unless `calibration` is given."""
    profile = dataset.profile
    progress = trainer.progress
    schema = dataset.profile.encoder.schema
    statistics = {
        "pages": source.pages,
        "first_page_ms": profile.first_ms,
        "last_page_ms": profile.last_ms,
        "items_shown": profile.items_shown,
        "validation_pages": sum(file.pages for file in dataset.validation),
        "workers": trainer.worker.world_size,
        "epochs": progress.epochs,
        "best_epoch": progress.best_epoch,
        "validation_loss": progress.losses[progress.best_epoch],
        "validation_loss_of_effects_alone": progress.losses[0],
    }
    return Checkpoint(
        ModelDescription(
            schema, trainer.averaged.sizes, statistics, profile.ignored_features, profile.ignored_actions
        ),
        source,
        profile.encoder,
        dataset.effects,
        profile.examples,
        progress,
        calibration or Calibration.identity(schema),
        trainer.state(),
        dataset.first_shown,
        dataset.users,
    )


def _without_erased_users(dataset: Dataset, resumed: Checkpoint) -> Dataset:
    """Keep only the users' rows that the checkpoint has. Others were erased from it, if not from the logs."""

    def among(table: Effects, stored: Effects) -> Effects:
        is_kept = np.isin(table.tokens, stored.tokens)
        return Effects._make(np.compress(is_kept, column, axis=0) for column in table)

    item, viewer, channel = dataset.effects
    effects = AllEffects(item, among(viewer, resumed.effects.viewer), among(channel, resumed.effects.channel))
    return replace(dataset, effects=effects, users=resumed.users)


def _read_pages(logs: Path, span: TimeRange) -> Iterator[LoggedPage]:
    for page in read_pages(logs, span):
        # Earlier releases logged words such as "guest" as users.
        if page.user_id is not None and is_no_user(page.user_id):
            page.user_id = None
        yield page


def _prepare(
    logs: Path,
    source: TrainingSource,
    scratch: Path,
    bars: Progress,
    refuse_broken: bool,
    encoder: Encoder | None,
) -> Dataset:
    """Run `prepare` with a progress bar for each of its two passes."""
    descriptions = iter(("Surveying the logs", "Encoding the logs"))

    def read() -> Iterable[LoggedPage]:
        task = bars.add_task(next(descriptions), total=source.pages)
        for page in _read_pages(logs, source.span):
            bars.advance(task)
            yield page

    return prepare(
        read,
        source.pages,
        scratch,
        overrides=source.overrides,
        actions=source.actions,
        refuse_broken=refuse_broken,
        encoder=encoder,
    )
