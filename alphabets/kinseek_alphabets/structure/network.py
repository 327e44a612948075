"""This runs small dense networks without BLAS, whose rounding varies with the batch size and could flip a state."""

from collections.abc import Iterable

import numpy as np

from kinseek.jit import Array, kernel, simd

_REGISTERS, _LANES = 4, 8
_WIDTH = _REGISTERS * _LANES


class Network:
    """A network applies layers of weights and biases to each row of its input, with a rectifier between the layers."""

    def __init__(self, layers: Iterable[tuple[Array, Array]]) -> None:
        self._layers = []
        for weights, biases in layers:
            self._outputs = len(biases)
            self._layers.append(
                np.pad(np.vstack([biases, weights]), ((0, 0), (0, -len(biases) % _WIDTH))).astype(np.float32)
            )

    def __call__(self, inputs: Array) -> Array:
        values = np.ascontiguousarray(inputs, np.float32)
        for index, layer in enumerate(self._layers):
            outputs = np.empty((len(values), layer.shape[1]), np.float32)
            _apply(values, values.shape[1], layer, layer.shape[1], outputs, simd.Shape(_REGISTERS, 4 * _LANES))
            values = outputs if index == len(self._layers) - 1 else np.maximum(outputs, 0, out=outputs)
        return values[:, : self._outputs]


@kernel
def _apply(inputs: Array, input_width: int, layer: Array, width: int, outputs: Array, shape: simd.Shape) -> None:
    for row in range(len(outputs) // width):
        for first in range(0, width, _WIDTH):
            sums = simd.load(layer, first, shape)
            for index in range(len(layer) // width - 1):
                weights = simd.load(layer, (index + 1) * width + first, shape)
                sums = sums + weights * simd.splat(sums, inputs[row * input_width + index])
            simd.store(outputs, row * width + first, sums)
