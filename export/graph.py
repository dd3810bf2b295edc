"""A small builder for writing an ONNX graph one operator at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray
from onnx import helper, numpy_helper

_OPSET = 20
_IR_VERSION = 9

# The name of an input or of a node's output, or a constant. An array becomes a float32 constant, and a list
# becomes an int64 constant, for axes or sizes.
Operand = str | NDArray[Any] | list[int]


class Graph:
    """An ONNX graph under construction.

    Nodes and constants are numbered in the order they are added, so that order affects a bundle's id.
    """

    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []

    def __call__(self, operator: str, *operands: Operand, **attributes: Any) -> str:
        """Add a node, and return the name of its output."""
        name = f"{operator}_{len(self._nodes)}"
        inputs = [self._name(operand) for operand in operands]
        self._nodes.append(helper.make_node(operator, inputs, [name], name, **attributes))
        return name

    def serialize(
        self, inputs: Mapping[str, Sequence[int | str]], result: str, name: str, shape: Sequence[int | str]
    ) -> bytes:
        """Check the graph and return it as an ONNX model.

        `inputs` maps each input's name to its shape. `result` becomes the only output, called `name`.
        """
        nodes = [*self._nodes, helper.make_node("Identity", [result], [name])]
        *declared, output = (
            helper.make_tensor_value_info(tensor, onnx.TensorProto.FLOAT, axes)
            for tensor, axes in {**inputs, name: shape}.items()
        )
        graph = helper.make_graph(nodes, "mirec", declared, [output], self._constants)
        model = helper.make_model(
            graph, opset_imports=[helper.make_opsetid("", _OPSET)], ir_version=_IR_VERSION
        )
        onnx.checker.check_model(model)
        return bytes(model.SerializeToString())

    def _name(self, operand: Operand) -> str:
        """The operand's tensor name. A constant is first added to the graph."""
        if isinstance(operand, str):
            return operand
        array = np.array(operand, np.int64 if isinstance(operand, list) else np.float32)
        self._constants.append(numpy_helper.from_array(array, f"constant_{len(self._constants)}"))
        return self._constants[-1].name
