"""What the tasks of one feed share, and the loop that each of them runs in."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from mirec.redis.connection import REDIS_ERRORS, pause
from mirec.settings import FeedSettings, Settings
from mirec.store.feed import FeedStore
from mirec.structured_log import FailureLog

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 0.25
_FAREWELL_SECONDS = 1


@dataclass(frozen=True)
class FeedContext:
    """`feed` is as the file has it. Partitions take `turn` to count, so that a backlog delays no price."""

    settings: Settings
    store: FeedStore
    feed: FeedSettings
    turn: asyncio.Lock

    @property
    def name(self) -> str:
        return self.store.name


async def repeat(step: Callable[[], Awaitable[float]], activity: str, **fields: object) -> None:
    """Run `step` for ever, pausing for as long as it asks and outlasting any fault of Redis."""
    trouble = FailureLog(logger, activity, **fields)
    while True:
        try:
            seconds = await step()
            trouble.succeeded()
        except REDIS_ERRORS as error:
            trouble.failed(error)
            seconds = _RETRY_SECONDS
        await pause(seconds)


async def best_effort_cleanup(*steps: Callable[[], Awaitable[None]]) -> None:
    """Tidy up on the way out if Redis is there. If not, leases lapse by themselves."""
    try:
        async with asyncio.timeout(_FAREWELL_SECONDS):
            for step in steps:
                await step()
    except REDIS_ERRORS as error:
        logger.debug("left without telling Redis", extra={"error": str(error)})
