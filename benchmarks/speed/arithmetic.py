"""Counts the reference request's multiply-adds, and measures how fast this core can do them."""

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
    """Count the multiply-adds of the served graph's matrix products, plus CAR's one product per slot."""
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
        # Prepacked weights would be missing from the profile.
        options.add_session_config_entry("session.disable_prepacking", "1")
        options.enable_profiling = True
        options.profile_file_prefix = f"{folder}/profile"
        session = onnxruntime.InferenceSession(files[GRAPH_FILE], options, providers=["CPUExecutionProvider"])
        inputs = {
            graph_input.name: np.ones([sizes.get(axis, axis) for axis in graph_input.shape], np.float32)
            for graph_input in session.get_inputs()
        }
        (columns,) = session.run(None, inputs)
        nodes = [event["args"] for event in json.loads(Path(session.end_profiling()).read_text())]
    products = [node for node in nodes if node.get("op_name", "").endswith(("MatMul", "Gemm"))]
    return int(sum(map(_product_multiply_adds, products)) + SLOTS * columns.size * architecture.car_hidden)


def _product_multiply_adds(node: dict[str, Any]) -> int:
    """Count the multiply-adds of one profiled matrix product, from its input and output shapes."""
    left, right, *_ = (next(iter(shape_by_type.values())) for shape_by_type in node["input_type_shape"])
    (result,) = node["output_type_shape"][0].values()
    # (m × k)(k × n) / (m × n) is k², whichever side is transposed.
    inner = math.sqrt(math.prod(left[-2:]) * math.prod(right[-2:]) / math.prod(result[-2:]))
    return round(math.prod(result) * inner)


def peak_multiply_adds_per_second() -> float:
    """Return the best rate reached by single-precision matrix products of several sizes."""
    best = 0.0
    for size in (128, 256, 512):
        matrix = np.ones((size, size), np.float32)
        product = np.empty((size, size), np.float32)
        for _ in range(200):
            started = time.perf_counter()
            np.matmul(matrix, matrix, out=product)
            best = max(best, size**3 / (time.perf_counter() - started))
    return best


if __name__ == "__main__":
    print(json.dumps({"multiply_adds": multiply_adds(), "per_second": peak_multiply_adds_per_second()}))
