"""`mirec up`: Valkey, the controller, the archiver and the rankers on one machine."""

import asyncio
import fcntl
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx

from mirec.errors import MirecError
from mirec.settings import Settings
from mirec_cli.processes.checks import require_servable, url_of
from mirec_cli.processes.supervisor import ONE_THREAD, PYTHON, Child, ChildFailedError, Supervisor
from mirec_cli.processes.valkey import explained, valkey_answers, valkey_child
from service.server.dispatcher import listen

Step = Callable[[], Awaitable[None]]


async def run_stack(
    config: Path, settings: Settings, *, once_ready: Step, before_serving: Step | None = None
) -> None:
    """Runs until a signal. `once_ready` runs alongside, and is cancelled then."""
    require_servable(settings)
    with _locked(settings.data_dir) as lock_file:
        listen(settings.host, settings.port).close()
        async with Supervisor() as supervisor:
            if not settings.redis_url:
                await supervisor.start(valkey_child(settings, lock_file=lock_file))
                try:
                    if not await supervisor.until(valkey_answers(settings)):
                        return
                except ChildFailedError as failure:
                    raise explained(failure, settings) from None
            if before_serving is not None:
                await before_serving()
            # Rankers stop first, so that these two still read what they flush.
            await supervisor.start(
                _command("controller", config, settings), _command("archive", config, settings, niceness=10)
            )
            await supervisor.start(_command("serve", config, settings))
            if await supervisor.until(_ready(url_of(settings))):
                supervisor.started = True
                if await supervisor.until(once_ready()):
                    await supervisor.until(asyncio.Event().wait())


def _command(name: str, config: Path, settings: Settings, *, niceness: int = 0) -> Child:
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
        stop_seconds=30,
    )


@contextmanager
def _locked(data_dir: Path) -> Iterator[int]:
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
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


async def _ready(url: str) -> None:
    async with httpx.AsyncClient(trust_env=False) as http:
        while True:
            with suppress(httpx.TransportError):
                if (await http.get(f"{url}/readyz")).is_success:
                    return
            await asyncio.sleep(0.05)
