"""The figures of the paper's Tables 1 and 2, and calibration."""

import numpy as np
from msgspec import Struct

from mirec.arrays import Floats


class Quality(Struct):
    """A figure is None where the logs cannot give it, such as AUC with one kind of label."""

    rows: int
    observed: float
    predicted: float
    predicted_over_observed: float | None
    auc: float | None = None
    log_loss: float | None = None


def totals(truth: Floats, predicted: Floats) -> Quality:
    observed, expected = float(truth.sum(dtype=float)), float(predicted.sum(dtype=float))
    return Quality(len(truth), observed, expected, expected / observed if observed else None)


def quality(labels: Floats, probabilities: Floats) -> Quality:
    result = totals(labels, probabilities)
    result.auc = auc(labels, probabilities)
    result.log_loss = log_loss(labels, probabilities) if len(labels) else None
    return result


def auc(labels: Floats, scores: Floats) -> float | None:
    """The chance that a positive outscores a negative, with ties as halves."""
    positives, negatives = scores[labels > 0], np.sort(scores[labels == 0])
    if not (len(positives) and len(negatives)):
        return None
    below, not_above = negatives.searchsorted(positives), negatives.searchsorted(positives, side="right")
    return float((below + not_above).mean() / (2 * len(negatives)))


def log_loss(labels: Floats, probabilities: Floats) -> float:
    of_outcome = np.where(labels > 0, probabilities, 1 - probabilities.astype(float))
    return float(-np.log(of_outcome.clip(min=1e-7)).mean())
