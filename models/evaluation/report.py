"""Computes the report that `mirec evaluate` prints."""

from array import array
from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.errors import InvalidInputError
from mirec.logs.records import LoggedPage, Shown
from mirec.ranking_metrics import NDCG_DEPTH, ndcg
from models.dataset.log_checks import default_action
from models.dataset.pages import shown_candidates, was_seen
from models.evaluation.metrics import Quality, quality, totals
from models.evaluation.scoring import PageScorer


class Report(Struct):
    """A bundle's metrics on some logs.

    The top-level and per-channel metrics are for `action`, over the items that were seen.
    """

    model: str
    action: str
    pages: int
    # How many of them lie within the time that the model was fitted on. None if the bundle does not say.
    pages_in_training_time: int | None
    rows: int
    auc: float | None
    log_loss: float | None
    # NDCG of the model's order of the seen items, over pages with at least two of them and the action.
    ndcg_at_10: float | None
    ndcg_pages: int
    predicted_over_observed: float | None
    channels: dict[str, Quality]
    actions: dict[str, Quality]
    # For each action that carries a value: the totals of that value, where the action was taken.
    values: dict[str, Quality]
    seen: Quality | None


def main_action(bundle: Bundle, asked: str | None) -> str:
    """The action to evaluate: the one asked for, or else "click", or else the model's first action."""
    if asked is not None and asked not in bundle.actions:
        raise InvalidInputError(f"the model predicts {', '.join(bundle.actions)}", field="--action")
    return asked or default_action(bundle.actions)


def evaluate(bundle: Bundle, pages: Iterable[LoggedPage], action: str) -> Report:
    scorer = PageScorer(bundle, {action: 1.0})
    results = _LabelledPredictions(bundle)
    fitted = bundle.description.fitted_ms
    page_count = fitted_count = 0
    ndcgs = array("d")
    for page in pages:
        if page.shown:
            page_count += 1
            fitted_count += fitted is not None and fitted[0] <= page.timestamp_ms <= fitted[1]
            results.add(page.shown, scorer.heads_as_shown(page))
            if (value := page_ndcg(scorer, page, action)) is not None:
                ndcgs.append(value)
    if not page_count:
        raise InvalidInputError("the logs hold no pages")
    schema = bundle.description.schema
    actions = {name: quality(*results.select(output)) for output, name in enumerate(schema.actions, 1)}
    means = enumerate(schema.mean_values.items(), 1 + len(actions))
    main = actions[action]
    seen = quality(*results.select(0))
    return Report(
        model=bundle.id,
        action=action,
        pages=page_count,
        pages_in_training_time=fitted_count if fitted else None,
        rows=main.rows,
        auc=main.auc,
        log_loss=main.log_loss,
        ndcg_at_10=float(np.mean(ndcgs)) if ndcgs else None,
        ndcg_pages=len(ndcgs),
        predicted_over_observed=main.predicted_over_observed,
        channels={
            channel: quality(*results.select(1 + schema.actions.index(action), channel))
            for channel in sorted(results.channels)
        },
        actions=actions,
        values={
            name: totals(results.select(output)[0], results.select(output)[1] * mean)
            for output, (name, mean) in means
        },
        seen=seen if schema.has_views and seen.rows else None,
    )


def page_ndcg(scorer: PageScorer, page: LoggedPage, action: str) -> float | None:
    """The NDCG of the model's order, or None if fewer than two items were seen or none has the action.

    Only seen items have a label, so only they are ranked. The other candidates remain as context.
    """
    shown = zip(shown_candidates(page), page.shown, strict=True)
    gains = {candidate: float(action in slot.actions) for candidate, slot in shown if was_seen(slot)}
    if len(gains) < 2 or not any(gains.values()):
        return None
    ordered = scorer.fill(page, NDCG_DEPTH, among=list(gains)).slots
    return ndcg(np.array([gains[candidate] for candidate in ordered]), np.array(list(gains.values())))


class _LabelledPredictions:
    """The label and prediction of each output for every shown item, in compact arrays. NaN is no label."""

    def __init__(self, bundle: Bundle) -> None:
        self._schema = bundle.description.schema
        self.channels: dict[str, int] = {}
        self._channel = array("i")
        self._truth = array("f")
        self._predicted = array("f")

    def add(self, shown: list[Shown], heads: Floats) -> None:
        """Record a page. heads: its predictions, [shown, outputs]."""
        self._predicted.frombytes(heads.astype(np.float32).tobytes())
        for slot in shown:
            self._channel.append(self.channels.setdefault(slot.channel, len(self.channels)))
            self._truth.append(np.nan if slot.seen is None else was_seen(slot))
            self._truth.extend(
                name in slot.actions if was_seen(slot) else np.nan for name in self._schema.actions
            )
            values = map(slot.actions.get, self._schema.mean_values)
            self._truth.extend(np.nan if value is None else value for value in values)

    def select(self, output: int, channel: str | None = None) -> tuple[Floats, Floats]:
        """One output's known labels and their predictions, optionally for one channel only."""
        truth, predicted = (
            np.asarray(a)[output :: self._schema.outputs] for a in (self._truth, self._predicted)
        )
        chosen = ~np.isnan(truth)
        if channel is not None:
            chosen &= np.asarray(self._channel) == self.channels[channel]
        return truth[chosen], predicted[chosen]
