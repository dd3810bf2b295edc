"""Runs PCR (Personalized Cross-Channel Ranking) in ONNX Runtime. `export/pcr_graph.py` builds the graph.

A target is a candidate being scored, and a behaviour is an item in the user's history. For each target, PCR
computes the paper's V_U, a summary of the history, and V_L, a summary of all channels' lists.
"""

from collections.abc import Iterator

import numpy as np
import onnxruntime

from mirec.arrays import Floats, Ints
from mirec.bundle.embedding import EmbeddedRequest
from mirec.kernels import kernels

# Limits on targets, and on targets × channels², in one run of the graph. Attention between channels holds
# channels² values for each dimension of each target, so these bound its memory, and keep a run to a few
# milliseconds.
_MAX_TARGETS = 320
_MAX_TARGET_CHANNEL_PAIRS = 1 << 17


class PcrSession:
    """An ONNX Runtime session for PCR's graph."""

    def __init__(self, graph: bytes, list_context: int) -> None:
        self._session = one_thread_session(graph)
        self._list_context = list_context

    def chunks(self, request: EmbeddedRequest, targets: Ints) -> Iterator[Floats]:
        """Score the candidates with these indices, some at a time. The lists come from all candidates.

        A chunk has a column for each of its targets: [embedding + V_L + outputs + 1, targets].
        """
        channels = len(request.sizes)
        longest = min(max(request.sizes), self._list_context)
        lists = np.empty((channels, longest, request.candidates.shape[1]), np.float32)
        listed = np.empty((channels, 1, longest), np.float32)
        kernels.pad_lists(request.candidates, np.array(request.sizes), lists, listed)
        inputs = {"lists": lists, "listed": listed, "history": request.history, "viewer": request.viewer}
        chunk_size = max(1, min(_MAX_TARGETS, _MAX_TARGET_CHANNEL_PAIRS // channels**2))
        for start in range(0, len(targets), chunk_size):
            chunk = targets[start : start + chunk_size]
            inputs["targets"] = request.candidates.take(chunk, 0)
            inputs["match"] = request.match.take(chunk, 0)
            yield self._session.run(["columns"], inputs)[0]


def one_thread_session(graph: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
