"""The fill step: chooses a candidate for each slot, under the quote's prices and limits and the rules."""

from mirec.page import Page, fill_page
from service.config import FeedConfig
from service.metrics.worker import Stopwatch
from service.ranking.experiments import baseline_page
from service.ranking.inputs import RankInputs
from service.ranking.quote import Quote
from service.ranking.scoring import Scores, fallback_scores, score_shortlist


async def fill(
    config: FeedConfig, inputs: RankInputs, quote: Quote, scores: Scores, stopwatch: Stopwatch
) -> tuple[Page, Scores]:
    """Return the page and the scores that filled it. Nothing is awaited once the page has been filled.

    Those are other `scores` if a channel ran dry and the shortlist had to grow, or if the model failed.
    """
    # The channel of each item that the session has been served; -1 for one that is not in the feed.
    earlier = [
        config.channel_indices.get(name, -1) for page in inputs.session_pages for name in page.channels
    ]
    if scores.bundle is None:
        return _fill_from_all(config, quote, scores, earlier), scores
    try:
        while (page := _fill_by_model(config, quote, scores, earlier)) is None:
            assert scores.full is not None
            stopwatch.lap("car")
            full = await score_shortlist(scores.full.stages, scores.full.shortlist, quote, stopwatch)
            scores = scores._replace(scorer=full.scorer, full=full)
    # CAR runs at each slot, so the model can fail here as it can in `score`.
    except Exception as error:
        inputs.model.failures.failed(error, traceback=True)
        scores = fallback_scores(quote)
        return _fill_from_all(config, quote, scores, earlier), scores
    if page.slots:
        inputs.model.failures.succeeded()
    return page, scores


def _fill_by_model(config: FeedConfig, quote: Quote, scores: Scores, earlier: list[int]) -> Page | None:
    """Return None if the shortlist has grown, and must be scored again."""
    if scores.full is None:
        return _fill_from_all(config, quote, scores, earlier)
    stages, shortlist, scorer = scores.full
    page = shortlist.fill(scorer, quote.pricing, earlier_channels=earlier, explain=quote.request.explain)
    if page is not None:
        stages.calibrate_light(scorer, page.slots)
    return page


def _fill_from_all(config: FeedConfig, quote: Quote, scores: Scores, earlier: list[int]) -> Page:
    if scores.scorer is None:
        return baseline_page(config, quote.request, quote.candidates, quote.pricing)
    return fill_page(
        scores.scorer,
        quote.candidates,
        quote.pricing,
        config.rules,
        page_size=quote.request.page_size,
        earlier_channels=earlier,
        explain=quote.request.explain,
    )
