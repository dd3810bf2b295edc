"""`mirec serve`: opens the port, supervises the ranker workers and renders their metrics."""

import logging
import pickle
import tempfile
from functools import partial
from pathlib import Path

from prometheus_client.multiprocess import mark_process_dead

from mirec.settings import Settings
from mirec_cli.processes.checks import require_servable, url_of
from mirec_cli.processes.supervisor import ONE_THREAD, PYTHON, Child, Supervisor
from service.metrics.exporter import serve_metrics
from service.server.dispatcher import Dispatcher, listen
from service.server.worker_config import WorkerConfig

logger = logging.getLogger(__name__)


async def run_rankers(settings: Settings) -> None:
    """Run until a stop signal. Connections are accepted only once every worker is ready."""
    require_servable(settings)
    with (
        listen(settings.host, settings.port) as listener,
        tempfile.TemporaryDirectory(prefix="mirec-") as scratch,
    ):
        handoff_socket = Path(scratch, "handoff.sock")
        metrics_socket = Path(scratch, "metrics.sock")
        dispatcher = Dispatcher(listener, handoff_socket)
        async with serve_metrics(settings, scratch, metrics_socket), Supervisor() as supervisor:
            workers = [
                Child(
                    f"ranker {number + 1}",
                    [*PYTHON, "-m", "service.server.worker_main"],
                    env={**ONE_THREAD, "PROMETHEUS_MULTIPROC_DIR": scratch},
                    standard_input=pickle.dumps(WorkerConfig(settings, handoff_socket, metrics_socket)),
                    on_exit=partial(mark_process_dead, path=scratch),
                )
                for number in range(settings.workers)
            ]
            await supervisor.start(*workers)
            if await supervisor.until(dispatcher.wait_for_workers(len(workers))):
                supervisor.started = True
                logger.info("listening", extra={"url": url_of(settings), "workers": len(workers)})
                await supervisor.until(dispatcher.run())
