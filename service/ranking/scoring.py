"""The score step: by PCR and CAR on a shortlist, by the light scorer alone, or without a model."""

from typing import NamedTuple

import numpy as np

from mirec.arrays import Floats
from mirec.bundle import Bundle, RequestScorers, ScoringRequest
from mirec.bundle.car import CarScorer
from mirec.logs.records import decode_features
from mirec.page import Shortlist, SlotScorer, caller_scorer
from mirec.page.scorers import ContextFreeScorer
from mirec.wire.rank import Scoring
from service.config import FeedConfig
from service.metrics.worker import Stopwatch
from service.ranking.inputs import RankInputs
from service.ranking.quote import Quote
from service.request.parser import ParsedRequest


class FullModel(NamedTuple):
    """The full model's `scorer` of a shortlist, and the `stages` that can score a longer one."""

    stages: RequestScorers
    shortlist: Shortlist
    scorer: CarScorer


class Scores(NamedTuple):
    """What a page is filled by."""

    # None for a fixed or an incumbent arm, whose page needs no scores.
    scorer: SlotScorer | None
    # The bundle that `scorer` comes from, if any.
    bundle: Bundle | None = None
    scoring: Scoring = "full"
    model_failed: bool = False
    full: FullModel | None = None

    @property
    def sampled_utility(self) -> Floats | None:
        """The utilities for the controller's sample. Those of a fallback are on another scale."""
        return None if self.scorer is None or self.model_failed else self.scorer.pointwise


async def score(
    config: FeedConfig, inputs: RankInputs, quote: Quote, stopwatch: Stopwatch, *, light: bool
) -> Scores:
    """A feed with no model uses the caller's scores. light: whether to skip PCR and CAR."""
    request, bundle = quote.request, inputs.cache.bundle
    if config.blend != "mirec":
        return Scores(None)
    if bundle is None and inputs.model.error is not None:
        return fallback_scores(quote)
    if bundle is None or not request.candidate_ids:
        return Scores(caller_scorer(request.scores, request.channel_sizes), bundle)
    try:
        await quote.in_slices(inputs.cache.encode_steps(inputs.items))
        stages = RequestScorers(bundle, _scoring_request(config, request, inputs), config.settings.weights)
        if light:
            stopwatch.lap("light")
            return Scores(stages.light_for_page(), bundle, "light")
        shortlist = Shortlist(
            stages.light(),
            quote.candidates,
            quote.pricing,
            config.rules,
            page_size=request.page_size,
            per_slot=config.settings.shortlist_per_slot,
        )
        stopwatch.lap("light")
        full = await score_shortlist(stages, shortlist, quote, stopwatch)
    # ONNX Runtime's errors have no narrower base class, and a page must be served after any of them.
    except Exception as error:
        inputs.model.failures.failed(error, traceback=True)
        return fallback_scores(quote)
    return Scores(full.scorer, bundle, full=full)


async def score_shortlist(
    stages: RequestScorers, shortlist: Shortlist, quote: Quote, stopwatch: Stopwatch
) -> FullModel:
    targets = shortlist.targets
    scorer = stages.full(targets, await quote.in_slices(stages.pcr_chunks(targets)))
    stopwatch.lap("pcr")
    return FullModel(stages, shortlist, scorer)


def fallback_scores(quote: Quote) -> Scores:
    """Score the candidates by their rank in each channel's list, since the model failed or was refused.

    Prices are in the model's units and the caller's scores are not, so those scores are ignored. The
    rank-based scores are multiplied by `price_spread` to put them on the same scale as the prices.
    """
    no_scores = np.full(len(quote.request.candidate_ids), np.nan)
    by_rank = caller_scorer(no_scores, quote.request.channel_sizes).pointwise
    return Scores(ContextFreeScorer(by_rank * quote.allocator.price_spread), model_failed=True)


def _scoring_request(config: FeedConfig, request: ParsedRequest, inputs: RankInputs) -> ScoringRequest:
    rows = inputs.items.rows
    return ScoringRequest(
        channels=config.channels,
        sizes=request.channel_sizes,
        rows=rows[: inputs.history_start],
        scores=request.scores,
        history_rows=rows[inputs.history],
        user_id=inputs.model_user_id,
        user_features=decode_features(inputs.user_features),
        context=decode_features(request.context),
        timestamp=request.timestamp,
        earlier_rows=rows[inputs.previous_page],
        earlier_channels=inputs.previous_page_channels,
        live=inputs.live,
    )
