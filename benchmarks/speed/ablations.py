"""Takes one mechanism out of a ranker worker, as the baseline for what it costs or saves.

The benchmark installs this file as `sitecustomize`, so it runs at the start of every process of the server.
"""

import os
import sys
from importlib import import_module
from itertools import repeat
from typing import Any

# The environment variable that names the mechanism.
VARIABLE = "BENCHMARK_WITHOUT"
# The start of the request ids that get no receipt. The benchmark's others are hexadecimal.
NO_RECEIPT = "x"


def _replace(module: str, name: str, value: object) -> None:
    if not hasattr(import_module(module), name):
        # Python would only print an error in `sitecustomize`, and measure the worker as it is.
        raise SystemExit(f"{module} has no {name}")
    setattr(import_module(module), name, value)


def _without_receipts() -> None:
    """Leave out the receipts of marked requests only, so that one process can be measured both ways."""
    send = import_module("service.ranking.pipeline").send_receipt

    def send_unless_marked(feed: Any, page: Any, user_id: str | None) -> None:
        if not page.request_id.startswith(NO_RECEIPT):
            send(feed, page, user_id)

    _replace("service.ranking.pipeline", "send_receipt", send_unless_marked)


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


ABLATIONS = {
    "receipts": _without_receipts,
    "compiled kernels": _without_compiled_kernels,
    "shared Redis connection": _without_shared_connection,
    "item table": _without_item_table,
    "routing shortcut": _without_routing_shortcut,
}

if VARIABLE in os.environ and any(argument.endswith("worker_main") for argument in sys.orig_argv):
    ABLATIONS[os.environ[VARIABLE]]()
