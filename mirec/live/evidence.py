"""Evidence: the two sums that an offset is computed from. Arrays of it are [..., 2, actions]."""

import numpy as np

from mirec.arrays import Floats
from mirec.kernels.fallback import MAX_OFFSET, PRECISION, WEIGHTED_SUM

# Evidence beyond this precision is scaled down, so that a much-seen item or age group can still change.
_MAX_PRECISION = 300


def offsets_of(evidence: Floats, prior_precision: float | Floats) -> Floats:
    """The offsets in logits, [..., actions]. `prior_precision` broadcasts against them."""
    offsets = evidence[..., WEIGHTED_SUM, :] / (prior_precision + evidence[..., PRECISION, :])
    return offsets.clip(-MAX_OFFSET, MAX_OFFSET)


def fading(age: float | Floats, half_life: float) -> Floats:
    """The part of some evidence that is left after `age` seconds. A clock that went back fades nothing."""
    left: Floats = np.exp2(-np.maximum(age, 0) / half_life)
    return left


def limited(evidence: Floats) -> Floats:
    """The evidence with no precision above the limit."""
    scale: Floats = _MAX_PRECISION / np.maximum(evidence[..., PRECISION, None, :], _MAX_PRECISION)
    return evidence * scale
