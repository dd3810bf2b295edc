"""Trains and measures the neural models, all with the recipe of `mirec train`."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from benchmarks.quality.datasets import Split
from benchmarks.quality.results import QualityMetrics, measure
from export.bundle import export_bundle
from mirec.bundle import load_bundle
from mirec.bundle.description import Architecture
from mirec.features.encoder import Encoder
from mirec.logs.reading import read_pages
from models.evaluation.report import evaluate
from models.network.model import Network, PcrCarNetwork
from models.training.calibration import calibrate
from models.training.checkpoint import TrainingSource
from models.training.loop import Recipe, Trainer, predictions
from models.training.run import make_checkpoint

MakeNetwork = Callable[[Encoder, Architecture], Network]
# Calibration is reported for channels with more than this fraction of the test rows.
_LARGE_CHANNEL_FRACTION = 0.05


def run_ours(split: Split, seed: int) -> QualityMetrics:
    """Train PCR + CAR, export it, and measure it through the serving code."""
    trainer = _fit(PcrCarNetwork, split, seed)
    source = TrainingSource(
        sum(file.pages for file in split.dataset.training + split.dataset.validation), seed, {}
    )
    checkpoint = make_checkpoint(trainer, split.dataset, source, calibrate(trainer.best(), split.dataset))
    with tempfile.TemporaryDirectory() as folder:
        export_bundle(checkpoint, Path(folder))
        report = evaluate(load_bundle(Path(folder)), read_pages(split.test_logs), "click")
    large = {
        name: channel
        for name, channel in report.channels.items()
        if channel.rows > _LARGE_CHANNEL_FRACTION * report.rows
    }
    calibration = {name: channel.predicted_over_observed for name, channel in large.items()}
    return QualityMetrics(report.auc, report.log_loss, report.ndcg_at_10, calibration)


def run_network(make: MakeNetwork, split: Split, seed: int) -> QualityMetrics:
    """Train and calibrate a baseline or an ablation, and measure it in torch."""
    network = _fit(make, split, seed).best()
    # Output 0 is P(seen), and the actions follow.
    click = 1 + network.schema.actions.index("click")
    slopes, offsets = map(torch.from_numpy, calibrate(network, split.dataset))
    parts = []
    for batch, outputs in predictions(network, split.test):
        seen = batch.labels.known[..., click]
        as_shown = outputs * slopes + offsets[batch.candidate_channels[batch.targets.indices]]
        without_slot = as_shown - slopes * network.slot_bias[batch.slots]
        rows = (
            tensor[..., click][seen] for tensor in (batch.labels.values, as_shown.sigmoid(), without_slot)
        )
        parts.append([tensor.numpy() for tensor in (*rows, seen.sum(1))])
    return measure(*map(np.concatenate, zip(*parts, strict=True)))


def _fit(make: MakeNetwork, split: Split, seed: int) -> Trainer:
    torch.manual_seed(seed)
    trainer = Trainer(make(split.dataset.profile.encoder, Architecture()), split.dataset, Recipe(seed))
    while not trainer.finished:
        trainer.run_epoch()
    return trainer
