"""Fills a page from a request's candidates, counts it against the caps, and builds the reply."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mirec.allocation.receipts import ServedPage
from mirec.arrays import Floats, Ints
from mirec.page import Candidates, Page, PricesAndQuotas, caller_scorer
from mirec.page.scorers import ContextFreeScorer
from mirec.wire.rank import Degradation, Explanation, RankedItem, RankReply, RunnerUp
from service.http.time_slices import in_slices
from service.metrics.worker import Stopwatch
from service.ranking.baselines import baseline_page
from service.ranking.candidates import build_candidates
from service.ranking.drift_sampling import sample_for_drift
from service.ranking.feature_values import FeatureValues
from service.ranking.inputs import RankInputs
from service.ranking.live import page_prediction
from service.ranking.request import ParsedRequest
from service.ranking.scoring import FilledPage, fill_by, fill_by_model
from service.state import FeedState


class Blended(NamedTuple):
    """Each slot's candidate, the page as it was counted, and the reply. A shadow page is not counted."""

    slots: list[int]
    served: ServedPage | None
    reply: RankReply
    # The page's items that are to go into the user's record of views.
    limited_ids: Sequence[str] = ()


async def blend(
    feed: FeedState, request: ParsedRequest, inputs: RankInputs, stopwatch: Stopwatch, *, light: bool
) -> Blended:
    """Fill the page and count it against the caps. light: whether to skip PCR and CAR."""
    candidates = await build_candidates(feed, request, inputs)
    if feed.blend == "mirec":
        blended = await _blend_by_prices(feed, request, inputs, candidates, stopwatch, light=light)
    else:
        now = time.time()
        page = baseline_page(feed, request, candidates, now)
        served = _count(feed, request, page, candidates, now, utility=None)
        blended = Blended(page.slots, served, _reply(feed, request, page, candidates, inputs.degraded))
    if not feed.view_limits or request.user_id is None:
        return blended
    if inputs.views is None:
        blended.reply.views_unchecked = True
        return blended
    covered = feed.view_limits.covered(candidates)
    return blended._replace(
        limited_ids=[request.candidate_ids[each] for each in blended.slots if covered[each]]
    )


async def _blend_by_prices(
    feed: FeedState,
    request: ParsedRequest,
    inputs: RankInputs,
    candidates: Candidates,
    stopwatch: Stopwatch,
    *,
    light: bool,
) -> Blended:
    filled, model_failed = await _fill(feed, request, inputs, candidates, stopwatch, light=light)
    page = filled.page
    served = _count(
        feed, request, page, candidates, filled.at, utility=None if model_failed else filled.pointwise
    )
    degraded = [*_price_degradations(feed, filled.pricing), *inputs.degraded]
    if model_failed:
        degraded.append("model_failed")
    reply = _reply(feed, request, page, candidates, degraded)
    reply.scoring = filled.scoring
    if request.explain:
        _explain_prices(feed, reply, page, candidates, filled.pricing)
    if (bundle := inputs.cache.bundle) and not model_failed:
        reply.model = bundle.id
        if served:
            is_sampled = sample_for_drift(feed, request, inputs, filled, stopwatch)
            # Without its features, the bundle's errors on a page say nothing about the page's items.
            can_teach = feed.settings.learn_live and page.slots and "features_unavailable" not in degraded
            if (can_teach or is_sampled) and filled.predict:
                served.prediction = page_prediction(bundle, filled.predict(), inputs.live_user)
    return Blended(page.slots, served, reply)


