"""The training loop, which runs epochs until the validation loss stops improving."""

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
from models.network.batch import PageBatch, make_batch
from models.network.car import NeighbourEffects
from models.network.model import Network
from models.network.pcr import Head
from models.training.batches import batch_count, in_order, shuffled
from models.training.distributed import TrainingWorker
from models.training.losses import summed_loss
from models.training.pruning import NeighbourEvidence

# On small logs, batches shrink to give an epoch about this many steps, but not below `_MIN_BATCH_TARGETS`.
_DESIRED_STEPS_PER_EPOCH = 80
_MIN_BATCH_TARGETS = 128
_PREDICTION_BATCH_TARGETS = 1024
_MAX_GRADIENT_NORM = 1.0
# The linear model's learning rate, as a multiple of the recipe's.
_LINEAR_RATE_FACTOR = 3


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of training."""

    seed: int = 0
    max_epochs: int = 12
    # After `min_epochs`, training stops at the first epoch that fails to beat the best validation loss by
    # `min_gain`. The averaged weights change smoothly, so there is no need to wait out noise.
    min_epochs: int = 3
    min_gain: float = 2e-4
    learning_rate: float = 3e-3
    # Weight decay is given per epoch rather than per step, so that the model can learn more from larger logs.
    # `table_decay` applies to the item and viewer embedding tables.
    weight_decay: float = 0.12
    table_decay: float = 1.2
    # Validation and serving use an exponential moving average of the weights, over about this many epochs.
    averaged_epochs: float = 0.8
    max_batch_targets: int = 1024


@dataclass
class TrainingProgress:
    """The validation loss after each epoch, and the weights that had the lowest.

    `losses[0]` belongs to the untrained network. That network equals the effects' regression, and may well be
    the best.
    """

    losses: list[float] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)

    @property
    def epochs(self) -> int:
        return len(self.losses) - 1

    @property
    def best_epoch(self) -> int:
        return int(np.nanargmin(self.losses))


class Trainer:
    """Trains a network one epoch at a time. `averaged` is the moving average of its weights."""

    def __init__(
        self, network: Network, dataset: Dataset, recipe: Recipe, worker: TrainingWorker | None = None
    ) -> None:
        self.worker = worker or TrainingWorker()
        self._dataset = dataset
        self._recipe = recipe
        network.start_from(dataset.profile.base_outputs)
        self._network = network.to(self.worker.device)
        self.averaged = copy.deepcopy(network).eval().requires_grad_(False)
        for head in (module for module in self.averaged.modules() if isinstance(module, Head)):
            # With its dot products of random embeddings zeroed, the untrained network is exactly the effects'
            # regression.
            head.direct.weight.zero_()
        self._wrapped_network = self.worker.wrap_network(network)
        # Small logs get small batches, so that an epoch still has enough steps to learn something.
        targets = sum(file.targets for file in dataset.training)
        total_batch_targets = min(
            max(targets // _DESIRED_STEPS_PER_EPOCH, _MIN_BATCH_TARGETS), recipe.max_batch_targets
        )
        self._batch_targets = max(total_batch_targets // self.worker.world_size, 1)
        self.steps = max(1, batch_count(dataset.training, self._batch_targets) // self.worker.world_size)
        groups = _parameter_groups(network, recipe, self.steps)
        self._optimizer = torch.optim.AdamW(groups, recipe.learning_rate, fused=True)
        self.progress = TrainingProgress()
        self._validate()

    @property
    def finished(self) -> bool:
        epochs = self.progress.epochs
        losses = self.progress.losses
        recipe = self._recipe
        stalled = epochs >= recipe.min_epochs and not losses[-1] < min(losses[:-1]) - recipe.min_gain
        return stalled or epochs >= recipe.max_epochs

    def run_epoch(self, on_step: Callable[[], None] = lambda: None) -> None:
        """Train for one epoch, then validate.

        The random seed depends on the epoch's number, so a resumed run matches an uninterrupted one exactly.
        """
        worker = self.worker
        seed = (self._recipe.seed, self.progress.epochs)
        torch.manual_seed(int(np.random.default_rng((*seed, worker.rank)).integers(1 << 62)))
        random = np.random.default_rng(seed)
        # Every worker must take the same number of steps, even if there are fewer batches than workers.
        passes = (
            shuffled(self._dataset.training, self._batch_targets, random) for _ in range(worker.world_size)
        )
        worker_batches = islice(
            chain.from_iterable(passes), worker.rank, self.steps * worker.world_size, worker.world_size
        )
        for shard, pages in worker_batches:
            self._step(make_batch(shard, pages, self._network.sizes.list_context, worker.device))
            on_step()
        self._validate()

    def best(self) -> Network:
        """A copy of the network with the weights that had the lowest validation loss."""
        network = copy.deepcopy(self.averaged)
        network.load_state_dict(self.progress.best)
        return network

    def state(self) -> dict[str, Any]:
        """The weights and optimiser state that `restore` needs to resume training."""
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

    def _step(self, batch: PageBatch) -> None:
        outputs = self._wrapped_network(batch)
        loss = summed_loss(outputs, batch.labels, self._network.schema) / (len(outputs) * self._batch_targets)
        self._optimizer.zero_grad()
        torch.autograd.backward(loss)
        parameters = list(self._network.parameters())
        torch.nn.utils.clip_grad_norm_(parameters, _MAX_GRADIENT_NORM, foreach=True)
        self._optimizer.step()
        averaging_rate = min(1.0, 1 / (self._recipe.averaged_epochs * self.steps))
        with torch.no_grad():
            for mean, parameter in zip(self.averaged.parameters(), parameters, strict=True):
                mean.lerp_(parameter, averaging_rate)

    def _validate(self) -> None:
        """Record the averaged network's validation loss per target, and keep the best weights so far.

        Those are kept without the neighbours' effects that may be noise.
        """
        files = self._dataset.validation
        worker = self.worker
        network = self.averaged
        evidence = {
            name: NeighbourEvidence(module, network.schema)
            for name, module in network.named_modules()
            if isinstance(module, NeighbourEffects)
        }
        loss = 0.0
        for batch, outputs in predictions(network, files, worker.rank, worker.world_size):
            loss += float(summed_loss(outputs, batch.labels, network.schema))
            for each in evidence.values():
                each.add(batch, outputs)
        loss = worker.sum_over_workers(loss) / sum(file.targets for file in files)
        if loss < min(self.progress.losses, default=math.inf):
            best = self.progress.best = {
                name: t.to("cpu", copy=True) for name, t in network.state_dict().items()
            }
            for name, each in evidence.items():
                supported = each.supported(sum(file.targets for file in self._dataset.training)).cpu()
                best[f"{name}.strength"] *= supported
                best[f"{name}.deviation"] *= supported
        self.progress.losses.append(loss)


def predictions(
    network: Network, files: Sequence[ShardFile], first: int = 0, step: int = 1
) -> Iterator[tuple[PageBatch, Tensor]]:
    """Yield every `step`th batch from `first`, with the last stage's outputs, [pages, targets, outputs]."""
    for shard, pages in islice(in_order(files, _PREDICTION_BATCH_TARGETS), first, None, step):
        batch = make_batch(shard, pages, network.sizes.list_context, network.slot_bias.device)
        with torch.no_grad():
            outputs = network(batch)[-1]
        yield batch, outputs


def _parameter_groups(network: Network, recipe: Recipe, steps: int) -> list[dict[str, Any]]:
    """The optimiser's parameter groups.

    The embedding tables can memorise the most, so they decay fastest. The linear model's weights have the
    furthest to move, so they get a higher learning rate and no decay.
    """
    linear: list[Tensor] = []
    tables: list[Tensor] = []
    others: list[Tensor] = []
    for name, parameter in network.named_parameters():
        if name.endswith(("trust", "slot_bias", "fading", "strength")) or ".prior." in name:
            linear.append(parameter)
        else:
            (tables if name.endswith("table.weight") else others).append(parameter)
    per_step = 1 / (recipe.learning_rate * max(steps, _DESIRED_STEPS_PER_EPOCH))
    return [
        {"params": linear, "weight_decay": 0.0, "lr": _LINEAR_RATE_FACTOR * recipe.learning_rate},
        {"params": tables, "weight_decay": recipe.table_decay * per_step},
        {"params": others, "weight_decay": recipe.weight_decay * per_step},
    ]
