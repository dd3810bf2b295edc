"""Fits the light scorer (`mirec.bundle.light`) to the trained network's outputs, by ridge regression."""

import numpy as np
import torch
from torch import Tensor

from mirec.arrays import Floats
from mirec.bundle.light import linear_part
from models.dataset.prepare import Dataset
from models.network.batch import PageBatch
from models.network.car import NeighbourEffects
from models.network.model import Network
from models.training.calibration import recent_shards
from models.training.loop import predictions

# The pull towards the network's own linear part, as a number of targets that agree with it. It decides the
# weights of inputs that hardly vary in the logs.
_PRIOR_TARGETS = 20
_MIN_VARIANCE = 1e-3


def distil_light_scorer(network: Network, dataset: Dataset) -> Floats:
    """The weights, [outputs, inputs], that best give the outputs of PCR and CAR, less each slot's bias.

    They leave out the neighbours' effects too, which the light scorer can add as they are.
    """
    prior = linear_part({name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()})
    inputs_by_inputs = np.zeros((prior.shape[1], prior.shape[1]))
    inputs_by_errors = np.zeros(prior.T.shape)
    effects = [module for module in network.modules() if isinstance(module, NeighbourEffects)]
    for batch, outputs in predictions(network, recent_shards(dataset)):
        with torch.no_grad():
            context = network.slot_bias[batch.slots] + sum(each(batch.neighbours) for each in effects)
            tensors = _light_inputs(network, batch), outputs - context
        inputs, wanted = (tensor[batch.targets.mask].cpu().double().numpy() for tensor in tensors)
        inputs_by_inputs += inputs.T @ inputs
        inputs_by_errors += inputs.T @ (wanted - inputs @ prior.T)
    # The last input is 1, so the last row holds each input's sum, and then the number of targets.
    targets = max(inputs_by_inputs[-1, -1], 1)
    variances = inputs_by_inputs.diagonal() / targets - (inputs_by_inputs[-1] / targets) ** 2
    penalty = np.diag(_PRIOR_TARGETS * np.maximum(variances, _MIN_VARIANCE))
    return np.ascontiguousarray(
        prior + np.linalg.solve(inputs_by_inputs + penalty, inputs_by_errors).T, np.float32
    )


def _light_inputs(network: Network, batch: PageBatch) -> Tensor:
    """[pages, targets, inputs], in the order of the light scorer's formula."""
    embedded = network.embedding(batch)
    targets = embedded.targets
    pooled = embedded.history.sum(1) / batch.history.mask.sum(1, keepdim=True).clamp(min=1).sqrt()
    viewer, pooled = (vector[:, None].expand_as(targets) for vector in (embedded.viewer, pooled))
    ones = torch.ones_like(targets[..., :1])
    return torch.cat([embedded.match, targets, viewer * targets, pooled * targets, viewer, pooled, ones], -1)
