"""Drops the effects of neighbours that the logs do not support.

Filling a page seeks out whatever the model believes about neighbours, so an effect that is only noise costs
clicks. Each field's effect on each output gets a Wald test:

    statistic = Σ w × (effect − its mean)²,    over the targets, with w the variance of the label
"""

import torch
from torch import Tensor

from mirec.features.schema import Schema
from models.network.batch import PageBatch
from models.network.car import NeighbourEffects

# A χ² with one degree of freedom for each of four distances exceeds this three times in a thousand.
_MIN_STATISTIC = 16


class NeighbourEvidence:
    """Gathers the test's sums from a sample of the targets."""

    def __init__(self, effects: NeighbourEffects, schema: Schema) -> None:
        self._weight = effects.weight
        self._probabilities = 1 + len(schema.actions)
        self._targets = 0
        # Σ w, Σ w × effect and Σ w × effect², each [fields, outputs].
        self._sums = torch.zeros((3, *self._weight.shape[1:]), device=self._weight.device)

    def add(self, batch: PageBatch, outputs: Tensor) -> None:
        """outputs: the network's, [pages, targets, outputs]."""
        probability = outputs[..., : self._probabilities].sigmoid()
        # A value is relative to its mean, and its variance is taken as 1.
        variance = torch.ones_like(outputs)
        variance[..., : self._probabilities] = probability * (1 - probability)
        weight = (variance * batch.labels.known)[:, :, None]
        effect = torch.einsum("ptdf,dfo->ptfo", (1 + batch.neighbours.float()).log2(), self._weight)
        self._sums += torch.stack([(weight * effect**power).sum((0, 1)) for power in range(3)])
        self._targets += int(batch.targets.mask.sum())

    def supported(self, training_targets: int) -> Tensor:
        """Whether each effect passes on that many targets. [fields, outputs] of booleans."""
        total, first, second = self._sums
        statistic: Tensor = second - first**2 / total.clamp(min=1e-9)
        return statistic * training_targets / max(self._targets, 1) >= _MIN_STATISTIC
