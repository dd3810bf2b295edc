"""Decides whether a new model may go live, by comparing it with a constant guess and the current model."""

from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.bundle.runs import Comparison, Figures
from mirec.logs.records import LoggedPage
from models.dataset.log_checks import default_action, has_collapsed
from models.dataset.pages import was_seen
from models.evaluation.metrics import auc, log_loss
from models.evaluation.scoring import PageScorer
from models.evaluation.significance import Labels, clear_lead, has_lost_its_lead

# A model that predicts a higher rate than this learned from logs with no negatives, so its rate is no guide.
_MAX_CREDIBLE_RATE = 0.9


class Candidate(NamedTuple):
    """A new model, and the pages to measure it on."""

    bundle: Bundle
    # The same model with its effects and calibration fitted only on the logs before those pages.
    held_out: Bundle
    read_pages: Callable[[], Iterable[LoggedPage]]
    # Whether the current model may have been fitted on those pages.
    current_may_be_fitted: bool
    # Each action's count in the validation slice, and its rate in the pages before.
    validation_actions: Mapping[str, int]
    earlier_rates: Mapping[str, float]


class Verdict(NamedTuple):
    """`refusal` is None if the model may go live. `comparison` is None if no item on the pages was seen."""

    comparison: Comparison | None
    refusal: str | None
    # Whether the new model is clearly better than a constant guess on any weighted action.
    beats_constant: bool


class _Predicted(NamedTuple):
    """One action's labels, and its probabilities by the new model and by the current one, if there is one."""

    labels: Labels
    new: Floats
    current: Floats | None = None


def judge(candidate: Candidate, current: Bundle | None, weights: Mapping[str, float]) -> Verdict:
    """Compare the models on each weighted action. The verdict's figures are for the one that earns most."""
    refusal = _lost_action(candidate, current, weights) if current else None
    shared = [name for name in candidate.bundle.actions if current and name in current.actions]
    rival = current if shared else None
    actions = _by_earnings(shared or candidate.bundle.actions, candidate, weights)
    predicted = _predict(candidate.held_out, rival, candidate.read_pages(), actions)
    action = actions[0]
    labels, new, old = predicted[action]
    if rival and not (refusal or candidate.validation_actions.get(default_action(actions))):
        refusal = (
            f"the validation pages hold no {default_action(actions)} event; check that they are reported"
        )
    if not len(new):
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
    if rival and old is not None:
        comparison.current = _figures(labels, old)
        comparison.current_model = rival.id
        comparison.current_may_be_fitted = candidate.current_may_be_fitted
        refusal = refusal or next(_objections(candidate, rival, predicted), None)
    return Verdict(comparison, refusal, any(map(_beats_constant, predicted.values())))


def _beats_constant(predicted: _Predicted) -> bool:
    labels, new, _ = predicted
    return clear_lead(labels, new, np.full(len(new), labels.rate)) is not None


def _lost_action(candidate: Candidate, current: Bundle, weights: Mapping[str, float]) -> str | None:
    for name in weights:
        if name in current.actions and name not in candidate.bundle.actions:
            return f"the logs hold no {name} event, though model {current.id} predicts them"
    return None


def _by_earnings(actions: Sequence[str], candidate: Candidate, weights: Mapping[str, float]) -> list[str]:
    """The weighted ones among the actions, by their part of the utility, or else the default one."""
    values = candidate.bundle.description.schema.mean_values
    earnings = {
        name: abs(weights[name]) * candidate.earlier_rates[name] * values.get(name, 1)
        for name in actions
        if name in weights
    }
    return sorted(earnings, key=earnings.__getitem__, reverse=True) or [default_action(actions)]


def _objections(candidate: Candidate, current: Bundle, predicted: Mapping[str, _Predicted]) -> Iterator[str]:
    """Yield the reasons to keep the current model, the plainest first for each action."""
    for action, (labels, new, old) in predicted.items():
        assert old is not None
        if old.mean() <= _MAX_CREDIBLE_RATE and has_collapsed(labels.taken.sum(), old.sum()):
            yield (
                f"the {action} rate has collapsed: the latest pages have {labels.taken.sum():,.0f}, where "
                f"model {current.id} expects {old.sum():,.0f}; check that these events are still reported"
            )
        lead = clear_lead(labels, old, new)
        if lead and candidate.current_may_be_fitted:
            lead = _lead_on_fitted_pages(candidate, current, action)
        if lead:
            yield f"model {current.id} is clearly better: its log loss on {action} is {lead:.1%} lower"
        if has_lost_its_lead(labels, old) and not _beats_constant(predicted[action]):
            yield (
                f"the {action} events look random: they follow neither model {current.id} nor the new one; "
                "check that they name the right items"
            )


def _lead_on_fitted_pages(candidate: Candidate, current: Bundle, action: str) -> float | None:
    """The current model's clear lead, if any, where having seen the pages gives it no advantage.

    It is compared with the finished new model, which has seen them too. In case only the new one has, they
    are compared again with ids that neither knows, since ids are what a model remembers pages by.
    """
    for pages in (candidate.read_pages(), map(_with_unknown_ids, candidate.read_pages())):
        labels, new, old = _predict(candidate.bundle, current, pages, [action])[action]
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
    page_of_row = array("q")
    for page in pages:
        if seen := [slot for slot, shown in enumerate(page.shown) if was_seen(shown)]:
            taken.extend(action in page.shown[slot].actions for slot in seen for action in actions)
            page_of_row.extend([page_of_row[-1] + 1 if page_of_row else 0] * len(seen))
            for scorer, outputs, probabilities in models:
                probabilities.extend(scorer.heads_as_shown(page)[seen][:, outputs].ravel().tolist())
    columns = [np.reshape(each, (-1, len(actions))).T for each in (taken, *(model[2] for model in models))]
    return {
        action: _Predicted(Labels(labels, np.asarray(page_of_row)), *predictions)
        for action, labels, *predictions in zip(actions, *columns, strict=True)
    }


def _figures(labels: Labels, predicted: Floats) -> Figures:
    return Figures(log_loss(labels.taken, predicted), auc(labels.taken, predicted))
