"""What `mirec evaluate` measures."""

from array import array
from collections.abc import Iterable

import numpy as np
from msgspec import Struct

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.errors import InvalidInputError
from mirec.logs.records import LoggedPage, Shown
from mirec.ranking_metrics import NDCG_DEPTH, ndcg
from models.dataset.pages import shown_candidates, was_seen
from models.evaluation.metrics import Quality, quality, totals
from models.evaluation.scoring import PageScorer


class Report(Struct):
    """The figures at the top, and those by channel, are for `action`, over the items that were seen."""

    model: str
    action: str
    pages: int
    rows: int
    auc: float | None
    log_loss: float | None
    # Of our own order of the items seen, over the pages with two or more of them and the action.
    ndcg_at_10: float | None
    ndcg_pages: int
    predicted_over_observed: float | None
    channels: dict[str, Quality]
    actions: dict[str, Quality]
    # Each valued action's value, where it was taken.
    values: dict[str, Quality]
    seen: Quality | None


def main_action(bundle: Bundle, asked: str | None) -> str:
    if asked is not None and asked not in bundle.actions:
        raise InvalidInputError(f"the model predicts {', '.join(bundle.actions)}", field="--action")
    return asked or ("click" if "click" in bundle.actions else bundle.actions[0])


def evaluate(bundle: Bundle, pages: Iterable[LoggedPage], action: str) -> Report:
    scorer, outcomes = PageScorer(bundle, {action: 1.0}), _Outcomes(bundle)
    page_count, ndcgs = 0, array("d")
    for page in pages:
        if page.shown:
            page_count += 1
            outcomes.add(page.shown, scorer.heads_as_shown(page))
            if (figure := _page_ndcg(scorer, page, action)) is not None:
                ndcgs.append(figure)
    if not page_count:
        raise InvalidInputError("the logs hold no pages")
    schema = bundle.description.schema
    actions = {name: quality(*outcomes.of(output)) for output, name in enumerate(schema.actions, 1)}
    means = enumerate(schema.mean_values.items(), 1 + len(actions))
    main, seen = actions[action], quality(*outcomes.of(0))
    return Report(
        model=bundle.id,
        action=action,
        pages=page_count,
        rows=main.rows,
        auc=main.auc,
        log_loss=main.log_loss,
        ndcg_at_10=float(np.mean(ndcgs)) if ndcgs else None,
        ndcg_pages=len(ndcgs),
        predicted_over_observed=main.predicted_over_observed,
        channels={
            c: quality(*outcomes.of(1 + schema.actions.index(action), c)) for c in sorted(outcomes.channels)
        },
        actions=actions,
        values={name: totals(outcomes.of(n)[0], outcomes.of(n)[1] * mean) for n, (name, mean) in means},
        seen=seen if schema.has_views and seen.rows else None,
    )


def _page_ndcg(scorer: PageScorer, page: LoggedPage, action: str) -> float | None:
    """Only items that were seen have a label, so only they are ordered. The rest remain as context."""
    shown = zip(shown_candidates(page), page.shown, strict=True)
    gains = {candidate: float(action in slot.actions) for candidate, slot in shown if was_seen(slot)}
    if len(gains) < 2 or not any(gains.values()):
        return None
    ordered = scorer.fill(page, NDCG_DEPTH, among=list(gains)).slots
    return ndcg(np.array([gains[candidate] for candidate in ordered]), np.array(list(gains.values())))


class _Outcomes:
    """Every shown item's truth beside its prediction, packed. A truth that is not known is NaN."""

    def __init__(self, bundle: Bundle) -> None:
        self._schema = bundle.description.schema
        self.channels: dict[str, int] = {}
        self._channel, self._truth, self._predicted = array("i"), array("f"), array("f")

    def add(self, shown: list[Shown], heads: Floats) -> None:
        self._predicted.frombytes(heads.astype(np.float32).tobytes())
        for slot in shown:
            self._channel.append(self.channels.setdefault(slot.channel, len(self.channels)))
            self._truth.append(np.nan if slot.seen is None else was_seen(slot))
            self._truth.extend(
                name in slot.actions if was_seen(slot) else np.nan for name in self._schema.actions
            )
            values = map(slot.actions.get, self._schema.mean_values)
            self._truth.extend(np.nan if value is None else value for value in values)

    def of(self, output: int, channel: str | None = None) -> tuple[Floats, Floats]:
        truth, predicted = (
            np.asarray(a)[output :: self._schema.outputs] for a in (self._truth, self._predicted)
        )
        chosen = ~np.isnan(truth)
        if channel is not None:
            chosen &= np.asarray(self._channel) == self.channels[channel]
        return truth[chosen], predicted[chosen]
