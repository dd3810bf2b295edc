"""Computes the report that `mirec evaluate` prints."""

from array import array
from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.errors import InvalidInputError
from mirec.logs.records import LoggedPage, Shown
from mirec.ranking_metrics import NDCG_DEPTH, ndcg
from models.dataset.log_checks import default_action
from models.dataset.pages import shown_candidates, was_seen
from models.evaluation.live import LiveReplay
from models.evaluation.metrics import Quality, quality, totals
from models.evaluation.scoring import PageScorer


class Report(Struct, omit_defaults=True):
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
    # Present if the metrics above are with live learning: those of the bundle alone, on the same pages.
    frozen: "Report | None" = None


def main_action(bundle: Bundle, asked: str | None) -> str:
    """The action to evaluate: the one asked for, or else "click", or else the model's first action."""
    if asked is not None and asked not in bundle.actions:
        raise InvalidInputError(f"the model predicts {', '.join(bundle.actions)}", field="--action")
    return asked or default_action(bundle.actions)


def evaluate(bundle: Bundle, pages: Iterable[LoggedPage], action: str, *, live: bool = False) -> Report:
    """Measure the bundle. With `live` it learns from the pages as it goes, so they must be in time order."""
    scorer = PageScorer(bundle, {action: 1.0})
    replay = LiveReplay(bundle, {action: 1.0}) if live else None
    frozen = _Measurement(bundle, action)
    learning = _Measurement(bundle, action)
    for page in pages:
        if page.shown:
            frozen.add(page, scorer.heads_as_shown(page), page_ndcg(scorer, page, action))
            if replay:
                heads = replay.advance(page)
                learning.add(page, heads, page_ndcg(replay.scorer, page, action))
    return replace(learning.report(), frozen=frozen.report()) if live else frozen.report()


class _Measurement:
    """Collects one scorer's results on pages, and makes the report of them."""

    def __init__(self, bundle: Bundle, action: str) -> None:
        self._bundle = bundle
        self._action = action
        self._results = _LabelledPredictions(bundle)
        self._pages = self._fitted_pages = 0
        self._ndcgs = array("d")

    def add(self, page: LoggedPage, heads: Floats, ndcg_of_page: float | None) -> None:
        fitted = self._bundle.description.fitted_ms
        self._pages += 1
        self._fitted_pages += fitted is not None and fitted[0] <= page.timestamp_ms <= fitted[1]
        self._results.add(page.shown, heads)
        if ndcg_of_page is not None:
            self._ndcgs.append(ndcg_of_page)

    def report(self) -> Report:
        if not self._pages:
            raise InvalidInputError("the logs hold no pages")
        results = self._results
        schema = self._bundle.description.schema
        actions = {name: quality(*results.select(output)) for output, name in enumerate(schema.actions, 1)}
        means = enumerate(schema.mean_values.items(), 1 + len(actions))
        main = actions[self._action]
        seen = quality(*results.select(0))
        return Report(
            model=self._bundle.id,
            action=self._action,
            pages=self._pages,
            pages_in_training_time=self._fitted_pages if self._bundle.description.fitted_ms else None,
            rows=main.rows,
            auc=main.auc,
            log_loss=main.log_loss,
            ndcg_at_10=float(np.mean(self._ndcgs)) if self._ndcgs else None,
            ndcg_pages=len(self._ndcgs),
            predicted_over_observed=main.predicted_over_observed,
            channels={
                channel: quality(*results.select(1 + schema.actions.index(self._action), channel))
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
