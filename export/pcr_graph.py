"""PCR for one request as an ONNX graph, laid out for speed.

Targets are the last axis throughout. Every product is then one wide matrix multiplication and every
element-wise step runs along long rows, where a traced graph would make thousands of 4 × 4 products and
softmaxes. Weights that follow one another are multiplied out here. Each further kind of operator is code to
fetch from memory in every request, so few kinds are used. `export/parity.py` holds the result against
the network that was trained.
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
    builder, size = _Builder(weights, sizes), sizes.embedding
    interest = builder.interest()
    if schema.has_lists:
        channels = builder.inter_channel(builder.evolution(builder.intra_channel(), interest))
    else:
        channels = builder.node("MatMul", np.zeros((size, 1)), builder.ones)
    outputs = builder.head(channels, interest)
    columns = builder.node("Concat", builder.targets, channels, outputs, builder.ones, axis=0)
    inputs: dict[str, list[int | str]] = {
        "targets": ["targets", size],
        "match": ["targets", weights["embedding.prior.weight"].shape[1]],
        "lists": ["channels", "listed", size],
        "listed": ["channels", 1, "listed"],
        "history": ["behaviours", size],
        "viewer": [1, size],
    }
    return builder.node.serialize(inputs, columns, "columns", [2 * size + schema.outputs + 1, "targets"])


class _Builder:
    def __init__(self, weights: Arrays, sizes: Architecture) -> None:
        self.node = node = Graph()
        self._weights, self._sizes = weights, sizes
        self.targets = node("Transpose", "targets")
        self._count = node("Shape", "targets", end=1)
        # 0 for a list's items and −∞ for its padding. No list is empty.
        self._mask = node("Log", "listed")
        self.ones = node("Gemm", np.zeros((1, sizes.embedding)), self.targets, _ONE)

    def interest(self) -> str:
        """V_U: [embedding, targets]"""
        node, size = self.node, self._sizes.embedding
        of_behaviour, of_target, of_product = np.split(self._weight("interest.hidden"), 3, axis=1)
        # For one behaviour, each hidden unit is linear in [target, 1]. These give its slopes.
        forms = np.concatenate([of_product[:, None] * np.eye(size), of_behaviour[..., None]], axis=2)
        offsets = np.hstack([of_target, self._bias("interest.hidden")])
        slopes = node("Gemm", "history", forms.transpose(1, 0, 2).reshape(size, -1), offsets.ravel())
        slopes = node("Reshape", slopes, [-1, size + 1])
        hidden = node("Relu", node("Gemm", slopes, node("Concat", self.targets, self.ones, axis=0)))
        hidden = self._reshape(hidden, -1, self._sizes.interest_hidden)
        activations = node(
            "Add",
            node("MatMul", self._weight("interest.weight")[0], hidden),
            self._bias("interest.weight")[0],
        )
        root = node("Sqrt", node("CastLike", node("Shape", "history", end=1), _ONE))
        return node("Gemm", node("Div", "history", root), activations, transA=1)

    def intra_channel(self) -> str:
        """V_l: [channels, listed, embedding]"""
        node, (size, heads) = self.node, (self._sizes.embedding, self._sizes.heads)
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
        """H_s: [channels, embedding, targets]"""
        node, size = self.node, self._sizes.embedding
        query = self._weight("evolution.query").T / math.sqrt(size)
        queries = node("MatMul", encoded, query @ self._weight("evolution.list_key"))
        scores = node("Add", node("MatMul", queries, node("Transpose", encoded, perm=[0, 2, 1])), self._mask)
        attention = node("Softmax", scores)
        # Any score less the logarithm of its share is the log-sum-exp; the largest is the most exact.
        log_sum = node("Sub", node("ReduceMax", scores, [2]), node("Log", node("ReduceMax", attention, [2])))
        attended = node("MatMul", attention, node("MatMul", encoded, self._weight("evolution.list_value").T))
        against = node("MatMul", encoded, -query @ self._weight("evolution.interest_key"))
        flat = node("Reshape", against, [-1, size]), interest, node("Reshape", log_sum, [-1, 1])
        shape = node("Concat", node("Shape", "lists", end=2), self._count, axis=0)
        kept = node("Reshape", node("Sigmoid", node("Gemm", *flat)), shape)
        means = node("Div", "listed", node("ReduceSum", "listed", [2]))
        from_lists = node("MatMul", node("Mul", node("Transpose", attended, perm=[0, 2, 1]), means), kept)
        taken = node("Sub", _ONE, node("MatMul", means, kept))
        values = node("MatMul", self._weight("evolution.interest_value"), interest)
        return node("Add", from_lists, node("Mul", taken, values))

    def inter_channel(self, evolved: str) -> str:
        """V_L: [embedding, targets]"""
        node, (size, heads) = self.node, (self._sizes.embedding, self._sizes.heads)
        queries, keys, values = (
            node("MatMul", self._weight(f"inter_channel.attention.{name}"), evolved) for name in _PROJECTIONS
        )
        # [asking channels, answering channels, heads, targets]
        head_sums = np.eye(heads).repeat(size // heads, axis=1) / math.sqrt(size / heads)
        scores = node("MatMul", head_sums, node("Mul", node("Unsqueeze", queries, [1]), keys))
        importance = node("Unsqueeze", self._importance(evolved), [1])
        weights = node("ReduceSum", node("Mul", self._softmax(scores, 1), importance), [0], keepdims=0)
        by_head = self._reshape(values, -1, heads, size // heads)
        weighted = node("Flatten", node("Mul", by_head, node("Unsqueeze", weights, [2])))
        # Summing by a product with ones takes a fifth of the time of ReduceSum.
        ones = node("Reshape", node("ReduceMax", "listed", [2]), [-1])
        mixed = node("MatMul", ones, weighted)
        return node(
            "MatMul", self._weight("inter_channel.attention.output"), node("Reshape", mixed, [size, -1])
        )

    def head(self, channels: str, interest: str) -> str:
        """[outputs, targets]"""
        node, size = self.node, self._sizes.embedding
        first, direct = self._weight("head.first"), self._weight("head.direct")
        of_viewer, of_target, of_product, of_rest = np.split(first, [size, 2 * size, 3 * size], axis=1)
        # The viewer is the same for all targets, so its product with them is a change to their weights.
        weights = node("Concat", node("Add", node("Mul", of_product, "viewer"), of_target), of_rest, axis=1)
        bias = node("Gemm", of_viewer, "viewer", self._bias("head.first"), transB=1)
        match, crossed = node("Transpose", "match"), node("Mul", interest, self.targets)
        inputs = node("Concat", self.targets, crossed, interest, channels, match, axis=0)
        hidden = node("Relu", node("Gemm", weights, inputs, bias))
        hidden = node("Relu", node("Gemm", self._weight("head.second"), hidden, self._bias("head.second")))
        outputs = node(
            "Gemm", self._weight("head.last"), hidden, self._weights["embedding.prior.bias"][:, None]
        )
        outputs = node("Gemm", self._weights["embedding.prior.weight"], match, outputs)
        outputs = node("Gemm", node("Mul", direct[:, :size], "viewer"), self.targets, outputs)
        return node("Gemm", direct[:, size:], crossed, outputs)

    def _importance(self, evolved: str) -> str:
        """W_CH: [channels, 1, targets]"""
        node, gate = self.node, "inter_channel.gate"
        of_target = node("Gemm", self._weight(f"{gate}_target"), self.targets, self._bias(f"{gate}_target"))
        hidden = node(
            "Relu", node("Add", node("MatMul", self._weight(f"{gate}_channel"), evolved), of_target)
        )
        return self._softmax(node("MatMul", self._weight(gate), hidden), 0)

    def _softmax(self, scores: str, axis: int) -> str:
        """ONNX Runtime's own would move the axis last, and work on rows of a few numbers."""
        node = self.node
        exponentials = node("Exp", node("Sub", scores, node("ReduceMax", scores, [axis])))
        return node("Div", exponentials, node("ReduceSum", exponentials, [axis]))

    def _reshape(self, tensor: str, *leading: int) -> str:
        return self.node("Reshape", tensor, self.node("Concat", list(leading), self._count, axis=0))

    def _weight(self, layer: str) -> Floats:
        return self._weights[f"pcr.{layer}.weight"]

    def _bias(self, layer: str) -> Floats:
        return self._weights[f"pcr.{layer}.bias"][:, None]
