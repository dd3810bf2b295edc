"""python -m benchmarks.speed.metrics_modes

Compares mirec's metrics files with prometheus_client's multiprocess mode: the CPU time to record a page, and
what is left when the temporary folder has been cleaned.
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from timeit import repeat

from prometheus_client import Metric, values
from prometheus_client.multiprocess import MultiProcessCollector

from mirec.wire.rank import RankReply
from service.metrics.files import WorkerTotals, new_metrics_file, record_metrics_in
from service.metrics.worker import STAGES, FeedMetrics, Stopwatch

_PAGES = 1000


def _use_library(folder: str) -> None:
    os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
    values.ValueClass = values.get_value_class()  # type: ignore[no-untyped-call]


def _microseconds_a_page(choose_mode: Callable[[], None]) -> float:
    choose_mode()
    metrics, stopwatch, reply = FeedMetrics("home"), Stopwatch(), RankReply("r", None, [], [])
    for stage in STAGES:
        stopwatch.lap(stage)

    def record() -> None:
        metrics.record_success(stopwatch, reply)
        metrics.record_stages(stopwatch)

    return min(repeat(record, number=_PAGES, repeat=20)) / _PAGES * 1e6


def _in_new_worker(choose_mode: Callable[[], None]) -> str:
    with ProcessPoolExecutor(1, get_context("fork")) as worker:
        try:
            return f"records a page in {worker.submit(_microseconds_a_page, choose_mode).result():.0f} µs"
        except OSError as error:
            return f"cannot start ({error.strerror})"


def _report(
    name: str, choose_mode: Callable[[], None], read: Callable[[], Iterable[Metric]], folder: str
) -> None:
    def count_series() -> int:
        return sum(len(metric.samples) for metric in read())

    print(f"{name}: a worker {_in_new_worker(choose_mode)}, in {count_series()} series")
    shutil.rmtree(folder)
    print(f"  after cleaning: {count_series()} series, and a new worker {_in_new_worker(choose_mode)}")


def main() -> None:
    folder = tempfile.mkdtemp()
    collector = MultiProcessCollector(None, folder)  # type: ignore[no-untyped-call]
    _report("multiprocess mode", partial(_use_library, folder), collector.collect, folder)

    folder = tempfile.tempdir = tempfile.mkdtemp()
    with new_metrics_file() as file:

        def read() -> Iterable[Metric]:
            totals = WorkerTotals()
            totals.add_file(file.fileno())
            return totals.metrics()

        _report("mirec's files", partial(record_metrics_in, file.fileno()), read, folder)


if __name__ == "__main__":
    main()
