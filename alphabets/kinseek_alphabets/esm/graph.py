"""A `Graph` collects the operations of a network, and writes them as a model for ONNX Runtime."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kinseek.jit import Array
from kinseek.plugin import import_optional
from kinseek_alphabets.esm.checkpoints import EXTRA

_RUNTIME_DOMAIN = "com.microsoft"
_RUNTIME_OPERATORS = {"DynamicQuantizeMatMul", "Gelu", "MultiHeadAttention", "RotaryEmbedding"}
"""These are ONNX Runtime's own fused operators, which are in that domain."""
_OPSET, _IR_VERSION = 18, 9


class Graph:
    """A value in the graph is known by its name, which the method that makes it returns."""

    def __init__(self) -> None:
        self._onnx = import_optional("onnx", EXTRA)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def constant(self, values: Array) -> str:
        name = f"constant{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.ascontiguousarray(values), name))
        return name

    def apply(self, operator: str, *inputs: str | Array, **attributes: Any) -> str:
        """Add an operation. An input is a value's name, a constant array, or "" for an optional one."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        output, domain = f"value{len(self._nodes)}", _RUNTIME_DOMAIN * (operator in _RUNTIME_OPERATORS)
        self._nodes.append(self._onnx.helper.make_node(operator, names, [output], domain=domain, **attributes))
        return output

    def linear(self, inputs: str, weight: Array, bias: Array) -> str:
        """Return `inputs @ weight.T + bias`."""
        return self.apply("Add", self.apply("MatMul", inputs, weight.T), bias)

    def linear_in_bytes(self, inputs: str, weight: Array, bias: Array | None = None) -> str:
        """Do as `linear` in 8 bits, with a scale for each output's weights, and one for all inputs of a run."""
        scales = np.abs(weight).max(axis=1) / np.float32(127)
        rounded = np.rint(weight / scales[:, None]).astype(np.int8)
        return self.apply("DynamicQuantizeMatMul", inputs, rounded.T, scales, "", "" if bias is None else bias)

    def serialized(self, inputs: Mapping[str, type[np.generic]], output: str) -> bytes:
        """Return the model that computes this value, which is of floats, from inputs of these names and types."""
        helper = self._onnx.helper

        def described(name: str, kind: type[np.generic]) -> Any:
            return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(kind)), None)

        sources = [described(name, kind) for name, kind in inputs.items()]
        graph = helper.make_graph(self._nodes, "kinseek", sources, [described(output, np.float32)], self._constants)
        opsets = [helper.make_opsetid("", _OPSET), helper.make_opsetid(_RUNTIME_DOMAIN, 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION).SerializeToString()
