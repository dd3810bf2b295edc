"""The retrainer's main loop: steps through the feeds one at a time, and publishes their status."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from mirec.bundle.runs import Run
from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, connect, pause
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.signals import on_stop_signal
from mirec.store.feed import FeedStore
from mirec.store.retraining import write_retraining
from mirec.structured_log import FailureLog
from mirec.wire.models import Retraining
from mirec_cli.retraining.feed import FeedRetrainer

logger = logging.getLogger(__name__)

# The feeds are looked at ten times in the shortest interval, within these limits.
_MIN_STEP_SECONDS = 0.5
_MAX_STEP_SECONDS = 10
_PUBLISH_SECONDS = 1


class StepResult(NamedTuple):
    """A feed's status after one step, and the run if there was one."""

    status: Retraining | None
    run: Run | None


async def retrain_until_stopped(config: Path, settings: Settings) -> None:
    retrainers = _retrainers(config, settings)
    seconds = min(max(min(each.interval for each in retrainers) / 10, _MIN_STEP_SECONDS), _MAX_STEP_SECONDS)
    _cancel_on_stop_signal()
    with suppress(asyncio.CancelledError):
        async with _publishing(settings, retrainers):
            while True:
                for retrainer in retrainers:
                    await retrainer.step()
                await pause(seconds)


async def retrain_once(config: Path, settings: Settings) -> dict[str, StepResult]:
    """Train the feeds that are due."""
    retrainers = _retrainers(config, settings)
    _cancel_on_stop_signal()
    try:
        async with _publishing(settings, retrainers):
            runs = [await retrainer.step() for retrainer in retrainers]
    except asyncio.CancelledError:
        raise MirecError("stopped by a signal; any run that was cut short is still due") from None
    return {each.name: StepResult(each.status, run) for each, run in zip(retrainers, runs, strict=True)}


def _retrainers(config: Path, settings: Settings) -> list[FeedRetrainer]:
    names = [name for name, feed in settings.feeds.items() if feed.retrain]
    if not names:
        raise MirecError(f'no feed in {config} is to be retrained; give one a setting such as retrain = "1d"')
    return [FeedRetrainer(config, settings, name) for name in names]


def _cancel_on_stop_signal() -> None:
    """Only the first signal cancels the running task, so that a second cannot leave its child running."""
    task = asyncio.current_task()
    assert task is not None
    on_stop_signal(lambda: task.cancelling() or task.cancel())


@asynccontextmanager
async def _publishing(settings: Settings, retrainers: Sequence[FeedRetrainer]) -> AsyncIterator[None]:
    """Publish the statuses while the block runs, and once after it. Training does not depend on Redis."""
    redis = connect(settings.redis_address)
    failures = FailureLog(logger, "publishing the status of retraining")

    async def publish() -> None:
        try:
            for each in retrainers:
                if each.status is not None:
                    await write_retraining(FeedStore(redis, Keys(settings.namespace), each.name), each.status)
            failures.succeeded()
        except REDIS_ERRORS as error:
            failures.failed(error)

    async def publish_forever() -> None:
        while True:
            await publish()
            await pause(_PUBLISH_SECONDS)

    task = asyncio.create_task(publish_forever())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
        await publish()
        with suppress(*REDIS_ERRORS):
            await redis.aclose()
