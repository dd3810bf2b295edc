"""Makes the embedded Valkey's socket reachable from a data folder whose path is too long for a socket.

The socket itself is always in the data folder. `Settings.embedded_socket` then names a short path in the
temporary folder, and `mirec up` keeps a symbolic link there.
"""

import asyncio
import logging
import os
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from mirec.errors import MirecError
from mirec.settings import Settings
from mirec.structured_log import FailureLog
from mirec_cli.processes.valkey import SOCKET_NAME, make_private_folder, valkey_folder

logger = logging.getLogger(__name__)

_RESTORE_SECONDS = 0.1


@asynccontextmanager
async def reachable_socket(settings: Settings) -> AsyncIterator[None]:
    """Keep `settings.embedded_socket` leading to Valkey's socket for the duration of the block."""
    target = settings.data_dir.resolve() / valkey_folder(settings).name / SOCKET_NAME
    if settings.redis_url or settings.embedded_socket == target:
        yield
        return
    # Each child works out the path for itself, and must come to the same one.
    os.environ["TMPDIR"] = tempfile.gettempdir()
    link = settings.embedded_socket
    make_private_folder(link.parent)
    link.unlink(missing_ok=True)
    _ensure_link(link, target)
    restoring = asyncio.create_task(_restore_when_deleted(link, target))
    try:
        yield
    finally:
        restoring.cancel()
        with suppress(OSError):
            link.unlink()
            link.parent.rmdir()


async def _restore_when_deleted(link: Path, target: Path) -> None:
    """Make the link again whenever a cleaner of temporary files has deleted it."""
    failures = FailureLog(logger, "restoring the link to Valkey's socket", link=link)
    while True:
        await asyncio.sleep(_RESTORE_SECONDS)
        try:
            _ensure_link(link, target)
        except (OSError, MirecError) as error:
            failures.failed(error)
        else:
            failures.succeeded()


def _ensure_link(link: Path, target: Path) -> None:
    if not link.is_symlink():
        make_private_folder(link.parent)
        link.symlink_to(target)
