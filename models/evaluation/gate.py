"""Decides whether a new model may go live, by comparing it with a constant guess and with what it replaces.

That is the current model, or for a first model the callers' scores.
"""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.bundle.runs import Comparison, Figures
from mirec.logs.records import LoggedPage
from mirec.wire.events import CLICK
from models.dataset.log_checks import default_action, has_collapsed
from models.dataset.pages import was_seen
from models.evaluation.callers import callers_predictions, scores_and_slots
from models.evaluation.metrics import auc, log_loss
from models.evaluation.scoring import PageScorer
from models.evaluation.significance import SeenLabels, clear_lead, has_lost_its_lead

# A model that predicts a higher rate than this learned from logs with no negatives, so its rate is no guide.
_MAX_CREDIBLE_RATE = 0.9
# Fewer pages than this give no usable standard error.
_MIN_PAGES = 10
# The lead over the callers' scores, in standard errors. It is less than other leads, because those scores are
# fitted to the very pages that they are measured on.
_CALLERS_ERRORS = 1


class Trial(NamedTuple):
    """Some pages, and the new model with its effects and calibration fitted only on the logs before them."""

    held_out: Bundle
    read_pages: Callable[[], Iterable[LoggedPage]]
    # Whether the current model may have been fitted on those pages.
    current_may_be_fitted: bool


class Challenger(NamedTuple):
    """A new model, and the pages to measure it on."""

    bundle: Bundle
    # The validation slice, and then perhaps the part of it that is later than the current model's last page.
    trials: Sequence[Trial]
    # Each action's count in the validation slice, and its rate in the pages before.
    validation_actions: Mapping[str, int]
    earlier_rates: Mapping[str, float]


class GateDecision(NamedTuple):
    """`refusal` is None if the model may go live. `comparison` is None if it could not be measured."""

    comparison: Comparison | None
    refusal: str | None


class _Predicted(NamedTuple):
    """One action's labels, and its probabilities by the new model and by the current one, if there is one."""

    labels: SeenLabels
    # [rows, 2], from `scores_and_slots`.
    shown: Floats
    new: Floats
    current: Floats | None = None


def judge(challenger: Challenger, current: Bundle | None, weights: Mapping[str, float]) -> GateDecision:
    """Compare the models on each weighted action, or with no weights on the default one.

    The verdict's figures are for the action that earns most, in the last trial that has any item seen.
    """
    shared = [name for name in challenger.bundle.actions if current and name in current.actions]
    rival = current if shared else None
    actions = _by_earnings(shared or challenger.bundle.actions, challenger, weights)
    results = [_predict(each.held_out, rival, each.read_pages(), actions) for each in challenger.trials]
    comparisons = [
        _comparison(challenger, trial, rival, actions[0], predicted[actions[0]])
        for trial, predicted in zip(challenger.trials, results, strict=True)
        if len(predicted[actions[0]].new)
    ]

    def refusals() -> Iterator[str]:
        yield from _missing_actions(challenger, current, weights)
        if not challenger.validation_actions.get(action := default_action(actions)) and rival:
            yield f"the validation pages hold no {action} event; check that they are reported"
        for trial, predicted in zip(challenger.trials, results, strict=True):
            yield from _objections(challenger, trial, rival, predicted) if rival else ()
        yield from _lack_of_merit(
            [each for trial in results for each in trial.values()], is_first=rival is None
        )

    return GateDecision(comparisons[-1] if comparisons else None, next(refusals(), None))


def _comparison(
    challenger: Challenger, trial: Trial, current: Bundle | None, action: str, predicted: _Predicted
) -> Comparison:
    labels, shown, new, old = predicted
    comparison = Comparison(
        action,
        pages=labels.page_count,
        rows=len(new),
        positives=int(labels.taken.sum()),
        new=_figures(labels, new),
        constant=_figures(labels, np.full(len(new), challenger.earlier_rates[action])),
    )
    if current and old is not None:
        comparison.current = _figures(labels, old)
        comparison.current_model = current.id
        comparison.current_may_be_fitted = trial.current_may_be_fitted
    else:
        comparison.callers = _figures(labels, callers_predictions(labels, shown, new))
    return comparison


def _lack_of_merit(predicted: Sequence[_Predicted], *, is_first: bool) -> Iterator[str]:
    """Yield a reason unless the new model is clearly of use for at least one action in one trial."""
    enough = [each for each in predicted if each.labels.page_count >= _MIN_PAGES]
    better_than_guess = list(filter(_beats_constant, enough))
    if not enough:
        yield f"the model cannot be judged on fewer than {_MIN_PAGES} validation pages; it needs more logs"
    elif not better_than_guess:
        yield "the model is not clearly better than a constant guess; it may need more logs"
    elif is_first and not any(
        clear_lead(labels, new, callers_predictions(labels, shown, new), errors=_CALLERS_ERRORS)
        for labels, shown, new, _ in better_than_guess
    ):
        yield "the model is not clearly better than the callers' scores; it may need more logs"


