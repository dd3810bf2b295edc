"""The predictions that a feed's first model must beat: the best that the callers' scores can give.

A model also lowers its log loss by knowing which slots and which users get more actions, though that puts no
page in a better order. So these predictions are given both, and only a better order can beat them.
"""

import numpy as np
from scipy import optimize, special, stats

from mirec.arrays import Floats
from mirec.logs.records import LoggedPage
from mirec.page.scorers import caller_scorer
from models.dataset.pages import channel_sizes, shown_candidates, upstream_scores
from models.evaluation.metrics import shifted_to_rate
from models.evaluation.significance import SeenLabels

# Prior standard deviations, in logits: of a trend over all scores or slots, and of one step in it.
_TREND_STD = 3
_STEP_STD = 0.3
# The scores' quantiles at which a step may come.
_SCORE_STEPS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
# Later slots have only the trend.
_STEPPED_SLOTS = 20


def scores_and_slots(page: LoggedPage) -> Floats:
    """Each shown item's score as a feed with no model has it, and its slot. [shown, 2]."""
    scores = upstream_scores(page)
    # With no scores, a feed goes by the order of each list, which these logs may not have kept.
    if not page.upstream_order:
        scores = np.nan_to_num(scores)
    filled = caller_scorer(scores, [*channel_sizes(page).values()]).pointwise
    return np.column_stack([filled[shown_candidates(page)], np.arange(len(page.shown)) * page.has_positions])


def callers_predictions(labels: SeenLabels, shown: Floats, by_model: Floats) -> Floats:
    """Fit a ridge logistic regression to these very rows, and return its probabilities. [rows].

    Its logit rises with the caller's score, is any function of the slot, and rises with the mean logit that
    the model gives the page's other items, which stands for the user. `shown` is from `scores_and_slots`.
    """
    scores, slots = shown.T
    quantiles = stats.rankdata(scores) / (len(scores) + 1)
    logits = special.logit(shifted_to_rate(by_model, labels.rate))
    logits -= logits.mean()
    others = np.bincount(labels.pages)[labels.pages] - 1
    others_logit = (np.bincount(labels.pages, logits)[labels.pages] - logits) / np.maximum(others, 1)
    rising = np.column_stack(
        [
            _TREND_STD * np.column_stack([quantiles, special.logit(quantiles) / 4, others_logit]),
            _STEP_STD * np.greater.outer(quantiles, _SCORE_STEPS),
        ]
    )
    free = np.column_stack(
        [
            _TREND_STD * np.column_stack([np.ones(len(slots)), np.log1p(slots)]),
            _STEP_STD * np.equal.outer(slots, range(_STEPPED_SLOTS)),
        ]
    )
    features = np.hstack([rising, free])

    def loss_and_gradient(weights: Floats) -> tuple[float, Floats]:
        fitted = features @ weights
        loss = (np.logaddexp(0, fitted) - labels.taken * fitted).sum() + weights @ weights / 2
        return loss, features.T @ (special.expit(fitted) - labels.taken) + weights

    bounds = [(0, None)] * rising.shape[1] + [(None, None)] * free.shape[1]
    fit = optimize.minimize(loss_and_gradient, np.zeros(len(bounds)), jac=True, bounds=bounds)
    probabilities: Floats = special.expit(features @ fit.x)
    return probabilities
