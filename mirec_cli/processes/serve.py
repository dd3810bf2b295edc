"""`mirec serve`: opens the port, supervises the ranker workers and passes connections to them."""

import asyncio
import logging
import pickle
from contextlib import ExitStack

from mirec.listener import listen
from mirec.settings import Settings
from mirec_cli.processes.checks import url_of
from mirec_cli.processes.open_files import raise_open_files_limit
from mirec_cli.processes.supervisor import ONE_THREAD, PYTHON, Child, Supervisor
from service.metrics.files import new_metrics_file
from service.server.dispatcher import Dispatcher
from service.server.worker_config import WorkerConfig

logger = logging.getLogger(__name__)


async def run_rankers(settings: Settings) -> None:
    """Run until a stop signal. Connections are accepted only once every worker is ready.

    The workers inherit their sockets and metrics files, so nothing here depends on a folder.
    """
    raise_open_files_limit()
    with listen(settings.host, settings.port) as listener, ExitStack() as files:
        dispatcher = Dispatcher(listener)
        metrics_files = [files.enter_context(new_metrics_file()).fileno() for _ in range(settings.workers)]
        async with Supervisor() as supervisor:
            workers = [
                Child(
                    f"ranker {number}",
                    [*PYTHON, "-m", "service.server.worker_main"],
                    env=ONE_THREAD,
                    standard_input=pickle.dumps(WorkerConfig(settings, metrics_files, own_file)),
                    inherited_files=metrics_files,
                    new_socket=dispatcher.add_worker,
                )
                for number, own_file in enumerate(metrics_files, 1)
            ]
            await supervisor.start(*workers)
            if await supervisor.until(dispatcher.wait_for_workers(len(workers))):
                supervisor.started = True
                logger.info("listening", extra={"url": url_of(settings), "workers": len(workers)})
                await _dispatch_and_drain(dispatcher, supervisor, settings.serving.drain)


async def _dispatch_and_drain(dispatcher: Dispatcher, supervisor: Supervisor, drain_seconds: float) -> None:
    """Dispatch until a stop signal, and then for as long as a load balancer may take to see /readyz fail."""
    dispatcher.start()
    try:
        await supervisor.until(asyncio.Event().wait())
        dispatcher.drain()
        await asyncio.wait([supervisor.hurried], timeout=drain_seconds)
    finally:
        dispatcher.stop()
