"""`mirec up`: supervises Valkey, the controller, the archiver, the retrainer and the rankers."""

import asyncio
import fcntl
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from pathlib import Path

import httpx

from mirec.errors import MirecError
from mirec.listener import listen
from mirec.settings import Settings
from mirec_cli.processes.append_only_file import rewrite_after_erasures
from mirec_cli.processes.checks import url_of
from mirec_cli.processes.open_files import raise_open_files_limit
from mirec_cli.processes.supervisor import ONE_THREAD, PYTHON, Child, ChildFailedError, Supervisor
from mirec_cli.processes.valkey import valkey_child, valkey_folder, wait_for_valkey, with_valkey_log
from mirec_cli.processes.valkey_socket import reachable_socket

Hook = Callable[[], Awaitable[None]]


async def run_stack(
    config: Path, settings: Settings, *, once_ready: Hook, before_serving: Hook | None = None
) -> None:
    """Start every process, and run until a stop signal.

    `before_serving` runs before the rankers start, after any embedded Valkey is up. `once_ready` runs when
    the server answers, and is cancelled by the signal.
    """
    raise_open_files_limit()
    with _lock_data_dir(settings.data_dir) as lock_file:
        listen(settings.host, settings.port).close()
        async with reachable_socket(settings), Supervisor() as supervisor, AsyncExitStack() as jobs:
            if not settings.redis_url:
                await supervisor.start(valkey_child(settings, lock_file=lock_file))
                try:
                    if not await supervisor.until(wait_for_valkey(settings)):
                        return
                except ChildFailedError as failure:
                    raise with_valkey_log(failure, settings) from None
                rewriting = asyncio.create_task(rewrite_after_erasures(settings, valkey_folder(settings)))
                jobs.callback(rewriting.cancel)
            if before_serving is not None:
                await before_serving()
            # Groups stop in reverse order, so these two still read what the rankers flush as they stop.
            await supervisor.start(
                _mirec_child("controller", config, settings),
                _mirec_child("archive", config, settings, niceness=10),
            )
            if any(feed.retrain for feed in settings.feeds.values()):
                await supervisor.start(_mirec_child("retrain", config, settings, niceness=10))
            await supervisor.start(_mirec_child("serve", config, settings, drains=True))
            if await supervisor.until(_wait_until_ready(url_of(settings))):
                supervisor.started = True
                if await supervisor.until(once_ready()):
                    await supervisor.until(asyncio.Event().wait())


def _mirec_child(
    name: str, config: Path, settings: Settings, *, niceness: int = 0, drains: bool = False
) -> Child:
    """A child that runs a `mirec` command. This process's flags reach it as environment variables."""
    from_flags = {
        "MIREC_HOST": settings.host,
        "MIREC_PORT": str(settings.port),
        "MIREC_WORKERS": str(settings.workers),
        "MIREC_DATA_DIR": str(settings.data_dir),
        "MIREC_INSECURE": str(settings.insecure),
    }
    return Child(
        f"mirec {name}",
        [*PYTHON, "-m", "mirec_cli", name, "--config", str(config.absolute())],
        env={**ONE_THREAD, **from_flags},
        niceness=niceness,
        stop_seconds=30 + (settings.serving.drain if drains else 0),
        drains=drains,
    )


@contextmanager
def _lock_data_dir(data_dir: Path) -> Iterator[int]:
    """Keep a second `mirec up` out of the data folder. Yields the lock's file descriptor."""
    data_dir.mkdir(parents=True, exist_ok=True)
    with (data_dir / "up.lock").open("a+") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            lock.seek(0)
            raise MirecError(
                f"the data folder {data_dir} is in use by another mirec (process {lock.read()}); "
                "stop it, or choose another --data-dir"
            ) from None
        lock.truncate(0)
        lock.write(str(os.getpid()))
        lock.flush()
        yield lock.fileno()


async def _wait_until_ready(url: str) -> None:
    async with httpx.AsyncClient(trust_env=False) as http:
        while True:
            with suppress(httpx.TransportError):
                if (await http.get(f"{url}/readyz")).is_success:
                    return
            await asyncio.sleep(0.05)
