"""AUC and log loss, as in the paper's Tables 1 and 2, and calibration."""

import numpy as np
from msgspec import Struct

from mirec.arrays import Floats

# Keeps the log loss finite when a prediction is certain and wrong.
_MIN_PROBABILITY = 1e-7
_BISECTIONS = 50


class Quality(Struct):
    """The metrics of one output. `observed` and `predicted` are sums over the rows.

    A metric is None if the logs cannot give it, such as AUC when all labels are the same.
    """

    rows: int
    observed: float
    predicted: float
    predicted_over_observed: float | None
    auc: float | None = None
    log_loss: float | None = None


def totals(truth: Floats, predicted: Floats) -> Quality:
    """The sums and their ratio only, for an output that need not be a probability."""
    observed = float(truth.sum(dtype=float))
    expected = float(predicted.sum(dtype=float))
    return Quality(len(truth), observed, expected, expected / observed if observed else None)


def quality(labels: Floats, probabilities: Floats) -> Quality:
    """All metrics, for predicted probabilities and labels of 0 or 1."""
    result = totals(labels, probabilities)
    result.auc = auc(labels, probabilities)
    result.log_loss = log_loss(labels, probabilities) if len(labels) else None
    return result


def auc(labels: Floats, scores: Floats) -> float | None:
    """The probability that a positive scores higher than a negative, with a tie counted as half."""
    positives = scores[labels > 0]
    negatives = np.sort(scores[labels == 0])
    if not (len(positives) and len(negatives)):
        return None
    below = negatives.searchsorted(positives)
    not_above = negatives.searchsorted(positives, side="right")
    return float((below + not_above).mean() / (2 * len(negatives)))


def log_loss(labels: Floats, probabilities: Floats) -> float:
    # Adding zero turns −0.0 into 0.0.
    return float(log_losses(labels, probabilities).mean()) + 0.0


def log_losses(labels: Floats, probabilities: Floats) -> Floats:
    likelihoods = np.where(labels > 0, probabilities, 1 - probabilities.astype(float))
    losses: Floats = -np.log(likelihoods.clip(min=_MIN_PROBABILITY))
    return losses


def shifted_to_rate(probabilities: Floats, rate: float) -> Floats:
    """The probabilities with one number added to all their logits, so that their mean is `rate`."""
    clipped = probabilities.astype(float).clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
    odds = clipped / (1 - clipped)
    low, high = -40.0, 40.0
    for _ in range(_BISECTIONS):
        shift = (low + high) / 2
        shifted: Floats = 1 / (1 + np.exp(-shift) / odds)
        low, high = (shift, high) if shifted.mean() < rate else (low, shift)
    return shifted.clip(_MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
