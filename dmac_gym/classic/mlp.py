"""A small neural network in NumPy, with outputs in [−1, 1]."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dmac_gym._support.arrays import Floats
from dmac_gym._support.compiled import compiled
from dmac_gym.controllers.tanh import tanh_in_place

BLOCK = 128  # rows at a time: they stay in the cache, and BLAS starts no threads for so few
# BLAS spends half its time on rearranging narrow layers, so from so many rows on, `_product` replaces it.
MANY_ROWS, NARROW = 8192, 64


# Each activation's slope, as a function of its output. The kernels know them by their places here.
ACTIVATIONS: dict[str, Callable[[Floats], Floats]] = {
    "tanh": lambda y: 1 - y * y,
    "relu": np.sign,
    "clip": lambda y: np.sign(1 - np.abs(y)),
}
TANH, RELU, CLIP = range(3)


@partial(compiled, fused=True)
def _activate(sums: Floats, bias: Floats, kind: int) -> None:
    """Add the bias to `(units, rows)` sums, and apply the activation, in place."""
    for unit in range(len(sums)):
        row, offset = sums[unit], bias[unit]
        if kind == TANH:
            tanh_in_place(row, offset)
        else:
            low, high = (0.0, np.inf) if kind == RELU else (-1.0, 1.0)
            for i in range(len(row)):
                row[i] = min(max(row[i] + offset, low), high)


@partial(compiled, fused=True)
def _product(weight: Floats, values: Floats) -> Floats:
    """`weight.T @ values` for a full block. It takes four inputs and two outputs at a time."""
    sums, flat = np.zeros(weight.shape[1] * BLOCK, values.dtype), values.ravel()
    for j in range(0, weight.shape[1], 2):
        out = sums[j * BLOCK :]
        for k in range(0, len(weight), 4):
            x = flat[k * BLOCK :]
            to_first = weight[k, j], weight[k + 1, j], weight[k + 2, j], weight[k + 3, j]
            to_second = weight[k, j + 1], weight[k + 1, j + 1], weight[k + 2, j + 1], weight[k + 3, j + 1]
            for i in range(BLOCK):
                first, second = out[i], out[BLOCK + i]
                for n in range(4):
                    first += to_first[n] * x[n * BLOCK + i]
                    second += to_second[n] * x[n * BLOCK + i]
                out[i], out[BLOCK + i] = first, second
    return sums.reshape(-1, BLOCK)


def _in_fours(array: Floats) -> Floats:
    """Padded with zeros, so that each of its sizes is a multiple of four."""
    if not any(size % 4 for size in array.shape):
        return array
    padded = np.zeros([size + -size % 4 for size in array.shape], array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


@compiled
def _in_blocks(
    inputs: Floats,
    weights: tuple[Floats, ...],
    biases: tuple[Floats, ...],
    kinds: tuple[int, ...],
    padded: bool,
    out: Floats,
) -> None:
    """All layers in one call, so that other threads need not wait for Python. Cases are columns here."""
    for first in range(0, inputs.shape[1], BLOCK):
        size = min(BLOCK, inputs.shape[1] - first)
        values = np.zeros((len(weights[0]), BLOCK if padded else size), out.dtype)
        for row in range(len(inputs)):
            _copy(inputs[row, first : first + size], values[row])
        for layer in range(len(weights)):
            values = _product(weights[layer], values) if padded else weights[layer].T @ values
            _activate(values, biases[layer], kinds[layer])
        for row in range(len(out)):
            _copy(values[row, :size], out[row, first : first + size])


@compiled
def _copy(source: Floats, target: Floats) -> None:
    """Numba's own assignment to a slice does not vectorise."""
    for i in range(len(source)):
        target[i] = source[i]


@dataclass(frozen=True, eq=False)
class Mlp:
    """Inputs and outputs have a row for each case. Inside they are transposed, since long loops vectorise."""

    weights: list[Floats]  # each (inputs, outputs)
    biases: list[Floats]
    activations: list[str]

    def __call__(self, inputs: Floats) -> Floats:
        kind = np.result_type(inputs, *self.weights)
        weights = tuple(np.ascontiguousarray(each, kind) for each in self.weights)
        biases = tuple(np.ascontiguousarray(each, kind) for each in self.biases)
        outputs = np.empty((len(biases[-1]), len(inputs)), kind)
        if padded := len(inputs) >= MANY_ROWS and max(map(len, weights)) <= NARROW:
            weights, biases = tuple(map(_in_fours, weights)), tuple(map(_in_fours, biases))
        _in_blocks(np.ascontiguousarray(inputs.T), weights, biases, self._kinds, padded, outputs)
        return outputs.T

    @cached_property
    def _kinds(self) -> tuple[int, ...]:
        return tuple(map(list(ACTIVATIONS).index, self.activations))

    def forward(self, inputs: Floats) -> list[Floats]:
        """The inputs, then each layer's output."""
        values = [inputs]
        for weight, bias, kind in zip(self.weights, self.biases, self._kinds, strict=True):
            sums = weight.T @ values[-1].T
            _activate(sums, bias, kind)
            values.append(sums.T)
        return values

    def backward(self, values: list[Floats], d_outputs: Floats) -> list[Floats]:
        """The gradient by the inputs, then by each layer's sum before its activation."""
        gradients, flowing = [], d_outputs
        for layer in reversed(range(len(self.weights))):
            gradients.append(flowing * ACTIVATIONS[self.activations[layer]](values[layer + 1]))
            flowing = (self.weights[layer] @ gradients[-1].T).T
        return [flowing, *gradients[::-1]]
