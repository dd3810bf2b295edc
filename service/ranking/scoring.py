"""Fills a page by the feed's model: PCR and CAR on a shortlist, or the light scorer alone."""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mirec.arrays import Floats
from mirec.bundle import Bundle, RequestScorers, ScoringRequest
from mirec.live import PredictedPage
from mirec.logs.records import decode_features
from mirec.page import Candidates, Page, PricesAndQuotas, Shortlist, SlotScorer, fill_page
from mirec.wire.rank import Scoring
from service.http.time_slices import in_slices
from service.metrics.worker import Stopwatch
from service.ranking.inputs import RankInputs
from service.ranking.request import ParsedRequest
from service.state import FeedState


class FilledPage(NamedTuple):
    """A page that has not been counted yet. Await nothing until it is, or a cap could be overspent."""

    page: Page
    # When `pricing` was read.
    at: float
    pricing: PricesAndQuotas
    # [candidates] the utilities for the controller's sample.
    pointwise: Floats
    scoring: Scoring = "full"
    # Gives the bundle's own predictions for the page. None unless the full model filled it.
    predict: Callable[[], PredictedPage] | None = None


def fill_by(
    scorer: SlotScorer, feed: FeedState, request: ParsedRequest, inputs: RankInputs, candidates: Candidates
) -> FilledPage:
    """Fill the page with a scorer that scores every candidate."""
    now, pricing = _read_pricing(feed, request, candidates)
    page = fill_page(
        scorer,
        candidates,
        pricing,
        feed.rules,
        page_size=request.page_size,
        earlier_channels=_earlier_channels(feed, inputs),
        explain=request.explain,
    )
    return FilledPage(page, now, pricing, scorer.pointwise)


async def fill_by_model(
    bundle: Bundle,
    feed: FeedState,
    request: ParsedRequest,
    inputs: RankInputs,
    candidates: Candidates,
    stopwatch: Stopwatch,
    *,
    light: bool,
) -> FilledPage:
    """Score in two stages, or only in the first if `light`."""
    await in_slices(inputs.cache.encode_steps(inputs.items))
    scorers = RequestScorers(bundle, _scoring_request(feed, request, inputs), feed.settings.weights)
    if light:
        stopwatch.lap("light")
        return fill_by(scorers.light_for_page(), feed, request, inputs, candidates)._replace(scoring="light")
    now, pricing = _read_pricing(feed, request, candidates)
    shortlist = Shortlist(
        scorers.light(),
        candidates,
        pricing,
        feed.rules,
        page_size=request.page_size,
        per_slot=feed.settings.shortlist_per_slot,
    )
    stopwatch.lap("light")
    while True:
        targets = shortlist.targets
        chunks, paused = await in_slices(scorers.pcr_chunks(targets))
        scorer = scorers.full(targets, chunks)
        stopwatch.lap("pcr")
        # Other pages may have spent the quotas meanwhile.
        if paused:
            now, pricing = _read_pricing(feed, request, candidates)
        page = shortlist.fill(
            scorer, pricing, earlier_channels=_earlier_channels(feed, inputs), explain=request.explain
        )
        if page is not None:
            scorers.calibrate_light(scorer, page.slots)
            if_seen = feed.settings.count == "viewed"
            predict = partial(scorers.predicted_page, scorer, page.slots, if_seen=if_seen)
            return FilledPage(page, now, pricing, scorer.pointwise, "full", predict)
        stopwatch.lap("car")


def _read_pricing(
    feed: FeedState, request: ParsedRequest, candidates: Candidates
) -> tuple[float, PricesAndQuotas]:
    now = time.time()
    return now, feed.allocator.prices_and_quotas(request.request_id, request.page_size, now, candidates.usage)


def _earlier_channels(feed: FeedState, inputs: RankInputs) -> list[int]:
    """The channel of each item that the session has been served; -1 for a channel that is not in the feed."""
    return [feed.channel_indices.get(name, -1) for page in inputs.session_pages for name in page.channels]


def _scoring_request(feed: FeedState, request: ParsedRequest, inputs: RankInputs) -> ScoringRequest:
    rows = inputs.items.rows
    return ScoringRequest(
        channels=feed.channels,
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
