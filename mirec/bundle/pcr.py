"""Runs PCR (Personalized Cross-Channel Ranking) in ONNX Runtime. `export/pcr_graph.py` builds the graph.

A target is a candidate being scored, and a behaviour is an item in the user's history. For each target, PCR
computes the paper's V_U, a summary of the history, and V_L, a summary of all channels' lists.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import onnxruntime

from mirec.arrays import Floats, Ints

# Limits on targets, and on targets × channels², in one run of the graph. Attention between channels holds
# channels² values for each dimension of each target, so these bound its memory. They also keep the work of a
# typical request in the CPU's cache.
_MAX_TARGETS = 320
_MAX_TARGET_CHANNEL_PAIRS = 1 << 17


class EmbeddedRequest(NamedTuple):
    """A request after the embedding layer. Channels without candidates are left out."""

    # The number of candidates in each channel.
    sizes: Sequence[int]
    # [candidates]: each candidate's row in the model's per-channel tables.
    channel_rows: Ints
    # [candidates, match width]: the effects on each action, and the overlap with the history.
    match: Floats
    # [candidates, embedding]
    candidates: Floats
    # [behaviours, embedding]. An empty history is passed as one row of zeros, which adds nothing to V_U
    # and avoids an empty axis in the graph.
    history: Floats
    # [1, embedding]: the user and the request's context.
    viewer: Floats
    # [items, embedding]: the session's previous page.
    earlier: Floats


class PcrSession:
    """An ONNX Runtime session for PCR's graph, which scores a request's candidates in chunks."""

    def __init__(self, graph: bytes, list_context: int) -> None:
        self._session = one_thread_session(graph)
        self._list_context = list_context

    def __call__(self, request: EmbeddedRequest) -> Floats:
        """One column for each candidate: its embedding, its V_L, PCR's outputs and a 1.

        Result: [embedding + V_L + outputs + 1, candidates].
        """
        candidates = request.candidates
        channels = len(request.sizes)
        lists, listed = self._padded_lists(request)
        inputs = {"lists": lists, "listed": listed, "history": request.history, "viewer": request.viewer}
        chunk_size = max(1, min(_MAX_TARGETS, _MAX_TARGET_CHANNEL_PAIRS // channels**2))
        parts: list[Floats] = []
        for start in range(0, len(candidates), chunk_size):
            span = slice(start, start + chunk_size)
            inputs["targets"] = candidates[span]
            inputs["match"] = request.match[span]
            parts += self._session.run(["columns"], inputs)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _padded_lists(self, request: EmbeddedRequest) -> tuple[Floats, Floats]:
        """The first `list_context` candidates of each channel, padded, and a mask that is 0 for padding.

        Results: [channels, longest, embedding] and [channels, 1, longest].
        """
        channels = len(request.sizes)
        longest = min(max(request.sizes), self._list_context)
        lists = np.zeros((channels, longest, request.candidates.shape[1]), np.float32)
        listed = np.zeros((channels, 1, longest), np.float32)
        start = 0
        for channel, size in enumerate(request.sizes):
            count = min(size, longest)
            lists[channel, :count] = request.candidates[start : start + count]
            listed[channel, 0, :count] = 1
            start += size
        return lists, listed


def one_thread_session(graph: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
