"""Applies the erasures in Redis to the models on disk, once or again and again.

Every pass checks every file against all the erasures that there have ever been, and keeps no record of its
progress. So it also finds a user whom a later training, export or restored backup has brought back.
"""

import asyncio
import logging
import time
from contextlib import suppress

from mirec.daemon_thread import in_daemon_thread
from mirec.errors import MirecError
from mirec.redis.connection import REDIS_ERRORS, connect, pause, redacted_url
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.erasures import read_erased_users
from mirec.structured_log import FailureLog
from mirec_cli.erasing.files import erase_from_files

logger = logging.getLogger(__name__)

_REDIS_TIMEOUT_SECONDS = 5
# A pass is followed by a rest of this many times its length, within the limits below.
_REST_FACTOR = 50
_MIN_REST_SECONDS = 10
_MAX_REST_SECONDS = 3600
# How long a model's files may wait for their manifest, when a bundle is copied from another machine.
_COPY_SECONDS = 600


async def erase_from_models(settings: Settings, *, copy_seconds: float = 0) -> None:
    """Make one pass over all files. Raises MirecError, after it, if any may still have an erased user."""
    redis = connect(settings.redis_address, timeout=_REDIS_TIMEOUT_SECONDS)
    try:
        erasures = await read_erased_users(redis, Keys(settings.namespace))
    except REDIS_ERRORS as error:
        raise MirecError(f"cannot read Redis at {redacted_url(settings.redis_address)}: {error}") from None
    finally:
        with suppress(*REDIS_ERRORS):
            await redis.aclose()
    if not len(erasures.hashes):
        return
    problems = await asyncio.wrap_future(
        in_daemon_thread(lambda: list(erase_from_files(settings, erasures, copy_seconds=copy_seconds)))
    )
    if problems:
        raise MirecError(f"erased users could not be taken out of {'; '.join(problems)}")


async def erase_from_models_forever(settings: Settings) -> None:
    failures = FailureLog(logger, "erasing users from models")
    while True:
        started = time.monotonic()
        try:
            await erase_from_models(settings, copy_seconds=_COPY_SECONDS)
            failures.succeeded()
        # Whatever stopped this pass, such as a lack of memory, must not put an end to the later ones.
        except Exception as error:
            failures.failed(error, traceback=not isinstance(error, MirecError))
        rest = _REST_FACTOR * (time.monotonic() - started)
        await pause(min(max(rest, _MIN_REST_SECONDS), _MAX_REST_SECONDS))
