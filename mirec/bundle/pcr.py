"""Running PCR's graph, which `export/pcr_graph.py` builds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import onnxruntime

from mirec.arrays import Floats, Ints

# Attention between channels holds channels² values for each dimension of each target. Scoring a bounded
# number of targets a run bounds the memory, and keeps the work of a usual request in the CPU's cache.
_MAX_TARGETS = 320
_MAX_TARGET_PAIRS = 1 << 17


class EmbeddedRequest(NamedTuple):
    """A request after the embedding layer. Channels without candidates are left out."""

    sizes: Sequence[int]
    # [candidates]: each one's row in the model's tables of channels.
    channel_rows: Ints
    # [candidates, match width]: the effects on each action, and the overlap with the history.
    match: Floats
    # [candidates or behaviours or 1 or earlier items, embedding]. No history is one behaviour of zeros,
    # which adds nothing to V_U and spares the graph an empty axis.
    candidates: Floats
    history: Floats
    viewer: Floats
    earlier: Floats


class PcrSession:
    def __init__(self, graph: bytes, list_context: int) -> None:
        self._session, self._list_context = one_thread_session(graph), list_context

    def __call__(self, request: EmbeddedRequest) -> Floats:
        """[embedding + V_L + outputs + 1, candidates], the last row all ones."""
        candidates, channels = request.candidates, len(request.sizes)
        lists, listed = self._tops(request)
        inputs = {"lists": lists, "listed": listed, "history": request.history, "viewer": request.viewer}
        step = max(1, min(_MAX_TARGETS, _MAX_TARGET_PAIRS // channels**2))
        parts: list[Floats] = []
        for start in range(0, len(candidates), step):
            span = slice(start, start + step)
            inputs["targets"], inputs["match"] = candidates[span], request.match[span]
            parts += self._session.run(["columns"], inputs)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _tops(self, request: EmbeddedRequest) -> tuple[Floats, Floats]:
        """The top of each channel's list, padded, and ones where it is not padding."""
        channels, longest = len(request.sizes), min(max(request.sizes), self._list_context)
        lists = np.zeros((channels, longest, request.candidates.shape[1]), np.float32)
        listed, start = np.zeros((channels, 1, longest), np.float32), 0
        for channel, size in enumerate(request.sizes):
            count = min(size, longest)
            lists[channel, :count], listed[channel, 0, :count] = request.candidates[start : start + count], 1
            start += size
        return lists, listed


def one_thread_session(graph: bytes) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
