"""Scores logged pages with the same code that the ranker runs."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Literal

import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle, RequestScorers, ScoringRequest
from mirec.bundle.car import CarScorer
from mirec.live import LiveInputs, PredictedPage
from mirec.logs.records import HISTORY_LENGTH, LoggedItems, LoggedPage, decode_features
from mirec.page import Candidates, Page, PageRules, PricesAndQuotas, Shortlist
from mirec.settings.feeds import SHORTLIST_PER_SLOT
from models.dataset.pages import channel_sizes, shown_candidates, upstream_scores

_MAX_CACHED_ROWS = 100_000


class PageScorer:
    """Scores logged pages with a bundle, caching the items' rows."""

    def __init__(
        self,
        bundle: Bundle,
        weights: Mapping[str, float] | None = None,
        shortlist_per_slot: int | Literal["all"] = SHORTLIST_PER_SLOT,
    ) -> None:
        self._bundle = bundle
        self._per_slot = shortlist_per_slot
        self._weights = weights or {}
        self._rows: dict[tuple[str, bytes], Floats] = {}
        # The state of live learning to score with. None scores by the bundle alone.
        self.live: LiveInputs | None = None

    def request(self, page: LoggedPage) -> ScoringRequest:
        """Rebuild the page's scoring request."""
        sizes = channel_sizes(page)
        return ScoringRequest(
            channels=list(sizes),
            sizes=list(sizes.values()),
            rows=self._item_rows(*page.channels.values()),
            scores=upstream_scores(page),
            history_rows=self._item_rows(page.history)[-HISTORY_LENGTH:],
            user_id=page.user_id,
            user_features=decode_features(page.user_features),
            context=decode_features(page.context),
            timestamp=page.timestamp_ms / 1000,
            earlier_rows=self._item_rows(page.earlier),
            earlier_channels=page.earlier_channels,
            live=self.live,
        )

    def heads_as_shown(self, page: LoggedPage) -> Floats:
        """The predictions for each shown item at its logged slot, given the items above. [shown, outputs]."""
        return _heads_along(self._bundle.scorer(self.request(page), self._weights), page)

    def predictions_as_shown(self, page: LoggedPage) -> tuple[Floats, PredictedPage]:
        """`heads_as_shown`, and the bundle's own predictions for live learning."""
        request = self.request(page)
        scorers = RequestScorers(self._bundle, request, self._weights)
        full = scorers.full(np.arange(len(request.rows)))
        heads = _heads_along(full, page)
        slots = [slot * page.has_positions for slot in range(len(page.shown))]
        return heads, scorers.predicted_page(full, shown_candidates(page), slots=slots)

    def fill(self, page: LoggedPage, page_size: int, among: Sequence[int] | None = None) -> Page:
        """Fill a page as a feed without bounds or rules would.

        `among` limits the choice to the candidates with those indices.
        """
        count = sum(channel_sizes(page).values())
        eligible = np.ones(count, bool) if among is None else np.isin(np.arange(count), among)
        ids = list(chain.from_iterable(channel.ids for channel in page.channels.values()))
        items = np.unique(ids, return_inverse=True)[1] if len(set(ids)) < count else None
        # Without prices or rules an item's channel does not affect the page, so one channel stands for all.
        candidates = Candidates(np.zeros(count, np.intp), eligible, items)
        pricing = PricesAndQuotas(np.zeros(1))
        scorers = RequestScorers(self._bundle, self.request(page), self._weights)
        shortlist = Shortlist(
            scorers.light(), candidates, pricing, PageRules(), page_size=page_size, per_slot=self._per_slot
        )
        while (filled := shortlist.fill(scorers.full(shortlist.targets), pricing)) is None:
            pass
        return filled

    def _item_rows(self, *groups: LoggedItems) -> Floats:
        keys = [key for items in groups for key in zip(items.ids, map(bytes, items.features), strict=True)]
        if len(self._rows) > _MAX_CACHED_ROWS:
            self._rows.clear()
        if missing := [key for key in keys if key not in self._rows]:
            rows = self._bundle.item_rows(
                [key[0] for key in missing], [decode_features(key[1]) for key in missing]
            )
            self._rows.update(zip(missing, rows, strict=True))
        return np.array([self._rows[key] for key in keys], np.float32).reshape(-1, self._bundle.row_width)


def _heads_along(scorer: CarScorer, page: LoggedPage) -> Floats:
    heads = []
    for slot, candidate in enumerate(shown_candidates(page)):
        heads.append(scorer.heads(slot * page.has_positions)[:, candidate])
        if page.has_positions:
            scorer.place(candidate)
    return np.array(heads)
