"""Answers questions of cost one at a time, in a thread, so that counting and prices never wait for one."""

import asyncio
import logging

from exposure_controller.context import FeedContext
from exposure_controller.publishing.leader import Leader
from mirec.store.cost_queries import CostResult, take_cost_query, write_cost_result

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2


async def answer_cost_query(context: FeedContext, leader: Leader) -> float:
    """Say how long to pause before the next."""
    term = leader.term
    if term is None or (question := await take_cost_query(context.store)) is None:
        return _POLL_SECONDS
    try:
        estimate = term.pricer.cost_estimator(context.feed.with_bounds(question.overrides))
        answer = CostResult(await asyncio.to_thread(estimate))
    except Exception as error:
        # Whoever asked is told, and no question can stop the controller.
        logger.exception("estimating a cost failed", extra={"feed": context.name})
        answer = CostResult(error=str(error))
    await write_cost_result(context.store, question, answer)
    return 0
