"""Builds the ONNX graph that runs PCR (Personalized Cross-Channel Ranking) on one request.

It computes the same function as `models.network.pcr`, which gives the formulas, but is laid out for speed:

- Targets (the candidates being scored) are always the last axis. Each product is then one wide matrix
  multiplication, and each element-wise step runs along long rows. A traced graph would instead make
  thousands of 4 × 4 products and softmaxes.
- Consecutive linear layers are multiplied into one matrix at export.
- Few kinds of operator are used, because each kind is more code to fetch from memory in every request.

`export/parity.py` checks the result against the trained network.
"""

import math

import numpy as np

from export.graph import Graph
from mirec.arrays import Floats
from mirec.bundle.description import Architecture, Arrays
from mirec.features.schema import Schema

_ONE = np.ones(1)
_PROJECTIONS = ("query", "key", "value")


def pcr_graph(weights: Arrays, schema: Schema, sizes: Architecture) -> bytes:
    """The serialised graph, which `mirec.bundle.pcr.PcrSession` runs."""
    builder = _PcrGraphBuilder(weights, sizes)
    size = sizes.embedding
    interest = builder.interest()
    if schema.has_lists:
        channel_summary = builder.inter_channel(builder.evolution(builder.intra_channel(), interest))
    else:
        channel_summary = builder.node("MatMul", np.zeros((size, 1)), builder.ones)
    outputs = builder.head(channel_summary, interest)
    columns = builder.node("Concat", builder.targets, channel_summary, outputs, builder.ones, axis=0)
    inputs: dict[str, list[int | str]] = {
        "targets": ["targets", size],
        "match": ["targets", weights["embedding.prior.weight"].shape[1]],
        "lists": ["channels", "listed", size],
        "listed": ["channels", 1, "listed"],
        "history": ["behaviours", size],
        "viewer": [1, size],
    }
    return builder.node.serialize(inputs, columns, "columns", [2 * size + schema.outputs + 1, "targets"])


