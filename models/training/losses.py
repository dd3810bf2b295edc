"""Eq. 21 for each probability, and a regression loss for each value."""

import torch
from torch import Tensor
from torch.nn import functional

from mirec.features.schema import Schema
from models.network.batch import Labels

_MAX_LOG_VALUE = 15


def summed_loss(outputs: Tensor, labels: Labels, schema: Schema) -> Tensor:
    """outputs: [..., pages, targets, outputs].

    A value's loss is Poisson's, which is least at the mean whatever the distribution. Squared error on the
    logarithm would be least at the geometric mean, and so undervalue whatever varies most.
    """
    split = 1 + len(schema.actions)
    truth = labels.values.expand_as(outputs)
    events = functional.binary_cross_entropy_with_logits(
        outputs[..., :split], truth[..., :split], reduction="none"
    )
    logs, values = outputs[..., split:].clamp(max=_MAX_LOG_VALUE), truth[..., split:]
    losses = torch.cat([events, logs.exp() - values * logs], -1) * labels.known
    return losses[..., 0 if schema.has_views else 1 :].sum()
