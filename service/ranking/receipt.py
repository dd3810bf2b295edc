"""The commit step: completes a page's receipt, and queues it for the controller."""

from mirec.allocation.receipts import ServedPage
from mirec.experiments.assignment import Assignment
from mirec.page import Page
from mirec.store.live.predictions import pack_prediction
from service.config import FeedConfig
from service.metrics.worker import Stopwatch
from service.ranking.inputs import RankInputs
from service.ranking.scoring import Scores
from service.request.parser import ParsedRequest
from service.resources import FeedResources


def predict(
    config: FeedConfig,
    request: ParsedRequest,
    inputs: RankInputs,
    page: Page,
    scores: Scores,
    stopwatch: Stopwatch,
) -> bytes:
    """Offer the page as a drift sample, and pack its predictions if drift or live learning wants them."""
    bundle, settings = scores.bundle, config.settings
    # Without its features, the bundle's errors on a page say nothing about the page's items.
    if bundle is None or request.shadow or not page.slots or "features_unavailable" in inputs.degraded:
        return b""
    is_wanted = settings.learn_live
    if (samples := inputs.model.drift_samples) and samples.bundle is bundle:
        is_wanted |= samples.offer(
            request,
            page.slots,
            inputs.items.features,
            inputs.user_features,
            working_seconds=stopwatch.working_seconds,
            partitions=settings.partitions,
        )
    if not is_wanted or scores.full is None:
        return b""
    stages, _, scorer = scores.full
    return pack_prediction(
        stages.predicted_page(scorer, page.slots, if_seen=settings.count == "viewed"),
        inputs.live_user,
        model=bundle.id,
        actions=bundle.actions,
        channel_row_count=bundle.channel_rows,
    )


def commit(
    feed: FeedResources,
    served: ServedPage,
    request: ParsedRequest,
    assignment: Assignment | None,
    prediction: bytes,
    viewer: bytes,
) -> None:
    """Make a reserved page final. An empty page has no receipt."""
    served.user_id = request.user_id
    served.has_own_history = request.history is not None
    served.assignment = assignment
    served.prediction = prediction
    served.viewer = viewer
    if served.item_ids:
        feed.receipts.send(served)
