"""Tells clear differences between models' predictions of one action from chance."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from models.evaluation.metrics import log_losses, shifted_to_rate

# One model is clearly better than another if its log loss is lower by this share of the constant guess's, and
# by this many standard errors.
_CLEAR_SHARE = 0.01
_CLEAR_ERRORS = 2.5
# The same two margins for the lead over a constant guess that a model expects of itself.
_EXPECTED_SHARE = 0.05
_EXPECTED_ERRORS = 4


class SeenLabels(NamedTuple):
    """For each item seen: 1 if it had the action, and the index of its page."""

    taken: Floats
    pages: Ints

    @property
    def page_count(self) -> int:
        return int(self.pages[-1]) + 1 if len(self.pages) else 0

    @property
    def rate(self) -> float:
        return float(self.taken.mean()) if len(self.taken) else 0


def clear_lead(
    labels: SeenLabels, first: Floats, second: Floats, *, errors: float = _CLEAR_ERRORS
) -> float | None:
    """By what share the first model's log loss is lower than the second's, or None unless it clearly is.

    Both are first shifted to the observed rate. A change in the overall rate alters no page's order, and must
    not hide which model tells the items apart. The error is over pages, whose items are not independent.
    """
    rate = labels.rate
    if not 0 < rate < 1:
        return None
    losses = [log_losses(labels.taken, shifted_to_rate(predicted, rate)) for predicted in (first, second)]
    by_page = np.bincount(labels.pages, losses[1] - losses[0])
    lead = by_page.sum()
    is_clear = (
        len(by_page) > 1
        and lead > _CLEAR_SHARE * len(labels.taken) * _entropy(np.array(rate))
        and lead > errors * by_page.std(ddof=1) * len(by_page) ** 0.5
    )
    return float(lead / losses[1].sum()) if is_clear else None


def has_lost_its_lead(labels: SeenLabels, predicted: Floats) -> bool:
    """Whether a model that expects to beat a constant guess by far does no better than one here."""
    rate = labels.rate
    if not 0 < rate < 1:
        return False
    predicted = shifted_to_rate(predicted, rate)
    constant_loss = len(predicted) * _entropy(np.array(rate))
    expected_lead = constant_loss - _entropy(predicted).sum()
    logit_gaps = np.log(predicted / (1 - predicted) * (1 - rate) / rate)
    error = np.sqrt((predicted * (1 - predicted) * logit_gaps**2).sum())
    return bool(
        expected_lead > max(_EXPECTED_SHARE * constant_loss, _EXPECTED_ERRORS * error)
        and log_losses(labels.taken, predicted).sum() >= constant_loss
    )


def _entropy(probabilities: Floats) -> Floats:
    """The log loss that each probability expects of itself."""
    entropy: Floats = -probabilities * np.log(probabilities) - (1 - probabilities) * np.log1p(-probabilities)
    return entropy
