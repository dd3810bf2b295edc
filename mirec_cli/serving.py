"""`mirec serve`: the port, the ranker workers behind it, and their metrics."""

import logging
import pickle
import tempfile
from functools import partial
from pathlib import Path

from prometheus_client.multiprocess import mark_process_dead

from mirec.bundle import bundle_stamp
from mirec.settings import Settings
from mirec.store.connection import connect
from mirec_cli.supervisor import PYTHON, Child, Supervisor
from service.access import require_safe_address
from service.dispatcher import Dispatcher, listen
from service.launch import Launch
from service.model_watch import load_for_feed
from service.scrape import serving_scrapes

logger = logging.getLogger(__name__)

# A worker is one core. Idle BLAS threads would spin on the others.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")


def url_of(settings: Settings) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    return f"http://[{host}]:{settings.port}" if ":" in host else f"http://{host}:{settings.port}"


def require_servable(settings: Settings) -> None:
    """Mistakes are refused here, once, rather than by each process that would meet them."""
    require_safe_address(settings)
    connect(settings.redis_address)
    for name, feed in settings.feeds.items():
        if feed.model is not None and bundle_stamp(feed.model) is not None:
            load_for_feed(name, feed, feed.model)


async def serve(settings: Settings) -> None:
    require_servable(settings)
    with (
        listen(settings.host, settings.port) as listener,
        tempfile.TemporaryDirectory(prefix="mirec-") as scratch,
    ):
        handoff_socket, metrics_socket = Path(scratch, "handoff.sock"), Path(scratch, "metrics.sock")
        dispatcher = Dispatcher(listener, handoff_socket)
        async with serving_scrapes(settings, scratch, metrics_socket), Supervisor() as supervisor:
            workers = [
                Child(
                    f"ranker {number + 1}",
                    [*PYTHON, "-m", "mirec_cli.ranker_process"],
                    env={**ONE_THREAD, "PROMETHEUS_MULTIPROC_DIR": scratch},
                    standard_input=pickle.dumps(Launch(settings, handoff_socket, metrics_socket)),
                    on_exit=partial(mark_process_dead, path=scratch),
                )
                for number in range(settings.workers)
            ]
            await supervisor.start(*workers)
            if await supervisor.until(dispatcher.wait_for_workers(len(workers))):
                supervisor.started = True
                logger.info("listening", extra={"url": url_of(settings), "workers": len(workers)})
                await supervisor.until(dispatcher.run())
