"""The reply step. Every reply is built here, whether its page is new or comes from the session."""

from collections.abc import Sequence
from itertools import count, repeat

from mirec.experiments.assignment import Assignment
from mirec.page import Page
from mirec.store.sessions import SessionPage
from mirec.wire.rank import Degradation, Explanation, RankedItem, RankReply, RunnerUp
from service.config import FeedConfig
from service.ranking.inputs import RankInputs
from service.ranking.quote import Quote
from service.ranking.saving import Saved
from service.ranking.scoring import Scores
from service.request.parser import ParsedRequest
from service.resources import FeedResources


def describe(
    feed: FeedResources, config: FeedConfig, inputs: RankInputs, quote: Quote, page: Page, scores: Scores
) -> SessionPage:
    """The page's items by name, and what it was made without. A session keeps this to answer a retry."""
    degraded: list[Degradation] = []
    if config.blend == "mirec" and (quote.pricing.degraded or not feed.prices_readable):
        degraded.append(quote.pricing.degraded or "stale_prices")
    degraded += inputs.degraded
    if scores.model_failed:
        degraded.append("model_failed")
    if len(page.slots) < page.size:
        degraded.append("short_page")
    return SessionPage(
        quote.request.request_id,
        scores.bundle.id if scores.bundle else None,
        degraded,
        [quote.request.candidate_ids[candidate] for candidate in page.slots],
        [config.channels[channel] for channel in quote.candidates.channel.take(page.slots).tolist()],
        page.utility,
        scores.scoring,
    )


def explain(config: FeedConfig, quote: Quote, page: Page) -> list[Explanation]:
    """Say why each item got its slot, if the request asked for that."""
    explanations = []
    for candidate, utility, slot in zip(page.slots, page.utility, page.explanations, strict=False):
        runner_up = None
        if second := slot.runner_up:
            item_id = quote.request.candidate_ids[second.index]
            channel = config.channels[quote.candidates.channel[second.index]]
            runner_up = RunnerUp(item_id, channel, second.score, second.slot_score, second.reason)
        charges = _charges(config, quote, candidate)
        explanations.append(
            Explanation(slot.pointwise, utility, slot.p_seen, slot.price, slot.slot_score, runner_up, charges)
        )
    return explanations


def build_reply(
    request: ParsedRequest,
    assignment: Assignment | None,
    page: SessionPage,
    explanations: Sequence[Explanation] = (),
    saved: Saved | None = None,
) -> RankReply:
    enrolled = assignment if assignment and assignment.unit else None
    return RankReply(
        request.request_id,
        page.model,
        [*page.degraded, "session_unavailable"] if saved and saved.session_failed else page.degraded,
        list(map(RankedItem, page.ids, page.channels, count(), page.scores, explanations or repeat(None))),
        page.scoring,
        request.warnings,
        enrolled.experiment if enrolled else None,
        enrolled.arm if enrolled else None,
        saved.views_unchecked if saved else False,
    )


def _charges(config: FeedConfig, quote: Quote, candidate: int) -> dict[str, float]:
    """What a candidate paid for each of its groups and its cost."""
    charges: dict[str, float] = {}
    if (usage := quote.candidates.usage) is not None:
        first = len(config.channels)
        prices = quote.pricing.prices[first:].tolist()
        for constraint, amount, price in zip(
            config.constraints[first:], usage[candidate].tolist(), prices, strict=True
        ):
            if amount:
                charges[constraint.name] = charges.get(constraint.name, 0.0) + amount * price
    return charges
