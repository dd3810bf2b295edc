"""The reference request's multiply-adds, and how fast this core can do them."""

import json
import math
import tempfile
import time
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import onnxruntime

from benchmarks.speed.workload import BEHAVIOURS, BUNDLE, CANDIDATES, SLOTS
from mirec.bundle.description import DESCRIPTION_FILE, GRAPH_FILE, ModelDescription
from mirec.bundle.folder import read_files

_CHANNELS = 4


def multiply_adds() -> int:
    """Of the matrix products that the served graph really runs, and CAR's one for each slot."""
    files = read_files(BUNDLE)[1]
    architecture = msgspec.json.decode(files[DESCRIPTION_FILE], type=ModelDescription).architecture
    sizes = {
        "targets": CANDIDATES,
        "channels": _CHANNELS,
        "listed": architecture.list_context,
        "behaviours": BEHAVIOURS,
    }
    with tempfile.TemporaryDirectory() as folder:
        options = onnxruntime.SessionOptions()
        # Packed weights are left out of the profile.
        options.add_session_config_entry("session.disable_prepacking", "1")
        options.enable_profiling, options.profile_file_prefix = True, f"{folder}/profile"
        session = onnxruntime.InferenceSession(files[GRAPH_FILE], options, providers=["CPUExecutionProvider"])
        inputs = {
            each.name: np.ones([sizes.get(axis, axis) for axis in each.shape], np.float32)
            for each in session.get_inputs()
        }
        (columns,) = session.run(None, inputs)
        nodes = [event["args"] for event in json.loads(Path(session.end_profiling()).read_text())]
    products = [node for node in nodes if node.get("op_name", "").endswith(("MatMul", "Gemm"))]
    return int(sum(map(_of_product, products)) + SLOTS * columns.size * architecture.car_hidden)


def _of_product(node: dict[str, Any]) -> int:
    left, right, *_ = (next(iter(each.values())) for each in node["input_type_shape"])
    (result,) = node["output_type_shape"][0].values()
    # (m × k)(k × n) / (m × n) is k², whichever side is transposed.
    inner = math.sqrt(math.prod(left[-2:]) * math.prod(right[-2:]) / math.prod(result[-2:]))
    return round(math.prod(result) * inner)


def peak_multiply_adds_per_second() -> float:
    """The best of several sizes of single-precision product."""
    best = 0.0
    for size in (128, 256, 512):
        matrix, product = np.ones((size, size), np.float32), np.empty((size, size), np.float32)
        for _ in range(200):
            started = time.perf_counter()
            np.matmul(matrix, matrix, out=product)
            best = max(best, size**3 / (time.perf_counter() - started))
    return best


if __name__ == "__main__":
    print(json.dumps({"multiply_adds": multiply_adds(), "per_second": peak_multiply_adds_per_second()}))