class _PcrGraphBuilder:
    """Adds PCR's layers to a graph. Each layer's method returns the name of its output tensor."""

    def __init__(self, weights: Arrays, sizes: Architecture) -> None:
        self.node = node = Graph()
        self._weights = weights
        self._sizes = sizes
        self.targets = node("Transpose", "targets")
        self._target_count = node("Shape", "targets", end=1)
        # The attention mask: 0 for a list's items and −∞ for its padding. No list is all padding.
        self._mask = node("Log", "listed")
        # [1, targets], computed as 0 × targets + 1.
        self.ones = node("Gemm", np.zeros((1, sizes.embedding)), self.targets, _ONE)

    def interest(self) -> str:
        """V_U (Eq. 14), the user's history summarised for each target. [embedding, targets]."""
        node = self.node
        size = self._sizes.embedding
        w_behaviour, w_target, w_product = np.split(self._weight("interest.hidden"), 3, axis=1)
        # For a given behaviour (an item in the history), each hidden unit is linear in [target, 1]. Its
        # slopes are behaviour × forms + offsets.
        forms = np.concatenate([w_product[:, None] * np.eye(size), w_behaviour[..., None]], axis=2)
        offsets = np.hstack([w_target, self._bias("interest.hidden")])
        slopes = node("Gemm", "history", forms.transpose(1, 0, 2).reshape(size, -1), offsets.ravel())
        slopes = node("Reshape", slopes, [-1, size + 1])
        hidden = node("Relu", node("Gemm", slopes, node("Concat", self.targets, self.ones, axis=0)))
        hidden = self._reshape(hidden, -1, self._sizes.interest_hidden)
        activations = node(
            "Add",
            node("MatMul", self._weight("interest.weight")[0], hidden),
            self._bias("interest.weight")[0],
        )
        sqrt_length = node("Sqrt", node("CastLike", node("Shape", "history", end=1), _ONE))
        return node("Gemm", node("Div", "history", sqrt_length), activations, transA=1)

    def intra_channel(self) -> str:
        """V_l (Eq. 13), each channel's list after self-attention. [channels, listed, embedding]."""
        node = self.node
        size = self._sizes.embedding
        heads = self._sizes.heads
        query, key, value = (
            self._weight(f"intra_channel.{n}").reshape(heads, -1, size) for n in _PROJECTIONS
        )
        output = self._weight("intra_channel.output").T.reshape(heads, -1, size)
        queries = node("MatMul", "lists", np.hstack([*query.mT @ key]) / math.sqrt(size / heads))
        scores = node(
            "MatMul", node("Reshape", queries, [0, -1, size]), node("Transpose", "lists", perm=[0, 2, 1])
        )
        attention = node("Softmax", node("Add", scores, self._mask))
        mixed = node("Reshape", node("MatMul", attention, "lists"), [0, -1, heads * size])
        return node("MatMul", mixed, (value.mT @ output).reshape(-1, size))

    def evolution(self, encoded: str, interest: str) -> str:
        """H_s (Eq. 15), each list combined with V_U and averaged. [channels, embedding, targets]."""
        node = self.node
        size = self._sizes.embedding
        query = self._weight("evolution.query").T / math.sqrt(size)
        queries = node("MatMul", encoded, query @ self._weight("evolution.list_key"))
        scores = node("Add", node("MatMul", queries, node("Transpose", encoded, perm=[0, 2, 1])), self._mask)
        attention = node("Softmax", scores)
        # log-sum-exp = score − log(its softmax weight) for any score. The largest is the most accurate.
        log_sum_exp = node(
            "Sub", node("ReduceMax", scores, [2]), node("Log", node("ReduceMax", attention, [2]))
        )
        attended = node("MatMul", attention, node("MatMul", encoded, self._weight("evolution.list_value").T))
        negated_queries = node("MatMul", encoded, -query @ self._weight("evolution.interest_key"))
        gemm_operands = (
            node("Reshape", negated_queries, [-1, size]),
            interest,
            node("Reshape", log_sum_exp, [-1, 1]),
        )
        shape = node("Concat", node("Shape", "lists", end=2), self._target_count, axis=0)
        list_share = node("Reshape", node("Sigmoid", node("Gemm", *gemm_operands)), shape)
        means = node("Div", "listed", node("ReduceSum", "listed", [2]))
        from_lists = node(
            "MatMul", node("Mul", node("Transpose", attended, perm=[0, 2, 1]), means), list_share
        )
        interest_share = node("Sub", _ONE, node("MatMul", means, list_share))
        values = node("MatMul", self._weight("evolution.interest_value"), interest)
        return node("Add", from_lists, node("Mul", interest_share, values))

    def inter_channel(self, evolved: str) -> str:
        """V_L (Eq. 16 and 17), all channels summarised for each target. [embedding, targets]."""
        node = self.node
        size = self._sizes.embedding
        heads = self._sizes.heads
        queries, keys, values = (
            node("MatMul", self._weight(f"inter_channel.attention.{name}"), evolved) for name in _PROJECTIONS
        )
        head_sums = np.eye(heads).repeat(size // heads, axis=1) / math.sqrt(size / heads)
        # [query channels, key channels, heads, targets]
        scores = node("MatMul", head_sums, node("Mul", node("Unsqueeze", queries, [1]), keys))
        importance = node("Unsqueeze", self._importance(evolved), [1])
        weights = node("ReduceSum", node("Mul", self._softmax(scores, 1), importance), [0], keepdims=0)
        by_head = self._reshape(values, -1, heads, size // heads)
        weighted = node("Flatten", node("Mul", by_head, node("Unsqueeze", weights, [2])))
        # Summing by multiplying with ones takes a fifth of the time of ReduceSum.
        ones = node("Reshape", node("ReduceMax", "listed", [2]), [-1])
        mixed = node("MatMul", ones, weighted)
        return node(
            "MatMul", self._weight("inter_channel.attention.output"), node("Reshape", mixed, [size, -1])
        )

    def head(self, channel_summary: str, interest: str) -> str:
        """PCR's outputs (Eq. 18), including the linear model of `match`. [outputs, targets]."""
        node = self.node
        size = self._sizes.embedding
        first = self._weight("head.first")
        direct = self._weight("head.direct")
        w_viewer, w_target, w_product, w_rest = np.split(first, [size, 2 * size, 3 * size], axis=1)
        # The viewer (the user and the context) is the same for all targets, so the term for viewer ⊙ target
        # is folded into the targets' weights.
        weights = node("Concat", node("Add", node("Mul", w_product, "viewer"), w_target), w_rest, axis=1)
        bias = node("Gemm", w_viewer, "viewer", self._bias("head.first"), transB=1)
        match = node("Transpose", "match")
        crossed = node("Mul", interest, self.targets)
        inputs = node("Concat", self.targets, crossed, interest, channel_summary, match, axis=0)
        hidden = node("Relu", node("Gemm", weights, inputs, bias))
        hidden = node("Relu", node("Gemm", self._weight("head.second"), hidden, self._bias("head.second")))
        outputs = node(
            "Gemm", self._weight("head.last"), hidden, self._weights["embedding.prior.bias"][:, None]
        )
        outputs = node("Gemm", self._weights["embedding.prior.weight"], match, outputs)
        outputs = node("Gemm", node("Mul", direct[:, :size], "viewer"), self.targets, outputs)
        return node("Gemm", direct[:, size:], crossed, outputs)

    def _importance(self, evolved: str) -> str:
        """W_CH (Eq. 16), the weight of each channel for each target. [channels, 1, targets]."""
        node = self.node
        gate = "inter_channel.gate"
        target_term = node("Gemm", self._weight(f"{gate}_target"), self.targets, self._bias(f"{gate}_target"))
        hidden = node(
            "Relu", node("Add", node("MatMul", self._weight(f"{gate}_channel"), evolved), target_term)
        )
        return self._softmax(node("MatMul", self._weight(gate), hidden), 0)

    def _softmax(self, scores: str, axis: int) -> str:
        """Softmax from basic operators. The built-in one would move the axis last and work on tiny rows."""
        node = self.node
        exponentials = node("Exp", node("Sub", scores, node("ReduceMax", scores, [axis])))
        return node("Div", exponentials, node("ReduceSum", exponentials, [axis]))

    def _reshape(self, tensor: str, *leading: int) -> str:
        """Reshape to [*leading, targets]."""
        return self.node("Reshape", tensor, self.node("Concat", list(leading), self._target_count, axis=0))

    def _weight(self, layer: str) -> Floats:
        return self._weights[f"pcr.{layer}.weight"]

    def _bias(self, layer: str) -> Floats:
        return self._weights[f"pcr.{layer}.bias"][:, None]
