"""Answers cost queries one at a time, in a thread, so that they never block counting or pricing."""

import asyncio
import logging

from exposure_controller.context import FeedContext
from exposure_controller.publishing.leader import Leader
from mirec.store.cost_queries import CostResult, take_cost_query, write_cost_result

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2


async def answer_cost_query(context: FeedContext, leader: Leader) -> float:
    """Answer one waiting query if this controller is the leader. Return the seconds to sleep."""
    term = leader.term
    if term is None or (query := await take_cost_query(context.store)) is None:
        return _POLL_SECONDS
    try:
        estimate = term.whole.pricer.cost_estimator(context.feed.with_bounds(query.overrides))
        result = CostResult(await asyncio.to_thread(estimate))
    except Exception as error:
        # Send the error to the caller. A failed query must not stop the controller.
        logger.exception("estimating a cost failed", extra={"feed": context.name})
        result = CostResult(error=str(error))
    await write_cost_result(context.store, query, result)
    return 0
