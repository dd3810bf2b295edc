"""Answers questions of cost one at a time, in a thread, so that counting and prices never wait for one."""

import asyncio
import logging

from exposure_controller.context import FeedContext
from exposure_controller.publishing.leader import Leader
from mirec.store.cost_queries import Answer, give_answer, take_question

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.2


async def answer_a_question(context: FeedContext, leader: Leader) -> float:
    """Say how long to pause before the next."""
    place = context.redis, context.keys, context.name
    term = leader.term
    if term is None or (question := await take_question(*place)) is None:
        return _POLL_SECONDS
    try:
        estimate = term.pricer.cost_question(context.feed.with_bounds(question.overrides))
        answer = Answer(await asyncio.to_thread(estimate))
    except Exception as error:
        # Whoever asked is told, and no question can stop the controller.
        logger.exception("estimating a cost failed", extra={"feed": context.name})
        answer = Answer(error=str(error))
    await give_answer(*place, question, answer)
    return 0
