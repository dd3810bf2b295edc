"""Runs the feed's model on a request's candidates."""

from mirec.bundle import ScoringRequest
from mirec.logs.records import decode_features
from mirec.page import SlotScorer
from service.metrics.worker import Stopwatch
from service.ranking.batcher import ScoringSteps
from service.ranking.inputs import RankInputs
from service.ranking.request import ParsedRequest
from service.state import FeedState


def scoring_steps(
    feed: FeedState, request: ParsedRequest, inputs: RankInputs, stopwatch: Stopwatch
) -> ScoringSteps[SlotScorer | None]:
    """Score the candidates in two steps for `ScoringBatcher`: embed the request, then run the PCR model.

    Return the scorer that `blend` uses for each slot, or None if the feed has no model, there are no
    candidates, or the model fails.
    """
    bundle = inputs.cache.bundle
    if bundle is None or not request.candidate_ids:
        return None
    try:
        stopwatch.lap("queue")
        embedded = bundle.embed(_scoring_request(feed, request, inputs))
        stopwatch.lap("pcr")
        yield
        stopwatch.lap("queue")
        scorer = bundle.scorer_from_embedded(embedded, feed.settings.weights)
        stopwatch.lap("pcr")
    # ONNX Runtime's errors have no narrower base class, and a page must be served whichever one is raised.
    except Exception as error:
        feed.model_failures.failed(error, traceback=True)
        return None
    return scorer


def _scoring_request(feed: FeedState, request: ParsedRequest, inputs: RankInputs) -> ScoringRequest:
    inputs.cache.encode(inputs.items)
    rows = inputs.items.rows
    return ScoringRequest(
        channels=feed.channels,
        sizes=request.channel_sizes,
        rows=rows[: inputs.history_start],
        scores=request.scores,
        history_rows=rows[inputs.history],
        user_id=request.user_id,
        user_features=decode_features(inputs.user_features),
        context=decode_features(request.context),
        timestamp=request.timestamp,
        earlier_rows=rows[inputs.previous_page],
        earlier_channels=inputs.previous_page_channels,
    )
