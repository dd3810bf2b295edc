"""The training loss: cross-entropy (Eq. 21) for each probability, and a Poisson loss for each value."""

import torch
from torch import Tensor
from torch.nn import functional

from mirec.features.schema import Schema
from models.network.batch import Labels

# A predicted log value is capped here, so that its exponential cannot overflow.
_MAX_LOG_VALUE = 15


def summed_loss(outputs: Tensor, labels: Labels, schema: Schema) -> Tensor:
    """The loss summed over all known labels. outputs: [..., pages, targets, outputs].

    A value's loss is exp(output) − value × output, which is smallest at the mean whatever the distribution.
    Squared error on the logarithm would be smallest at the geometric mean, and so would undervalue the items
    whose values vary most. P(seen) is left out if the logs do not track views.
    """
    split = 1 + len(schema.actions)
    truth = labels.values.expand_as(outputs)
    cross_entropy = functional.binary_cross_entropy_with_logits(
        outputs[..., :split], truth[..., :split], reduction="none"
    )
    log_values = outputs[..., split:].clamp(max=_MAX_LOG_VALUE)
    values = truth[..., split:]
    losses = torch.cat([cross_entropy, log_values.exp() - values * log_values], -1) * labels.known
    return losses[..., 0 if schema.has_views else 1 :].sum()
