"""Runs a whole training job, from a log folder to a checkpoint."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from rich.progress import Progress

from mirec.bundle.description import Architecture, ModelDescription
from mirec.bundle.training_files import scratch_folder
from mirec.errors import InvalidInputError
from mirec.features.encoder import Encoder
from mirec.logs.reading import read_pages
from mirec.logs.records import LoggedPage
from models.dataset.prepare import Dataset, prepare
from models.network.model import PcrCarNetwork
from models.training.calibration import Calibration, calibrate
from models.training.checkpoint import Checkpoint, Source, load_checkpoint, save_checkpoint
from models.training.distillation import distil_light_scorer
from models.training.distributed import TrainingWorker
from models.training.holdout import Holdout, hold_out
from models.training.loop import Recipe, Trainer


class Trained(NamedTuple):
    """A finished run. Only the worker of rank 0 has a `holdout`, and the dataset's shards are gone."""

    checkpoint: Checkpoint
    holdout: Holdout | None
    dataset: Dataset


def train(
    logs: Path,
    source: Source,
    checkpoint_path: Path,
    recipe: Recipe,
    *,
    resume: bool,
    worker: TrainingWorker,
    bars: Progress,
    refuse_broken: bool = True,
    current_fitted_ms: tuple[int, int] | None = None,
) -> Trained:
    """Train, calibrate and distil a model, saving a checkpoint after every epoch and at the end.

    A resumed run takes its `source` from the checkpoint. Every worker encodes the logs itself, so workers
    need no shared disk. Only rank 0 writes the checkpoint. `current_fitted_ms` is as in `hold_out`.
    """
    resumed = load_checkpoint(checkpoint_path) if resume else None
    source = resumed.source if resumed else source
    holdout = None
    with scratch_folder(checkpoint_path, worker.rank) as scratch:
        dataset = _prepare(logs, source, scratch, bars, refuse_broken, resumed.encoder if resumed else None)
        if resumed and dataset.profile.fingerprint != source.fingerprint:
            raise InvalidInputError(f"{checkpoint_path} was made from other pages than {logs} starts with")
        source.fingerprint = dataset.profile.fingerprint
        if resumed:
            # Users may have been erased from the checkpoint, and still be in the logs.
            dataset = replace(dataset, effects=resumed.effects, users=resumed.users)
        sizes = resumed.description.architecture if resumed else None
        trainer = new_trainer(dataset, replace(recipe, seed=source.seed), worker, sizes)
        if resumed:
            trainer.restore(resumed.trainer_state, resumed.progress)
        while not trainer.finished:
            task = bars.add_task(f"Epoch {trainer.progress.epochs + 1}", total=trainer.steps)
            trainer.run_epoch(partial(bars.advance, task))
            outcome = f"Epoch {trainer.progress.epochs}: validation loss {trainer.progress.losses[-1]:.4f}"
            bars.update(task, description=outcome)
            if worker.rank == 0:
                save_checkpoint(make_checkpoint(trainer, dataset, source), checkpoint_path)
        best = trainer.best()
        checkpoint = make_checkpoint(trainer, dataset, source, calibrate(best, dataset))
        checkpoint.light = distil_light_scorer(best, dataset)
        if worker.rank == 0:
            save_checkpoint(checkpoint, checkpoint_path)
            read = partial(read_pages, logs)
            holdout = hold_out(
                checkpoint, best, dataset, read, current_fitted_ms=current_fitted_ms, scratch=scratch
            )
    return Trained(checkpoint, holdout, dataset)


def new_trainer(
    dataset: Dataset, recipe: Recipe, worker: TrainingWorker | None = None, sizes: Architecture | None = None
) -> Trainer:
    """A trainer for a new network, initialised from the recipe's seed."""
    torch.manual_seed(recipe.seed)
    return Trainer(PcrCarNetwork(dataset.profile.encoder, sizes or Architecture()), dataset, recipe, worker)


def make_checkpoint(
    trainer: Trainer, dataset: Dataset, source: Source, calibration: Calibration | None = None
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


def _prepare(
    logs: Path, source: Source, scratch: Path, bars: Progress, refuse_broken: bool, encoder: Encoder | None
) -> Dataset:
    """Run `prepare` with a progress bar for each of its two passes."""
    descriptions = iter(("Surveying the logs", "Encoding the logs"))

    def read() -> Iterable[LoggedPage]:
        task = bars.add_task(next(descriptions), total=source.pages)
        for page in read_pages(logs, source.span):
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