def _beats_constant(predicted: _Predicted) -> bool:
    labels, _, new, _ = predicted
    return clear_lead(labels, new, np.full(len(new), labels.rate)) is not None


def _missing_actions(
    challenger: Challenger, current: Bundle | None, weights: Mapping[str, float]
) -> Iterator[str]:
    learned = challenger.bundle.actions
    for name in weights or [CLICK]:
        if current and name in current.actions and name not in learned:
            yield f"the logs hold no {name} event, though model {current.id} predicts them"
    if weights and weights.keys().isdisjoint(learned):
        yield f"the logs hold none of the actions that have a weight: {', '.join(weights)}"


def _by_earnings(actions: Sequence[str], challenger: Challenger, weights: Mapping[str, float]) -> list[str]:
    """The weighted ones among the actions, by their part of the utility, or else the default one."""
    values = challenger.bundle.description.schema.mean_values
    earnings = {
        name: abs(weights[name]) * challenger.earlier_rates[name] * values.get(name, 1)
        for name in actions
        if name in weights
    }
    return sorted(earnings, key=earnings.__getitem__, reverse=True) or [default_action(actions)]


def _objections(
    challenger: Challenger, trial: Trial, current: Bundle, predicted: Mapping[str, _Predicted]
) -> Iterator[str]:
    """Yield the reasons to keep the current model, the plainest first for each action."""
    for action, (labels, _, new, old) in predicted.items():
        assert old is not None
        if old.mean() <= _MAX_CREDIBLE_RATE and has_collapsed(labels.taken.sum(), old.sum()):
            yield (
                f"the {action} rate has collapsed: the latest pages have {labels.taken.sum():,.0f}, where "
                f"model {current.id} expects {old.sum():,.0f}; check that these events are still reported"
            )
        lead = clear_lead(labels, old, new)
        if lead and trial.current_may_be_fitted:
            lead = _lead_on_fitted_pages(challenger.bundle, trial, current, action)
        if lead:
            yield f"model {current.id} is clearly better: its log loss on {action} is {lead:.1%} lower"
        if has_lost_its_lead(labels, old) and not _beats_constant(predicted[action]):
            yield (
                f"the {action} events look random: they follow neither model {current.id} nor the new one; "
                "check that they name the right items"
            )


def _lead_on_fitted_pages(finished: Bundle, trial: Trial, current: Bundle, action: str) -> float | None:
    """The current model's clear lead, if any, where having seen the pages gives it no advantage.

    It is compared with the finished new model, which has seen them too. In case only the new one has, they
    are compared again with ids that neither knows, since ids are what a model remembers pages by.
    """
    for pages in (trial.read_pages(), map(_with_unknown_ids, trial.read_pages())):
        labels, _, new, old = _predict(finished, current, pages, [action])[action]
        if old is not None and (lead := clear_lead(labels, old, new)):
            return lead
    return None


def _with_unknown_ids(page: LoggedPage) -> LoggedPage:
    """Rename the page's user and items, in place."""
    page.user_id = page.user_id and f"unknown {page.user_id}"
    for items in (page.history, page.earlier, *page.channels.values()):
        items.ids = [f"unknown {item}" for item in items.ids]
    return page


def _predict(
    new: Bundle, current: Bundle | None, pages: Iterable[LoggedPage], actions: Sequence[str]
) -> dict[str, _Predicted]:
    """Score the items seen with both models."""
    models = [
        (PageScorer(bundle), [1 + bundle.actions.index(action) for action in actions], array("d"))
        for bundle in (new, current)
        if bundle
    ]
    taken = array("d")
    shown_rows = array("d")
    page_of_row = array("q")
    for page in pages:
        if seen := [slot for slot, shown in enumerate(page.shown) if was_seen(shown)]:
            taken.extend(action in page.shown[slot].actions for slot in seen for action in actions)
            page_of_row.extend([page_of_row[-1] + 1 if page_of_row else 0] * len(seen))
            shown_rows.extend(scores_and_slots(page)[seen].ravel().tolist())
            for scorer, outputs, probabilities in models:
                probabilities.extend(scorer.heads_as_shown(page)[seen][:, outputs].ravel().tolist())
    columns = [np.reshape(each, (-1, len(actions))).T for each in (taken, *(model[2] for model in models))]
    return {
        action: _Predicted(
            SeenLabels(labels, np.asarray(page_of_row)), np.reshape(shown_rows, (-1, 2)), *predictions
        )
        for action, labels, *predictions in zip(actions, *columns, strict=True)
    }


def _figures(labels: SeenLabels, predicted: Floats) -> Figures:
    return Figures(log_loss(labels.taken, predicted), auc(labels.taken, predicted))
