"""Runs the feed's model on a request's candidates."""

from mirec.bundle import ScoringRequest
from mirec.logs.records import decode_features
from mirec.page import SlotScorer
from service.metrics.worker import Stopwatch
from service.ranking.batcher import ScoringSteps
from service.ranking.inputs import Inputs
from service.ranking.request import ParsedRequest
from service.state import FeedState


def score(
    feed: FeedState, query: ParsedRequest, inputs: Inputs, watch: Stopwatch
) -> ScoringSteps[SlotScorer | None]:
    """None if there is no model, nothing to score, or the model fails."""
    bundle = inputs.cache.bundle
    if bundle is None or not query.ids:
        return None
    try:
        watch.lap("queue")
        embedded = bundle.embed(_scoring_request(feed, query, inputs))
        watch.lap("pcr")
        yield
        watch.lap("queue")
        scorer = bundle.scorer_of(embedded, feed.settings.weights)
        watch.lap("pcr")
    # ONNX Runtime's errors share no narrower class, and a feed must not go blank for any of them.
    except Exception as error:
        feed.model_failures.failed(error, traceback=True)
        return None
    return scorer


def _scoring_request(feed: FeedState, query: ParsedRequest, inputs: Inputs) -> ScoringRequest:
    inputs.cache.encode(inputs.items)
    rows = inputs.items.rows
    return ScoringRequest(
        channels=feed.channels,
        sizes=query.sizes,
        rows=rows[: inputs.history_start],
        scores=query.scores,
        history_rows=rows[inputs.history],
        user_id=query.user_id,
        user_features=decode_features(inputs.user_features),
        context=decode_features(query.context),
        timestamp=query.timestamp,
        earlier_rows=rows[inputs.earlier],
        earlier_channels=inputs.earlier_channels,
    )
