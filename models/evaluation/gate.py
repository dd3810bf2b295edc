"""Decides whether a new model may go live, by comparing it with a constant guess and the current model."""

from array import array
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats, Ints
from mirec.bundle import Bundle
from mirec.bundle.runs import Comparison, Figures
from mirec.logs.records import LoggedPage
from models.dataset.log_checks import default_action, has_collapsed
from models.dataset.pages import was_seen
from models.evaluation.metrics import auc, log_loss, log_losses, shifted_to_rate
from models.evaluation.scoring import PageScorer

# One model is clearly better than another if its log loss is lower by this share of the constant guess's, and
# by this many standard errors.
_CLEAR_SHARE = 0.01
_CLEAR_ERRORS = 2.5
# The same two margins for the lead over a constant guess that a model expects of itself.
_EXPECTED_SHARE = 0.05
_EXPECTED_ERRORS = 4
# A model that predicts a higher rate than this learned from logs with no negatives, so its rate is no guide.
_MAX_CREDIBLE_RATE = 0.9


class Candidate(NamedTuple):
    """A new model, and the pages to measure it on."""

    bundle: Bundle
    # The same model with its effects and calibration fitted only on the logs before those pages.
    held_out: Bundle
    read_pages: Callable[[], Iterable[LoggedPage]]
    # Each action's count in the validation slice, and its rate in the pages before.
    validation_actions: dict[str, int]
    earlier_rates: dict[str, float]


class Verdict(NamedTuple):
    """`refusal` is None if the model may go live. `comparison` is None if no item on the pages was seen."""

    comparison: Comparison | None
    refusal: str | None
    beats_constant: bool


class _Labels(NamedTuple):
    """For each item seen: 1 if it had the action, and the index of its page."""

    taken: Floats
    pages: Ints


def judge(
    candidate: Candidate, current: Bundle | None, *, current_may_be_fitted: bool, required: Collection[str]
) -> Verdict:
    """Compare the models. `required` are the actions that the new one must predict if the current does."""
    shared = [name for name in candidate.bundle.actions if current and name in current.actions]
    action = default_action(shared or candidate.bundle.actions)
    rivals = [current] if current and shared else []
    labels, (new, *others) = _predict([candidate.held_out, *rivals], candidate.read_pages(), action)
    refusal = _missing_action(candidate, current, action, required) if current else None
    if not len(labels.taken):
        return Verdict(None, refusal, beats_constant=False)
    constant = np.full(len(new), candidate.earlier_rates[action])
    comparison = Comparison(
        action,
        pages=int(labels.pages[-1]) + 1,
        rows=len(new),
        positives=int(labels.taken.sum()),
        new=_figures(labels, new),
        constant=_figures(labels, constant),
    )
    beats_constant = _clear_lead(labels, new, constant) is not None
    if current and others:
        old = others[0]
        comparison.current = _figures(labels, old)
        comparison.current_model = current.id
        comparison.current_may_be_fitted = current_may_be_fitted
        lead = _clear_lead(labels, old, new)
        if lead and current_may_be_fitted:
            # The lead may come from having seen these pages, so it must hold against a model that has too.
            labels_again, again = _predict([current, candidate.bundle], candidate.read_pages(), action)
            lead = _clear_lead(labels_again, *again)
        refusal = refusal or _collapsed_rate(comparison, old)
        if lead and not refusal:
            refusal = f"model {current.id} is clearly better: its log loss on {action} is {lead:.1%} lower"
        if not (refusal or beats_constant) and _pattern_is_gone(labels, old):
            refusal = (
                f"the {action} events look random: they follow neither model {current.id} nor the new one; "
                "check that they name the right items"
            )
    return Verdict(comparison, refusal, beats_constant)


def _predict(bundles: list[Bundle], pages: Iterable[LoggedPage], action: str) -> tuple[_Labels, list[Floats]]:
    """The labels of the items seen, and each bundle's probabilities of the action on them."""
    scorers = [(PageScorer(bundle), 1 + bundle.actions.index(action), array("d")) for bundle in bundles]
    taken = array("d")
    page_of_row = array("q")
    for page in pages:
        if seen := [slot for slot, shown in enumerate(page.shown) if was_seen(shown)]:
            taken.extend(action in page.shown[slot].actions for slot in seen)
            page_of_row.extend([page_of_row[-1] + 1 if page_of_row else 0] * len(seen))
            for scorer, output, predicted in scorers:
                predicted.extend(scorer.heads_as_shown(page)[seen, output].tolist())
    labels = _Labels(np.asarray(taken), np.asarray(page_of_row))
    return labels, [np.asarray(predicted) for _, _, predicted in scorers]


def _figures(labels: _Labels, predicted: Floats) -> Figures:
    return Figures(log_loss(labels.taken, predicted), auc(labels.taken, predicted))


def _missing_action(
    candidate: Candidate, current: Bundle, action: str, required: Collection[str]
) -> str | None:
    for name in required:
        if name in current.actions and name not in candidate.bundle.actions:
            return f"the logs hold no {name} event, though model {current.id} predicts them"
    if not candidate.validation_actions.get(action):
        return f"the validation pages hold no {action} event; check that they are still reported"
    return None


def _collapsed_rate(comparison: Comparison, current: Floats) -> str | None:
    if current.mean() > _MAX_CREDIBLE_RATE or not has_collapsed(comparison.positives, current.sum()):
        return None
    return (
        f"the {comparison.action} rate has collapsed: the latest pages have {comparison.positives:,}, "
        f"where model {comparison.current_model} expects {current.sum():,.0f}; "
        "check that these events are still reported"
    )


def _clear_lead(labels: _Labels, first: Floats, second: Floats) -> float | None:
    """By what share the first model's log loss is lower than the second's, or None unless it clearly is.

    Both are first shifted to the observed rate. A change in the overall rate alters no page's order, and must
    not hide which model tells the items apart. The error is over pages, whose items are not independent.
    """
    rate = float(labels.taken.mean()) if len(labels.taken) else 0
    if not 0 < rate < 1:
        return None
    losses = [log_losses(labels.taken, shifted_to_rate(predicted, rate)) for predicted in (first, second)]
    by_page = np.bincount(labels.pages, losses[1] - losses[0])
    lead = by_page.sum()
    is_clear = (
        len(by_page) > 1
        and lead > _CLEAR_SHARE * len(labels.taken) * _entropy(np.array(rate))
        and lead > _CLEAR_ERRORS * by_page.std(ddof=1) * len(by_page) ** 0.5
    )
    return float(lead / losses[1].sum()) if is_clear else None


def _pattern_is_gone(labels: _Labels, predicted: Floats) -> bool:
    """Whether a model that expects to beat a constant guess by far does no better than one here."""
    rate = float(labels.taken.mean())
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
