"""Prices a request's candidates and fills the page. Nothing here waits."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from mirec.arrays import Ints
from mirec.features.values import as_category
from mirec.logs.records import decode_features
from mirec.page import Candidates, Page, PricesAndQuotas, caller_scorer, fill_page
from mirec.page.scorers import ContextFreeScorer, SlotScorer
from mirec.wire.rank import Degradation, Explanation, RankedItem, RankReply, RunnerUp
from service.ranking.inputs import Inputs
from service.ranking.request import ParsedRequest
from service.state import FeedState


def blend(
    feed: FeedState, query: ParsedRequest, inputs: Inputs, scorer: SlotScorer | None, now: float
) -> tuple[list[int], RankReply]:
    """The candidate in each slot, and the reply. `scorer` is the model's, if it gave one."""
    candidates = _candidates(query, inputs)
    terms = feed.allocator.prices_and_quotas(query.request_id, query.page_size, now)
    earlier_channels = [
        feed.channel_numbers.get(name, -1) for page in inputs.session_pages for name in page.channels
    ]

    def filled(scorer: SlotScorer) -> Page:
        return fill_page(
            scorer,
            candidates,
            terms,
            feed.rules,
            page_size=query.page_size,
            earlier_channels=earlier_channels,
            explain=query.explain,
        )

    bundle, page = inputs.cache.bundle, None
    if scorer is not None:
        try:
            page = filled(scorer)
            feed.model_failures.succeeded()
        except Exception as error:
            feed.model_failures.failed(error, traceback=True)
    refused = bundle is None and feed.model_error is not None
    model_failed = refused or (bundle is not None and bool(query.ids) and page is None)
    if scorer is None or page is None:
        scorer = _upstream_order(feed, query) if model_failed else caller_scorer(query.scores, query.sizes)
        page = filled(scorer)
    feed.allocator.record(page, scorer, candidates, now, sample=not model_failed)

    model = None if model_failed or bundle is None else bundle.id
    items = ranked_items(page, query.ids, candidates.channel, feed.channels)
    degraded = [*_price_flags(feed, terms), *inputs.degraded]
    if model_failed:
        degraded.append("model_failed")
    if len(items) < query.page_size:
        degraded.append("short_page")
    return page.slots, RankReply(query.request_id, model, degraded, items)


def _candidates(query: ParsedRequest, inputs: Inputs) -> Candidates:
    distinct = set(query.ids)
    is_open = np.ones(len(query.ids), dtype=bool)
    barred = distinct.intersection(chain(query.exclude, *(page.ids for page in inputs.session_pages)))
    if barred:
        is_open[[index for index, item_id in enumerate(query.ids) if item_id in barred]] = False
    item = None
    if len(distinct) < len(query.ids):
        numbers = {item_id: index for index, item_id in enumerate(query.ids)}
        item = np.array([numbers[item_id] for item_id in query.ids])

    def values_of(feature: str, candidate: int) -> list[str]:
        value = decode_features(inputs.items.features[candidate]).get(feature)
        # Only a real list has several values: "Smith, J." is one author.
        return list(filter(None, map(as_category, value if isinstance(value, list) else [value])))

    return Candidates(np.arange(len(query.sizes)).repeat(query.sizes), is_open, item, values_of)


def _upstream_order(feed: FeedState, query: ParsedRequest) -> ContextFreeScorer:
    """The prices are in the model's units and the callers' scores are not, so only their order is used."""
    by_order = caller_scorer(np.full(len(query.ids), np.nan), query.sizes).pointwise
    return ContextFreeScorer(by_order * feed.allocator.price_spread)


def _price_flags(feed: FeedState, terms: PricesAndQuotas) -> list[Degradation]:
    if terms.degraded:
        return [terms.degraded]
    return [] if feed.prices_readable else ["stale_prices"]


def ranked_items(page: Page, ids: Sequence[str], channel: Ints, names: Sequence[str]) -> list[RankedItem]:
    """ids, channel: [candidates]. names: [channels]."""
    items = [
        RankedItem(ids[candidate], names[channel[candidate]], position, utility)
        for position, (candidate, utility) in enumerate(zip(page.slots, page.utility, strict=True))
    ]
    for item, why in zip(items, page.explanations, strict=False):
        item.explain = Explanation(why.pointwise, item.score, why.p_seen, why.price, why.slot_score, None)
        if second := why.runner_up:
            item.explain.runner_up = RunnerUp(
                ids[second.index],
                names[channel[second.index]],
                second.score,
                second.slot_score,
                second.reason,
            )
    return items
