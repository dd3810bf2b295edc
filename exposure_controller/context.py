"""The context that one feed's tasks share, and helpers to run those tasks and clean up after them."""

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
_CLEANUP_TIMEOUT_SECONDS = 1

# The failure log of each loop that is running in this process.
_running_loops: set[FailureLog] = set()


@dataclass(frozen=True)
class FeedContext:
    """The settings and the Redis store that one feed's tasks work with."""

    settings: Settings
    store: FeedStore
    # As in the settings file, without the live bounds.
    feed: FeedSettings
    # Shared by the whole process. Partitions count one at a time, so that a backlog does not delay prices.
    counting_lock: asyncio.Lock

    @property
    def name(self) -> str:
        return self.store.name

    @property
    def learns_live(self) -> bool:
        return self.feed.learn_live and bool(self.feed.model or self.feed.arms_with_own_model)


async def run_forever(step: Callable[[], Awaitable[float]], activity: str, **fields: object) -> None:
    """Call `step` until cancelled, sleeping after each call for the seconds that it returns.

    Redis errors are logged under `activity` and `fields`, and the step is retried.
    """
    failures = FailureLog(logger, activity, **fields)
    _running_loops.add(failures)
    try:
        while True:
            try:
                seconds = await step()
                failures.succeeded()
            except REDIS_ERRORS as error:
                failures.failed(error)
                seconds = _RETRY_SECONDS
            await pause(seconds)
    finally:
        _running_loops.remove(failures)


def any_loop_is_failing() -> bool:
    """Whether the latest step of any `run_forever` loop in this process ended in a Redis error."""
    return any(failures.active for failures in _running_loops)


async def best_effort_cleanup(*steps: Callable[[], Awaitable[None]]) -> None:
    """Run shutdown steps under a short timeout. If Redis is down, leases expire by themselves."""
    try:
        async with asyncio.timeout(_CLEANUP_TIMEOUT_SECONDS):
            for step in steps:
                await step()
    except REDIS_ERRORS as error:
        logger.debug("left without telling Redis", extra={"error": str(error)})
