"""Takes one mechanism out of a ranker worker, as the baseline for what it costs or saves.

The benchmark installs this file as `sitecustomize`, so it runs at the start of every process of the server.
"""

import os
import sys
from collections.abc import Coroutine, Generator
from importlib import import_module
from itertools import repeat
from time import thread_time
from types import coroutine
from typing import Any

# The environment variable that names the mechanism.
VARIABLE = "BENCHMARK_WITHOUT"
# The start of the request ids that go without receipts or drift samples. The others are hexadecimal.
MARK = "x"
# The environment variable that names the file in which a worker keeps the CPU seconds spent on drift.
DRIFT_FILE_VARIABLE = "BENCHMARK_DRIFT_FILE"


def _replace(module: str, name: str, value: object) -> None:
    if not hasattr(import_module(module), name):
        # Python would only print an error in `sitecustomize`, and measure the worker as it is.
        raise SystemExit(f"{module} has no {name}")
    setattr(import_module(module), name, value)


def _without_receipts() -> None:
    """Leave out the receipts of marked requests only, so that one process can be measured both ways."""
    commit = import_module("service.ranking.pipeline").commit

    def commit_unless_marked(feed: Any, page: Any, *others: Any) -> None:
        if not page.request_id.startswith(MARK):
            commit(feed, page, *others)

    _replace("service.ranking.pipeline", "commit", commit_unless_marked)


def _without_drift_samples() -> None:
    """Sample only unmarked requests, and add up the CPU time of sampling and of reporting the samples."""
    samples_class = import_module("service.drift.samples").DriftSamples
    offer = samples_class.offer
    report = import_module("service.lifespan").report_drift_forever
    file = os.open(os.environ[DRIFT_FILE_VARIABLE], os.O_WRONLY | os.O_CREAT)
    seconds = 0.0

    def offer_unless_marked(samples: Any, request: Any, *others: Any, **options: Any) -> Any:
        nonlocal seconds
        if request.request_id.startswith(MARK):
            return False
        started = thread_time()
        is_sampled = offer(samples, request, *others, **options)
        seconds += thread_time() - started
        return is_sampled

    @coroutine
    def timed(job: Coroutine[Any, None, None]) -> Generator[Any, None, None]:
        """Run an endless job, and time it from each resumption to its next wait."""
        nonlocal seconds
        error = None
        while True:
            started = thread_time()
            awaited = job.throw(error) if error else job.send(None)
            seconds += thread_time() - started
            # Written in place, so that a reader never finds the file empty.
            os.pwrite(file, b"%20.9f" % seconds, 0)
            error = None
            try:
                yield awaited
            except Exception as thrown:
                error = thrown

    samples_class.offer = offer_unless_marked
    _replace("service.lifespan", "report_drift_forever", lambda *arguments: timed(report(*arguments)))


def _without_compiled_kernels() -> None:
    modules: dict[str, Any] = sys.modules
    modules["mirec.kernels._compiled"] = None


def _without_shared_connection() -> None:
    _replace("service.state", "multiplexed", lambda redis: redis)


def _without_routing_shortcut() -> None:
    _replace("service.app", "with_fast_path", lambda app, **_: app)


def _without_item_table() -> None:
    import numpy as np

    class PlainDict(dict[object, tuple[bytes, bytes]]):
        """Each key's features and row as bytes. It evicts nothing, which is in its favour."""

        fullness = 0

        def __init__(self, _: float, row_width: int) -> None:
            self._no_row = np.full(row_width, np.nan, np.float32).tobytes()

        def find(self, keys: list[object]) -> tuple[list[bytes | None], Any, list[int]]:
            entries = list(map(self.get, keys, repeat((None, self._no_row))))
            features = [entry[0] for entry in entries]
            rows = np.frombuffer(bytearray().join([entry[1] for entry in entries]), np.float32)
            absent = [] if all(features) else [index for index, each in enumerate(features) if each is None]
            return features, rows.reshape(len(keys), len(self._no_row) // 4), absent

        def put(self, key: object, features: bytes) -> None:
            self[key] = features, self._no_row

        def set_row(self, key: object, features: bytes, row: Any) -> None:
            self[key] = features, row.tobytes()

        def drop(self, key: object) -> None:
            self.pop(key, None)

    _replace("service.items.cache", "CacheTable", PlainDict)


# These leave the mechanism out of marked requests only.
BY_REQUEST = {"receipts": _without_receipts, "drift samples": _without_drift_samples}
ABLATIONS = {
    "compiled kernels": _without_compiled_kernels,
    "shared Redis connection": _without_shared_connection,
    "item table": _without_item_table,
    "routing shortcut": _without_routing_shortcut,
}

if VARIABLE in os.environ and any(argument.endswith("worker_main") for argument in sys.orig_argv):
    (ABLATIONS | BY_REQUEST)[os.environ[VARIABLE]]()
