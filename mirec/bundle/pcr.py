"""Running PCR's graph, which `export/pcr_graph.py` builds."""

from collections.abc import Sequence

import numpy as np
import onnxruntime

from mirec.arrays import Floats

# Attention between channels holds channels² values for each dimension of each target. Scoring a bounded
# number of targets a run bounds the memory, and keeps the work of a usual request in the CPU's cache.
_MOST_TARGETS = 320
_MOST_TARGET_PAIRS = 1 << 17


class Pcr:
    def __init__(self, graph: bytes, list_context: int) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        # A plan is kept for every shape ever seen, and requests come in ever new shapes.
        options.enable_mem_pattern = False
        self._session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
        self._ranks = np.arange(list_context)

    def __call__(
        self, candidates: Floats, match: Floats, sizes: Sequence[int], history: Floats, viewer: Floats
    ) -> Floats:
        """[embedding + V_L + outputs + 1, candidates], the last row all ones. No size may be zero."""
        counts = np.array(sizes)[:, None]
        ranks = self._ranks[: max(sizes)]
        listed = ranks < counts
        inputs = {
            "lists": candidates.take((counts.cumsum()[:, None] - counts + ranks) * listed, axis=0),
            "listed": listed.astype(np.float32)[:, None],
            # A behaviour of zeros adds nothing to V_U, and the graph takes no empty axis.
            "history": history if len(history) else np.zeros_like(viewer),
            "viewer": viewer,
        }
        step = max(1, min(_MOST_TARGETS, _MOST_TARGET_PAIRS // len(sizes) ** 2))
        parts: list[Floats] = []
        for start in range(0, len(candidates), step):
            inputs["targets"], inputs["match"] = candidates[start : start + step], match[start : start + step]
            parts += self._session.run(["columns"], inputs)
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