async def _fill(
    feed: FeedState,
    request: ParsedRequest,
    inputs: RankInputs,
    candidates: Candidates,
    stopwatch: Stopwatch,
    *,
    light: bool,
) -> tuple[FilledPage, bool]:
    """Return the page, and whether the model failed.

    A feed with no model uses the caller's scores. If the model fails, or none is loaded because its bundle
    was refused, the page follows the order of each channel's list.
    """
    if feed.rules.max_repeats:
        values = FeatureValues(feed.rules.max_repeats, inputs.items.features[: len(request.candidate_ids)])
        await in_slices(values.read_ahead())
        candidates.values_of = values
    bundle = inputs.cache.bundle
    model_failed = bundle is None and feed.model.error is not None
    if bundle is not None and request.candidate_ids:
        try:
            filled = await fill_by_model(bundle, feed, request, inputs, candidates, stopwatch, light=light)
        # ONNX Runtime's errors have no narrower base class, and a page must be served after any of them.
        except Exception as error:
            feed.model_failures.failed(error, traceback=True)
            model_failed = True
        else:
            feed.model_failures.succeeded()
            return filled, False
    scorer = (
        _fallback_scorer(feed, request)
        if model_failed
        else caller_scorer(request.scores, request.channel_sizes)
    )
    return fill_by(scorer, feed, request, inputs, candidates), model_failed


def _count(
    feed: FeedState,
    request: ParsedRequest,
    page: Page,
    candidates: Candidates,
    now: float,
    *,
    utility: Floats | None,
) -> ServedPage | None:
    if request.shadow:
        return None
    item_ids = [request.candidate_ids[candidate] for candidate in page.slots]
    return feed.allocator.record(
        request.request_id, item_ids, page, candidates, now, may_be_retry=request.has_own_id, utility=utility
    )


def _reply(
    feed: FeedState, request: ParsedRequest, page: Page, candidates: Candidates, degraded: list[Degradation]
) -> RankReply:
    items = _ranked_items(page, request.candidate_ids, candidates.channel, feed.channels)
    if len(items) < request.page_size:
        degraded = [*degraded, "short_page"]
    return RankReply(request.request_id, None, degraded, items)


def _explain_prices(
    feed: FeedState, reply: RankReply, page: Page, candidates: Candidates, pricing: PricesAndQuotas
) -> None:
    """Add what each item paid for its groups and its cost."""
    if candidates.usage is None:
        return
    first = len(feed.channels)
    for item, amounts in zip(reply.items, candidates.usage[page.slots].tolist(), strict=True):
        for constraint, amount, price in zip(
            feed.constraints[first:], amounts, pricing.prices[first:].tolist(), strict=True
        ):
            if amount and item.explain:
                charges = item.explain.charges
                charges[constraint.name] = charges.get(constraint.name, 0.0) + amount * price


def _fallback_scorer(feed: FeedState, request: ParsedRequest) -> ContextFreeScorer:
    """Score the candidates by their rank in each channel's list, for when the model has failed.

    Prices are in the model's units and the caller's scores are not, so those scores are ignored. The
    rank-based scores are multiplied by `price_spread` to put them on the same scale as the prices.
    """
    no_scores = np.full(len(request.candidate_ids), np.nan)
    scores_by_rank = caller_scorer(no_scores, request.channel_sizes).pointwise
    return ContextFreeScorer(scores_by_rank * feed.allocator.price_spread)


def _price_degradations(feed: FeedState, prices_and_quotas: PricesAndQuotas) -> list[Degradation]:
    if prices_and_quotas.degraded:
        return [prices_and_quotas.degraded]
    return [] if feed.prices_readable else ["stale_prices"]


def _ranked_items(
    page: Page, ids: Sequence[str], channel_indices: Ints, channel_names: Sequence[str]
) -> list[RankedItem]:
    """Build the reply's items, with their explanations if the request asked for them.

    ids, channel_indices: [candidates]. channel_names: [channels].
    """
    items = [
        RankedItem(ids[candidate], channel_names[channel_indices[candidate]], position, utility)
        for position, (candidate, utility) in enumerate(zip(page.slots, page.utility, strict=True))
    ]
    for item, explanation in zip(items, page.explanations, strict=False):
        item.explain = Explanation(
            explanation.pointwise,
            item.score,
            explanation.p_seen,
            explanation.price,
            explanation.slot_score,
            None,
        )
        if runner_up := explanation.runner_up:
            item.explain.runner_up = RunnerUp(
                ids[runner_up.index],
                channel_names[channel_indices[runner_up.index]],
                runner_up.score,
                runner_up.slot_score,
                runner_up.reason,
            )
    return items
