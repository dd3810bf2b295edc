"""The entry point of the controller process."""

import asyncio
import contextlib
import gc
import logging
from collections.abc import Sequence
from functools import partial

import uvloop

from exposure_controller.context import FeedContext, any_loop_is_failing
from exposure_controller.feed import FeedController
from exposure_controller.health import serve_probes
from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, Client, connect, redacted_url
from mirec.redis.inspection import require_writable
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.signals import on_stop_signal
from mirec.store.feed import FeedStore

logger = logging.getLogger(__name__)

_REDIS_TIMEOUT_SECONDS = 2


def run_controller(settings: Settings, *, probe_port: int | None = None) -> None:
    """Run every feed in the settings until SIGTERM or Ctrl-C.

    If a task fails with a `MirecError`, that error is raised by itself rather than in an exception group.
    """
    gc.freeze()
    try:
        uvloop.run(_run(settings, probe_port))
    except ExceptionGroup as group:
        error: BaseException | None = group.subgroup(MirecError)
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        raise error or group from None


async def _run(settings: Settings, probe_port: int | None) -> None:
    stop = asyncio.Event()
    on_stop_signal(stop.set)
    redis = connect(settings.redis_address, timeout=_REDIS_TIMEOUT_SECONDS)
    keys = Keys(settings.namespace)
    counting_lock = asyncio.Lock()
    contexts = [
        FeedContext(settings, FeedStore(redis, keys, name), feed, counting_lock)
        for name, feed in settings.feeds.items()
    ]
    controllers = list(map(FeedController, contexts))
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(redis.aclose)
        if probe_port is not None:
            is_ready = partial(_is_ready, redis, keys, controllers)
            stack.callback((await serve_probes(is_ready, settings.host, probe_port)).close)
        logger.info("controller started", extra={"redis": redacted_url(settings.redis_address)})
        async with asyncio.TaskGroup() as tasks:
            feeds = [tasks.create_task(controller.run()) for controller in controllers]
            await stop.wait()
            for feed in feeds:
                feed.cancel()


async def _is_ready(redis: Client, keys: Keys, controllers: Sequence[FeedController]) -> bool:
    """Whether Redis would take the controller's writes now, and no feed's work is failing on it."""
    try:
        await require_writable(redis, keys, even_if_full=True)
    except REDIS_ERRORS:
        return False
    return all(controller.started for controller in controllers) and not any_loop_is_failing()
