"""Fits a network epoch by epoch, until the validation slice stops improving."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.dataset.prepare import Dataset, ShardFile
from models.network.batch import Batch, make_batch
from models.network.model import Network
from models.network.pcr import Head
from models.training.batches import batch_count, in_order, shuffled
from models.training.distributed import TrainingWorker
from models.training.losses import summed_loss

_STEPS_WANTED = 80


@dataclass(frozen=True)
class Recipe:
    seed: int = 0
    most_epochs: int = 12
    # After these, training stops at the first epoch that brings no real gain. The averaged weights change
    # smoothly enough that there is no noise to wait out.
    fewest_epochs: int = 3
    least_gain: float = 2e-4
    learning_rate: float = 3e-3
    # Decay is per epoch rather than per step, so that larger logs may teach more.
    weight_decay: float = 0.12
    table_decay: float = 1.2
    # The weights that are judged and served are a running mean over about this share of an epoch.
    averaged_epochs: float = 0.8
    most_batch_targets: int = 1024


@dataclass
class TrainingProgress:
    """`losses[0]` is the untrained network's, which is the effects' regression and may well be the best."""

    losses: list[float] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)

    @property
    def epochs(self) -> int:
        return len(self.losses) - 1

    @property
    def best_epoch(self) -> int:
        return int(np.nanargmin(self.losses))


class Trainer:
    def __init__(
        self, network: Network, dataset: Dataset, recipe: Recipe, worker: TrainingWorker | None = None
    ) -> None:
        self.worker = worker or TrainingWorker()
        self._dataset, self._recipe = dataset, recipe
        network.start_from(dataset.survey.base_outputs)
        self._network = network.to(self.worker.device)
        self.averaged = copy.deepcopy(network).eval().requires_grad_(False)
        for head in (module for module in self.averaged.modules() if isinstance(module, Head)):
            # Without its random dot products, an untrained network is exactly the effects' regression.
            head.direct.weight.zero_()
        self._shared = self.worker.sharing_gradients(network)
        # Small logs get small batches, so that an epoch still has steps enough to learn something.
        targets = sum(file.targets for file in dataset.training)
        self._batch_targets = max(
            min(max(targets // _STEPS_WANTED, 128), recipe.most_batch_targets) // self.worker.peers, 1
        )
        self.steps = max(1, batch_count(dataset.training, self._batch_targets) // self.worker.peers)
        groups = _parameter_groups(network, recipe, self.steps)
        self._optimizer = torch.optim.AdamW(groups, recipe.learning_rate, fused=True)
        self.progress = TrainingProgress()
        self._validate()

    @property
    def finished(self) -> bool:
        epochs, losses, recipe = self.progress.epochs, self.progress.losses, self._recipe
        stalled = epochs >= recipe.fewest_epochs and not losses[-1] < min(losses[:-1]) - recipe.least_gain
        return stalled or epochs >= recipe.most_epochs

    def run_epoch(self, on_step: Callable[[], None] = lambda: None) -> None:
        """Seeded by its number, so a resumed run goes exactly as an unbroken one would."""
        worker, seed = self.worker, (self._recipe.seed, self.progress.epochs)
        torch.manual_seed(int(np.random.default_rng((*seed, worker.rank)).integers(1 << 62)))
        random = np.random.default_rng(seed)
        # Every worker must take the same number of steps, even if there are fewer batches than workers.
        passes = (shuffled(self._dataset.training, self._batch_targets, random) for _ in range(worker.peers))
        own = islice(chain.from_iterable(passes), worker.rank, self.steps * worker.peers, worker.peers)
        for shard, pages in own:
            self._step(make_batch(shard, pages, self._network.sizes.list_context, worker.device))
            on_step()
        self._validate()

    def best(self) -> Network:
        network = copy.deepcopy(self.averaged)
        network.load_state_dict(self.progress.best)
        return network

    def state(self) -> dict[str, Any]:
        return {
            "network": self._network.state_dict(),
            "averaged": self.averaged.state_dict(),
            "optimizer": self._optimizer.state_dict(),
        }

    def restore(self, state: dict[str, Any], progress: TrainingProgress) -> None:
        self._network.load_state_dict(state["network"])
        self.averaged.load_state_dict(state["averaged"])
        self._optimizer.load_state_dict(state["optimizer"])
        self.progress = progress

    def _step(self, batch: Batch) -> None:
        outputs = self._shared(batch)
        loss = summed_loss(outputs, batch.labels, self._network.schema) / (len(outputs) * self._batch_targets)
        self._optimizer.zero_grad()
        torch.autograd.backward(loss)
        parameters = list(self._network.parameters())
        torch.nn.utils.clip_grad_norm_(parameters, 1.0, foreach=True)
        self._optimizer.step()
        share = min(1.0, 1 / (self._recipe.averaged_epochs * self.steps))
        with torch.no_grad():
            for mean, parameter in zip(self.averaged.parameters(), parameters, strict=True):
                mean.lerp_(parameter, share)

    def _validate(self) -> None:
        files, worker = self._dataset.validation, self.worker
        loss = sum(
            float(summed_loss(outputs, batch.labels, self.averaged.schema))
            for batch, outputs in predictions(self.averaged, files, worker.rank, worker.peers)
        )
        loss = worker.total(loss) / sum(file.targets for file in files)
        if loss < min(self.progress.losses, default=math.inf):
            self.progress.best = {
                name: t.to("cpu", copy=True) for name, t in self.averaged.state_dict().items()
            }
        self.progress.losses.append(loss)


def predictions(
    network: Network, files: Sequence[ShardFile], first: int = 0, step: int = 1
) -> Iterator[tuple[Batch, Tensor]]:
    """Every `step`th batch, with the network's final outputs [pages, targets, outputs]."""
    for shard, pages in islice(in_order(files, 1024), first, None, step):
        batch = make_batch(shard, pages, network.sizes.list_context, network.slot_bias.device)
        with torch.no_grad():
            outputs = network(batch)[-1]
        yield batch, outputs


def _parameter_groups(network: Network, recipe: Recipe, steps: int) -> list[dict[str, Any]]:
    """Tables hold most of the capacity to memorise, so they decay most. The linear model has far to go."""
    linear: list[Tensor] = []
    tables: list[Tensor] = []
    others: list[Tensor] = []
    for name, parameter in network.named_parameters():
        if name.endswith(("trust", "slot_bias")) or ".prior." in name:
            linear.append(parameter)
        else:
            (tables if name.endswith("table.weight") else others).append(parameter)
    per_step = 1 / (recipe.learning_rate * max(steps, _STEPS_WANTED))
    return [
        {"params": linear, "weight_decay": 0.0, "lr": 3 * recipe.learning_rate},
        {"params": tables, "weight_decay": recipe.table_decay * per_step},
        {"params": others, "weight_decay": recipe.weight_decay * per_step},
    ]
